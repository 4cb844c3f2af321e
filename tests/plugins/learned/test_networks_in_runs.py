"""Models in the cache, the record and sweeps, and the manual's page from top to bottom."""

import csv
import json
import re
import shlex
from pathlib import Path

import numpy as np
import PIL.Image
import pytest
from networks import box, build, convolve, wiener

import isp
from isp.files.onnx_model import list_weight_files
from isp.plugins.learned import runtime

PAGE = (Path(__file__).parents[3] / "docs/reference/networks.md").read_text("utf-8")
PIPELINE = """
version: 1
inputs: {image: }
nodes:
  read: {stage: read_image, inputs: {source: image}}
  clean: {stage: denoise_onnx, inputs: {image: read}, settings: {model: m.onnx, sigma: 0.1}}
  psnr: {stage: psnr, inputs: {image: clean, truth: read}}
outputs: {image: clean, psnr: psnr}
"""


def blocks(language):
    return re.findall(rf"```{language}\n(.*?)```", PAGE, re.DOTALL)


def psnrs(out):
    with Path(out, "results.csv").open(encoding="utf-8-sig") as file:
        return [float(row["value"]) for row in csv.DictReader(file) if row["metric"] == "psnr_RGB"]


@pytest.fixture
def home(tmp_path, monkeypatch):
    """A folder, other than the working one, with a pipeline, a picture and a model."""
    monkeypatch.chdir(tmp_path)
    (home := tmp_path / "home").mkdir()
    (home / "p.yaml").write_text(PIPELINE)
    np.save(home / "a.npy", np.random.default_rng(0).normal(0.5, 0.1, (40, 40, 3)).astype("f4"))
    weights = {"w": np.eye(3)[..., None, None] * np.ones((3, 3)) / 9}
    build(home / "m.onnx", [("Conv", "x w", {"pads": [1] * 4})], weights, external=True)
    return home


def retrain(home):
    """Other weights, under a model file that stays the same."""
    weights = np.fromfile(home / "weights.bin", "f4")
    (weights * np.float32(1.01)).tofile(home / "weights.bin")


def test_changed_weights_are_recomputed_and_replay_names_them(home, cli):
    def run(out):
        assert cli("run", "home/p.yaml", "--input", "image=home/a.npy", "--out", out)[0] == 0
        return json.loads(Path(out, "run.json").read_text())["nodes"]["clean"]

    first = run("a")
    assert first["files"]["model"]["file"] == str(home / "m.onnx") and run("b")["cached"]
    assert cli("replay", "a", "--out", "c")[0] == 0
    retrain(home)
    second = run("d")
    assert not second["cached"] and second["sha256"] != first["sha256"]
    assert "the file of clean.model has changed" in cli("replay", "a", "--out", "e")[0]
    (home / "m.onnx").rename(home / "moved.onnx")
    assert "--input clean.model=FILE" in cli("replay", "d", "--out", "f")[0]
    assert cli("replay", "d", "--out", "f", "--input", "clean.model=home/moved.onnx")[0] == 0


def test_weights_are_found_within_a_subgraph_and_never_outside_the_folder(home):
    onnx = pytest.importorskip("onnx")
    inner = onnx.load(home / "m.onnx", load_external_data=False).graph
    node = onnx.helper.make_node("If", ["c"], ["y"], then_branch=inner)
    outer = onnx.helper.make_model(onnx.helper.make_graph([node], "outer", [], []))
    (home / "if.onnx").write_bytes(data := outer.SerializeToString())
    assert list_weight_files(home / "if.onnx") == [home / "weights.bin"]
    (home.parent / "ghts.bin").write_text("x")
    (home / "if.onnx").write_bytes(data.replace(b"weights.bin", b"../ghts.bin"))
    assert list_weight_files(home / "if.onnx") == []


def test_a_worker_gets_the_model_and_a_sweep_follows_its_weights(home, cli, monkeypatch):
    distributed = pytest.importorskip("distributed")
    from isp.studies.cluster.payload import Payload

    box(home.parent / "other.onnx", side=5)
    grid = "grid: {clean.model: [m.onnx, ../other.onnx]}"
    (home / "g.yaml").write_text(f"version: 1\npipeline: p.yaml\ninputs: {{image: a.npy}}\n{grid}")

    def scores(out, *words):
        assert cli("sweep", "home/g.yaml", "--out", out, *words)[0] == 0
        return psnrs(out)

    before = scores("local")
    retrain(home)
    after = scores("local")
    assert before[0] != after[0] and before[1] == after[1]
    hold = Payload._upload

    def hold_and_remove(self, client, path):  # so that the worker cannot use the client's copy
        held = hold(self, client, path)
        if path.name == "weights.bin":
            path.unlink()
        return held

    monkeypatch.setattr(Payload, "_upload", hold_and_remove)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with distributed.LocalCluster(n_workers=1, processes=False, protocol="tcp", **options) as made:
        assert scores("remote", "--scheduler", made.scheduler_address) == after


def test_the_manual_from_training_pairs_to_a_score(tmp_path, monkeypatch, cli):
    monkeypatch.chdir(tmp_path)
    wiener(tmp_path / "denoiser.onnx")
    Path("sweep.yaml").write_text(blocks("yaml")[0])
    assert cli(*shlex.split(blocks("sh")[1])[1:])[0] == 0
    exec(blocks("python")[0], pairs := {})
    given, wanted = [], []
    # Least squares for one 5×5 layer.
    for mosaic, bands in zip(pairs["mosaics"], pairs["truths"], strict=True):
        packed = mosaic.reshape(64, 2, 64, 2).transpose(0, 2, 1, 3).reshape(64, 64, 4)
        windows = np.lib.stride_tricks.sliding_window_view(packed, (5, 5), (0, 1))
        truth = bands.reshape(64, 2, 64, 2, 4).transpose(0, 2, 4, 1, 3)
        given.append(windows.reshape(-1, 100))
        wanted.append(truth[2:-2, 2:-2].reshape(-1, 16))
    x, y = (np.concatenate(each, dtype=float) for each in (given, wanted))
    unclipped = x.max(1) < 1  # a linear filter cannot undo clipping
    x, y = x[unclipped], y[unclipped]
    steps, weights = convolve("x", np.linalg.solve(x.T @ x, x.T @ y).T.reshape(16, 4, 5, 5), 5)
    steps.append(("DepthToSpace", "s1", {"blocksize": 2, "mode": "CRD"}))
    build(tmp_path / "restorer.onnx", steps, weights)

    size = {"scene.width": 96, "scene.height": 64}
    isp.run("simulate", sensor="rgbir-2x2", settings=size).save(".", format={"raw": ["dng"]})
    Path("raw.dng").rename("frame.dng")
    noisy = np.random.default_rng(0).normal(128, 12, (64, 64, 3))
    PIL.Image.fromarray(noisy.astype(np.uint8)).save("noisy.png")
    for line in blocks("sh")[0].replace("\\\n", "").splitlines():
        assert cli(*shlex.split(line)[1:])[0] == 0, line
    for out, node in (("restored", "restore"), ("denoised", "denoise"), ("prior", "restore")):
        stated = json.loads(Path("out", out, "run.json").read_text())["nodes"][node]
        assert stated["files"] and not stated["warnings"]
    assert cli("replay", "out/prior", "--out", "out/again")[0] == 0
    assert cli("sweep", "sweep.yaml", "--out", "out/swept")[0] == 0
    classical, learned = psnrs("out/swept")
    assert learned > classical + 1


def test_a_model_is_hashed_once_until_it_is_written_again(home, monkeypatch):
    model, hashed, real = home / "m.onnx", [], runtime.hash_file
    monkeypatch.setattr(runtime, "hash_file", lambda path: hashed.append(path) or real(path))

    def session():
        return runtime.get_session(model, runtime.CPU, 1)

    monkeypatch.setattr(runtime, "_STAMP_RESOLUTION", 10**15)
    assert session() is session() and len(hashed) == 2  # its time stamp is too new to trust
    monkeypatch.setattr(runtime, "_STAMP_RESOLUTION", -(10**9))
    assert (first := session()) is session() and len(hashed) == 3
    retrain(home)
    assert session() is not first
