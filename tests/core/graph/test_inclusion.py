"""Nodes that are pipelines."""

import json
import re

import numpy as np
import pytest
import scenes

import isp
from isp import IspError
from isp.engine.replay import compare_records, replay
from isp.graph.pipeline import load_graph, read_pipeline_inputs

FRAME = scenes.capture(scenes.leaves(48, 64), isp.load_sensor("rgbir-4x4"))
OUTER = """\
version: 1
inputs: {raw: }
nodes:
  front: {pipeline: preview, inputs: {raw: raw}}
  split: {stage: remosaic, inputs: {image: front.bands}}
outputs: {bands: front.bands, image: front, bayer: split.bayer}
"""


def make_including_pipeline(inner, count=1):
    nodes = "".join(f"  n{n}: {{pipeline: {inner}, inputs: {{raw: raw}}}}\n" for n in range(count))
    return f"version: 1\ninputs: {{raw: }}\nnodes:\n{nodes}outputs: {{bands: n0.bands}}\n"


def test_an_included_pipeline_gives_what_it_gives_alone(write):
    path = write("outer.yaml", OUTER)
    inner = isp.run("preview", {"raw": FRAME}, settings={"restore.stage": "restore_direct"})
    outer = isp.run(path, {"raw": FRAME}, settings={"front.restore.stage": "restore_direct"})
    for name in inner:
        np.testing.assert_array_equal(outer[name].values, inner[name].values)
    assert outer.record["nodes"]["front.restore"]["stage"] == "restore_direct"


def test_a_record_replays_without_any_of_its_pipelines_files(write, tmp_path):
    (tmp_path / "parts").mkdir()
    files = [
        write("parts/inner.yaml", OUTER),
        write("top.yaml", make_including_pipeline("parts/middle.yaml")),
    ]
    files.append(
        write(
            "parts/middle.yaml",
            make_including_pipeline("inner.yaml").replace("n0.bands", "n0.bayer"),
        )
    )
    np.save(raw := tmp_path / "raw.npy", FRAME.values)
    settings = {"n0.n0.split.pattern": "BGGR"}
    isp.run(files[1], {"raw": raw}, sensor="rgbir-4x4", settings=settings).save(tmp_path / "out")
    for file in files:
        file.unlink()
    result, old = replay(tmp_path / "out/run.json", {})
    assert old["outputs"]["bands"]["from"] == "n0.n0.split.bayer"
    assert result["bands"].cfa == ("BG", "GR") and compare_records(old, result.record) == ([], [])


@pytest.mark.parametrize(
    ("scored", "ships"), [("evaluate", "develop"), ("evaluate-flash", "dark-flash")]
)
def test_evaluate_gives_the_same_pixels_as_the_pipeline_that_it_includes(scored, ships, tmp_path):
    camera = scenes.modelled(optics={"corner_brightness": 0.6})
    settings = {"scene.width": 64, "scene.height": 48, "readout.gain": 2, "shading.corner": 0.6}
    found = isp.run(scored, sensor=camera, settings=settings, only=["bands", "image"])
    frames = {"raw": scenes.simulated(camera, "demo", (48, 64), readout__gain=2)["raw"]}
    if ships == "dark-flash":
        lit = scenes.simulated(camera, "demo", (48, 64), light__flash=1, readout__seed=1000)
        frames["flash"] = lit["raw"]
    for name, value in isp.run(ships, frames, settings={"shading.corner": 0.6}, only=found).items():
        np.testing.assert_array_equal(found[name].values, value.values)


def test_an_inline_node_has_two_names_and_a_swap_drops_the_including_files_settings():
    assert load_graph("dark-flash", {}).nodes["restore_flash"].settings["rounds"] == 3
    for key in ("restore_flash.stage", "develop_flash.restore.stage"):
        nodes = load_graph("dark-flash", {key: "restore_direct"}).nodes
        assert nodes["restore_flash"].settings == {"smoothness": 1}
        assert nodes["restore"].stage.name == "restore_learned"


def test_a_users_pipeline_can_be_swapped_in_to_be_scored(write, recwarn):
    for pipeline, node in (("preview", "restore"), (write("mine.yaml", OUTER), "front.restore")):
        graph = load_graph("evaluate", {"develop.pipeline": pipeline})
        assert graph.nodes["psnr"].links["image"].source == "grid_bands"
        assert graph.nodes["grid_bands"].links["image"].source == node
        assert graph.nodes[node].stage.name == "demosaic_sequential"
        assert ("colour_accuracy" in graph.outputs) == (pipeline == "preview")
    assert "'colour_accuracy' is left out" in str(recwarn.pop().message) and not recwarn


def test_an_input_that_the_inner_pipeline_takes_as_a_folder_is_taken_whole(write):
    text = "version: 1\ninputs: {a: , b: }\noutputs: {image: d}\nnodes:\n"
    text += "  d: {pipeline: deblur-pair, inputs: {image: a, frames: b}}"
    assert read_pipeline_inputs(write("p.yaml", text)) == {"a": False, "b": True}


def test_compare_and_sweep_can_set_included_nodes(cli, write, tmp_path):
    text = "version: 1\nnodes:\n  e: {pipeline: evaluate, settings: {develop.pipeline: preview}}\n"
    write("p.yaml", text + "outputs: {bands: e.bands, truth: e.truth, psnr: e.psnr}")
    size = {"e.scene.width": 32, "e.scene.height": 24}
    sweep = {"version": 1, "pipeline": "p.yaml", "sensor": "bayer", "settings": size}
    sweep = write("s.yaml", json.dumps(sweep | {"grid": {"e.light.lux": [1, 100]}}))
    assert cli("sweep", sweep, "--out", tmp_path / "s")[0] == 0
    words = [f"--set={key}={value}" for key, value in size.items()] + ["--b=e.light.lux=1"]
    assert cli("compare", tmp_path / "p.yaml", "--sensor=bayer", *words, "--out", tmp_path)[0] == 0
    assert (
        json.loads((tmp_path / "metrics.json").read_text())["summary"]["psnr_RGB"]["B"][
            "difference"
        ]
        < 0
    )


def test_cycles_of_inclusion_are_refused(write):
    write("b.yaml", make_including_pipeline("./a.yaml"))
    with pytest.raises(IspError, match=r"b.yaml:4: .* cycle: a.yaml → b.yaml → a.yaml"):
        load_graph(write("a.yaml", make_including_pipeline("b.yaml")), {})
    with pytest.raises(IspError, match="c.yaml → c.yaml"):
        load_graph(write("c.yaml", make_including_pipeline("c.yaml")), {})


def test_inclusions_that_multiply_are_refused(write):
    for n in range(6):
        path = write(f"{n}.yaml", make_including_pipeline(f"{n - 1}.yaml" if n else "develop", 20))
    with pytest.raises(IspError, match="Include fewer"):
        load_graph(path, {})


@pytest.mark.parametrize(
    ("old", "new", "line", "words"),
    [
        ("preview", "previw", 4, "Did you mean 'preview'?"),
        ("{raw: raw}", "{rwa: raw}", 4, "no input 'rwa'. Did you mean 'raw'?"),
        ("{raw: raw}", "{}", 4, "needs 'raw'"),
        ("{raw: raw}", "{raw: rw}", 4, "'rw' is neither an input nor a node"),
        ("{raw: raw}", "{raw: raw, tone.imag: split}", 4, "Did you mean 'tone.image'?"),
        ("{raw: raw}", "{raw: front.bands}", 4, "has type Source"),
        ("{raw: raw}", "{raw: split}", None, "cycle"),
        ("preview,", "preview, stage: restore,", 4, "a stage or a pipeline"),
        ("pipeline: preview,", "", 4, "'stage' is missing"),
        ("preview,", "preview, skip: [shadng],", 4, "Did you mean 'shading'?"),
        ("preview,", "preview, settings: {tone.saturaton: 1},", 4, "Did you mean 'saturation'?"),
        ("preview,", "preview, settings: {ton.detail: 1},", 4, "Did you mean 'tone'?"),
        ("remosaic,", "remosaic, inline: true,", 5, "belong to a pipeline"),
        ("image: front.bands}", "image: front.band}", 5, "Did you mean 'bands'?"),
        ("raw}}\n", "raw}, inline: true}\n  tone: {stage: tone_map}\n", 4, "'tone' is taken"),
    ],
)
def test_mistakes_name_their_line(write, old, new, line, words):
    path = write("p.yaml", OUTER.replace(old, new, 1))
    with pytest.raises(IspError, match=re.escape(words)) as error:
        load_graph(path, {})
    assert not line or str(error.value).startswith(f"{path}:{line}: ")


@pytest.mark.parametrize(
    ("pipeline", "key", "words"),
    [
        ("remosaic", "tone.detail", "never runs: no output"),
        ("evaluate", "read.turn", "never runs: its input is already decoded"),
        ("preview", "saturation.stage", "never runs: it is skipped"),
        ("evaluate", "develop.stage", "It is a pipeline"),
    ],
)
def test_a_setting_that_could_have_no_effect_is_refused(pipeline, key, words):
    with pytest.raises(IspError, match=words):
        load_graph(pipeline, {key: 1})
