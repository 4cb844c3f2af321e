"""What the authors of stages and of YAML files are given."""

import json
import re
from pathlib import Path

import jsonschema
import numpy as np
import pytest
import yaml
from networks import conforming_settings

import isp
from isp import Image, IspWarning, Source, stage
from isp.engine.executor import run_node
from isp.files.locations import list_shipped
from isp.graph.graph import Node
from isp.graph.reference import render_reference_page
from isp.graph.registry import load_all_stages, load_plugin
from isp.testing import _vary_samples, check_stage, example


def make_radiance(height, width):
    return isp.get_stage("illuminate")(
        example(isp.Scene, height, width), example(isp.Sensor, 1, 1)
    )[0]


def make_timeline_ports(height, width):
    scene = isp.get_stage("add_white_reference")(example(isp.Scene, height, width))
    sensor = example(isp.Sensor, 1, 1)
    timeline = isp.get_stage("plan_sequence")(frames=2, shake=1, object_motion=(0, 1))
    radiance = isp.get_stage("illuminate")(scene, sensor)[0]
    return {"radiance": radiance, "scene": scene, "timeline": timeline, "sensor": sensor}


def make_layer_ports(height, width):
    ports = make_timeline_ports(height, width)
    return {"layers": isp.get_stage("form_layers")(**ports), "timeline": ports["timeline"]}


def make_survey_ports(height, width):
    return {"survey": isp.get_stage("survey_scene")(example(isp.Mosaic, height, width)).survey}


def make_metering_ports(height, width):
    mosaic = example(isp.Mosaic, height, width)
    return {
        "metering": isp.get_stage("meter_stream")(
            mosaic, **make_survey_ports(height, width)
        ).metering
    }


def run_temporal_denoiser(height, width):
    return isp.get_stage("denoise_temporal")(
        *(example(k, height, width) for k in (Image, isp.Mosaic))
    )


def make_motion_ports(height, width):
    return {"motion": run_temporal_denoiser(height, width).motion}


def make_merge_ports(height, width):
    frames = example(isp.RawFrames, height, width)
    return isp.get_stage("merge_frames")(frames, frames[1])._asdict()


SPECIAL_PORTS = {
    "restore_merged": make_merge_ports,
    "read_raw": lambda h, w: {"sensor": example(isp.Sensor, h, w)},
    "read_raw_frames": lambda h, w: {"sensor": example(isp.Sensor, h, w)},
    "read_clip": lambda h, w: {"source": Source(example(isp.Clip, h, w))},
    "follow_profile": make_survey_ports,
    "meter_stream": make_survey_ports,
    "render_stream": make_metering_ports,
    "render_infrared_stream": make_metering_ports,
    "map_chroma": make_metering_ports,
    "fade_to_infrared": make_metering_ports,
    "compress_range": make_metering_ports,
    "log_frame": lambda h, w: make_metering_ports(h, w) | make_survey_ports(h, w),
    "merge_exposures": make_motion_ports,
    "denoise_by_guided_filter": lambda h, w: {"guide": Image(example(isp.Mosaic, h, w).values)},
    "align_flash": make_motion_ports,
    "subtract_ambient": make_motion_ports,
    "averaged_mosaic": lambda h, w: {"history": run_temporal_denoiser(h, w).state},
    "read_frames": lambda h, w: {"source": Source(example(isp.Frames, h, w).values)},
    "form_image": lambda h, w: {"radiance": make_radiance(h, w)},
    "form_layers": make_timeline_ports,
    "read_out_sequence": make_layer_ports,
    "make_scene": lambda h, w: {"file": Source(example(Image, h, w))},
    "seamless_clone": lambda h, w: {"mask": Image(np.indices((h, w))[0] < h / 2)},
}


@pytest.mark.parametrize("name", load_all_stages())
def test_every_built_in_stage_conforms(name, tmp_path):
    assert load_all_stages()[name].help
    settings = conforming_settings(name, tmp_path)  # skips where that needs a missing extra
    check_stage(load_all_stages()[name], settings, SPECIAL_PORTS.get(name))


def list_extremes(schema):
    """Huge and tiny values of a setting's JSON Schema."""
    if "anyOf" in schema:
        return [value for choice in schema["anyOf"] for value in list_extremes(choice)]
    if items := schema.get("prefixItems"):
        return [[value] * len(items) for value in list_extremes(items[0])]
    return {"number": [1e300, -1e300, 1e-320], "integer": [10**30]}.get(schema.get("type"), [])


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", load_all_stages())
def test_no_built_in_stage_makes_an_index_of_an_extreme_number(name, tmp_path):
    """Stricter than `check_stage`: NaN and extreme settings too, and a message for each failure."""
    method, settings = load_all_stages()[name], conforming_settings(name, tmp_path) or {}
    ports = SPECIAL_PORTS[name](48, 64) if name in SPECIAL_PORTS else {}
    for key, port in method.ports.items():
        if key not in ports and (not port.optional or port.type in (Image, isp.Mosaic)):
            ports[key] = example(port.type, 48, 64)
    cases = [(label, given, {}) for label, given in _vary_samples(ports, (np.nan,))]
    for key, schema in method.schema.model_json_schema()["properties"].items():
        cases += [(f"{key}={value}", ports, {key: value}) for value in list_extremes(schema)]
    for label, given, changes in cases:
        try:
            node = Node(name, method, {}, method.validate_settings(settings | changes, str), "")
            run_node(node, [given.get(key) for key in method.ports], "")
        except isp.IspError as error:  # any other error fails the test
            assert not isinstance(error.__cause__, IndexError), label


@stage
def changes_its_input(image: Image) -> Image:
    image.values.base[0] += 1
    return image


@stage
def is_random(image: Image) -> Image:
    return Image(np.random.default_rng().random((2, 2)))


@stage
def overflows_at_odd_sizes(image: Image) -> Image:
    return Image(np.full((2, 2), np.inf if len(image.values) % 2 else 0))


@stage
def clips_in_place(image: Image) -> Image:
    np.minimum(image.values, 1e6, out=image.values.base)
    return image


@stage
def looks_up_squares(image: Image) -> Image:
    """It overflows on a huge sample, and then fails on the index."""
    return Image(np.linspace(0, 1, 256)[(255 * image.values**2).astype(int)])


def test_a_stage_that_fails_cleanly_on_huge_samples_conforms():
    check_stage(looks_up_squares)
    with pytest.raises(IndexError):
        looks_up_squares(Image([[1e3]]))


@pytest.mark.parametrize(
    ("bad", "words"),
    [
        (changes_its_input, "changed its input"),
        (clips_in_place, r"changed its input, given one sample of 1e\+20 in `image`"),
        (is_random, "not deterministic"),
        (overflows_at_odd_sizes, "51×37 is not finite"),
    ],
)
def test_the_checks_catch_bad_stages(bad, words):
    with pytest.raises(AssertionError, match=words):
        check_stage(bad)


def test_a_broken_local_plugin_is_named_with_its_line(write):
    with pytest.warns(IspWarning, match=r"broken.py:2: .*ZeroDivisionError"):
        load_plugin(write("broken.py", "x = 0\n1 / x"))
    assert "restore" in load_all_stages()


def test_the_schemas_accept_what_is_shipped_and_refuse_a_typo(cli):
    files = {kind: list_shipped(kind).values() for kind in ("sensor", "pipeline")}
    for path in (Path(__file__).parents[2] / "examples").glob("*.yaml"):
        kind = "design" if "use" in yaml.safe_load(path.read_text("utf-8")) else "sweep"
        files.setdefault(kind, []).append(path)
    for kind, paths in files.items():
        validator = jsonschema.Draft202012Validator(json.loads(cli("schema", kind)[1]))
        for path in paths:
            validator.validate(yaml.safe_load(path.read_text("utf-8")))
    typo = list_shipped("pipeline")["clone"].read_text().replace("floats", "flaots")
    with pytest.raises(jsonschema.ValidationError, match="flaots"):
        jsonschema.validate(yaml.safe_load(typo), json.loads(cli("schema")[1]))


@pytest.mark.parametrize("name", load_all_stages())
def test_every_setting_has_a_sentence_and_every_number_a_unit(name):
    stage = load_all_stages()[name]
    for key, schema in stage.schema.model_json_schema()["properties"].items():
        setting = stage.settings[key]
        assert setting.description.endswith(".") and setting.description in schema["description"]
        is_numeric = re.search(r'"type": "(number|integer)"', json.dumps(schema))
        assert setting.unit or not is_numeric, key


def test_a_description_is_read_from_the_docstring_or_the_annotation(cli, write):
    source = '''
from typing import Annotated
from pydantic import Field
from isp import Image, Positive, stage

@stage
def soften(
    image: Image, *, radius: Positive = 2, mode: Annotated[str, Field(description="How.")] = "box"
) -> Image:
    """Blur.

    note: this is no setting.

    radius [pixels]: How far it
        reaches.
    """
'''
    shown = cli("stages", "soften", "--plugin", write("soften.py", source))[1]
    assert "note: this is no setting.\n\nSettings" in shown
    assert "radius = 2  [pixels]\n      How far it reaches. Above 0." in shown
    assert "mode = box\n      How." in shown


def test_a_required_setting_shows_no_default(cli):
    page = render_reference_page([isp.get_stage("denoise_onnx")])
    assert "| `model` | required |" in page and "Ellipsis" not in page
    assert "  model (required)" in cli("stages", "denoise_onnx")[1]


def test_the_reference_lists_subjects_in_the_order_that_the_plugins_give(monkeypatch):
    monkeypatch.setattr("isp.plugins.SUBJECTS", ("read", "restore", "night"), raising=False)
    page = render_reference_page(map(isp.get_stage, ("sharpen", "to_srgb", "restore", "read_raw")))
    assert re.findall(r"- \*\*(\w+)", page) == ["read", "restore", "colour", "tone"]
    assert re.findall(r"## (\w+)", page) == ["read_raw", "restore", "to_srgb", "sharpen"]


def test_the_reference_page_is_current():
    page = (Path(__file__).parents[2] / "docs/reference/stages.md").read_text("utf-8")
    assert page == render_reference_page(load_all_stages().values()), "run `make reference`"
