import json
import subprocess
import sys

import pytest

from isp import IspWarning
from isp.graph import registry

PLUGIN = """
from isp import Image, stage

@stage
def negative(image: Image) -> Image:
    return Image(1 - image.values)

@stage
def tone_map(image: Image) -> Image:
    return image
"""


def test_a_third_party_is_found_and_a_broken_one_only_warns(tmp_path, write, monkeypatch):
    write("good_plugin.py", PLUGIN)
    write("bad_plugin.py", "raise RuntimeError('no licence')")
    (tmp_path / "acme-1.dist-info").mkdir()
    write("acme-1.dist-info/METADATA", "Name: acme\nVersion: 1\n")
    write("acme-1.dist-info/entry_points.txt", "[isp.plugins]\na = bad_plugin\nb = good_plugin\n")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.warns(IspWarning) as caught:
        stages = registry.installed_stages.__wrapped__()
    assert "negative" in stages
    assert stages["tone_map"].function.__module__.startswith("isp.plugins")
    assert "bad_plugin" in str(caught[0].message)
    assert "repeats the stage 'tone_map'" in str(caught[1].message)


def test_the_quick_listing_needs_no_numba_and_agrees_with_the_stages():
    script = (
        "import json, sys; from isp.graph.registry import stage_summaries\n"
        "print(json.dumps([stage_summaries(), 'numba' in sys.modules]))"
    )
    listed, has_numba = json.loads(subprocess.check_output([sys.executable, "-c", script]))
    assert listed == {name: stage.summary for name, stage in registry.installed_stages().items()}
    assert not has_numba
