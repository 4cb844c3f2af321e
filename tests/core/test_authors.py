"""What the authors of stages and of YAML files are given."""

import json
from pathlib import Path

import jsonschema
import numpy as np
import pytest
import yaml

import isp
from isp import Image, IspWarning, Source, stage
from isp.files.shipped import shipped
from isp.graph.registry import installed_stages, load_plugin
from isp.testing import check_stage, example


def lit(height, width):
    return isp.get_stage("illuminate")(
        example(isp.Scene, height, width), example(isp.Sensor, 1, 1)
    )[0]


SPECIAL_PORTS = {
    "read_raw": lambda h, w: {"sensor": example(isp.Sensor, h, w)},
    "read_frames": lambda h, w: {"source": Source(example(isp.Frames, h, w).values)},
    "form_image": lambda h, w: {"radiance": lit(h, w)},
    "make_scene": lambda h, w: {"file": Source(example(Image, h, w))},
    "seamless_clone": lambda h, w: {"mask": Image(np.indices((h, w))[0] < h / 2)},
}


@pytest.mark.parametrize("name", installed_stages())
def test_every_built_in_stage_conforms(name):
    assert installed_stages()[name].help
    check_stage(installed_stages()[name], ports=SPECIAL_PORTS.get(name))


@stage
def vandal(image: Image) -> Image:
    image.values.base[0] += 1
    return image


@stage
def gambler(image: Image) -> Image:
    return Image(np.random.default_rng().random((2, 2)))


@stage
def fragile(image: Image) -> Image:
    return Image(np.full((2, 2), np.inf if len(image.values) % 2 else 0))


@pytest.mark.parametrize(
    ("bad", "words"),
    [
        (vandal, "changed its input"),
        (gambler, "not deterministic"),
        (fragile, "51×37 is not finite"),
    ],
)
def test_the_checks_catch_bad_stages(bad, words):
    with pytest.raises(AssertionError, match=words):
        check_stage(bad)


def test_a_broken_local_plugin_is_named_with_its_line(write):
    with pytest.warns(IspWarning, match=r"broken.py:2: .*ZeroDivisionError"):
        load_plugin(write("broken.py", "x = 0\n1 / x"))
    assert "restore" in installed_stages()


def test_the_schemas_accept_what_is_shipped_and_refuse_a_typo(cli):
    files = {kind: shipped(kind).values() for kind in ("sensor", "pipeline")}
    files["sweep"] = (Path(__file__).parents[2] / "examples").glob("*.yaml")
    for kind, paths in files.items():
        validator = jsonschema.Draft202012Validator(json.loads(cli("schema", kind)[1]))
        for path in paths:
            validator.validate(yaml.safe_load(path.read_text("utf-8")))
    typo = shipped("pipeline")["dark-flash"].read_text().replace("smoothness", "smothness")
    with pytest.raises(jsonschema.ValidationError, match="smothness"):
        jsonschema.validate(yaml.safe_load(typo), json.loads(cli("schema")[1]))
