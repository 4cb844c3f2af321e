"""Every guide's commands run, and give what the guide says."""

import importlib.util
import json
import re
import shutil

import pytest
from run_guides import DOCS, GUIDES, PICTURES, draw_picture, run_guide

import isp

pytestmark = pytest.mark.skipif(not shutil.which("bash"), reason="the guides are written for bash")


@pytest.mark.parametrize("name", GUIDES)
def test_a_guide_runs_to_its_result(name, tmp_path):
    if name == "training" and not importlib.util.find_spec("torch"):
        pytest.skip("training needs the extra `train`")
    printed = run_guide(name, tmp_path)
    text = (DOCS / "guides" / f"{name}.md").read_text("utf-8")
    for file in re.findall(r"`(\w+/\w+\.(?:html|csv|y4m))`", text):
        assert (tmp_path / file).stat().st_size, file
    if name in PICTURES:
        assert f"images/{name}.jpg" in text and draw_picture(name, tmp_path).width >= 400
    if name == "write-a-stage":
        assert re.search(r"psnr_RGB .* worse", printed)
    if name == "develop-a-capture":
        assert "guess" in printed
        assert json.loads((tmp_path / "picture/run.json").read_text("utf-8"))["used"]
    if name == "calibrate-a-camera":
        found, true = isp.load_sensor(tmp_path / "bench.yaml"), isp.load_sensor("rgbir-2x2")
        assert found.noise.full_well == pytest.approx(true.noise.full_well, rel=0.05)
        assert found.mixing[:3, 3] == pytest.approx(true.mixing[:3, 3], abs=0.15)
