"""`isp train`, for a few steps. Nothing here depends on how good any weights are."""

import importlib.util
import re
import subprocess
import sys
from dataclasses import replace
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

import isp
from isp.apps.training import budget, patches
from isp.apps.training.checkpoints import read_weights
from isp.plugins.learned.weights_file import encode_weights

needs_torch = pytest.mark.skipif(
    not importlib.util.find_spec("torch"), reason="training needs the extra `train`"
)
BAYER = ("train", "--sensor", "bayer", "--out", "w.npz")
X_TRANS = "[GGRGGB, GGBGGR, BRGRBG, GGBGGR, GGRGGB, RBGBRG]"
RGBW_WITH_INFRARED = """[RG, WB]
crosstalk: {R: [1, 0, 0, 0], G: [0, 1, 0, 0], B: [0, 0, 1, 0], W: [1, 1, 1, 1]}"""


@pytest.fixture(autouse=True)
def _little_data(monkeypatch, tmp_path):
    monkeypatch.setattr(patches, "PATCHES_PER_SHARD", 5)
    monkeypatch.setattr(budget, "_MIN_SCENES", 2)
    monkeypatch.chdir(tmp_path)


def have_same_arrays(first, second):
    first, second = (read_weights(Path(name)).arrays for name in (first, second))
    return all(np.array_equal(array, second[name]) for name, array in first.items())


@needs_torch
@pytest.mark.parametrize(
    ("cfa", "start"),
    [
        ("[RRGG, RRGG, GGBB, GGBB]", "bayer"),
        (X_TRANS, "bayer"),
        ("[WBWG, BWGW, WGWR, GWRW]", "bayer"),
        ("[RC, CB]", "bayer"),
        ("[W]", "bayer"),
        ("[RGB]", "bayer"),
        ("[GB, RG]", "bayer"),
        ("[IR, BG]", "rgbir-2x2"),
        (RGBW_WITH_INFRARED, "rgbir-4x4"),
    ],
)
def test_any_tile_trains_and_its_profile_then_uses_the_weights(cli, write, cfa, start):
    profile = write("s.yaml", f"version: 1\nname: bare\ncfa: {cfa}\n")
    code, printed = cli("train", "--sensor", "s.yaml", "--out", "my nets/w.npz", "--steps", 2)
    assert code == 0 and f"2 steps, from shipped {start}" in printed
    assert re.search(r"psnr_(RGB|Y) +[\d.]+ +[\d.]+ +[+−]", printed)
    write("s.yaml", profile.read_text() + re.search(r"weights: .*", printed)[0])
    sensor = isp.load_sensor(profile)
    ramp = np.tile(np.linspace(0.2, 0.3, 72), (48, 1))
    frame = isp.Mosaic(np.random.default_rng(0).normal(ramp, 0.003), sensor)
    used = isp.run("develop", {"raw": frame}).record["used"]["restore"]
    assert used["method"] == "network" and used["weights"].startswith("profile")


@needs_torch
def test_a_written_dataset_trains_as_patches_made_on_the_way_do(cli):
    ranges = ("--seed", 4, "--light", "0.1,1")
    assert cli("dataset", "--sensor", "bayer", "--count", 6, "--out", "d", *ranges)[0] == 0
    assert cli(*BAYER, "--steps", 3, *ranges)[0] == 0
    assert cli(*BAYER, "--steps", 3, "--seed", 4, "--data", "d", "--out", "stored.npz")[0] == 0
    assert cli(*BAYER, "--steps", 3, "--seed", 5, "--data", "d", "--out", "other.npz")[0] == 0
    assert have_same_arrays("w.npz", "stored.npz") and not have_same_arrays("w.npz", "other.npz")
    assert "Run `isp dataset` for this" in cli(*BAYER, "--data", "d", "--sensor", "rgbir-2x2")[0]
    Path("d/training/00000.npz").write_bytes(b"cut")
    assert "missing or has changed" in cli(*BAYER, "--data", "d", "--steps", 1)[0]


@needs_torch
def test_an_interrupted_training_resumes_and_a_finished_one_is_not_repeated(cli, monkeypatch):
    from isp.apps.training import fit

    losses, compute_loss = [], fit.compute_loss

    def count_steps(*arguments):
        losses.append(compute_loss(*arguments))
        if len(losses) == 3:
            raise KeyboardInterrupt
        return losses[-1]

    monkeypatch.setattr(fit, "compute_loss", count_steps)
    assert cli(*BAYER, "--steps", 4)[0] == 130 and not Path("w.npz").exists()
    assert read_weights(Path("w.checkpoint.npz")).training["steps"] == 2
    assert "`seed` was 0 and is now 1" in cli(*BAYER, "--steps", 4, "--seed", 1)[0]
    for _ in range(2):
        assert "Trained for 4 steps" in cli(*BAYER, "--steps", 4)[1] and len(losses) == 5
    assert read_weights(Path("w.npz")).training["shards"] == 2  # it went on with new patches
    assert not Path("w.checkpoint.npz").exists()


@needs_torch
def test_worse_weights_are_called_worse_and_no_file_of_the_user_is_replaced(cli, write):
    assert cli(*BAYER, "--steps", 1, "--start", "random")[0] == 0
    assert "would overwrite this input" in cli(*BAYER, "--start", "w.npz")[0]
    weights = read_weights(Path("w.npz"))
    arrays = {**weights.arrays, "tail": 3000 * weights.arrays["tail"]}
    content = write("bad.npz", encode_weights(replace(weights, arrays=arrays))).read_bytes()
    assert "WORSE than the default" in cli(*BAYER, "--steps", 41, "--start", "bad.npz")[1]
    assert "exists already, and is kept" in cli(*BAYER, "--out", "bad.npz")[0]
    assert Path("bad.npz").read_bytes() == content


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("--minutes", 0), "a time above 0"),
        (("--minutes", "nan"), "a time above 0"),
        (("--minutes", 1, "--steps", 1), "Give one"),
        (("--out", "."), "this is a folder"),
        (("--out", "s.yaml"), "End --out in .npz"),
        (("--data", "d", "--light", 1), "--light has no effect with --data"),
        ((), "isp train needs PyTorch, from the extra [train]"),
    ],
)
def test_bad_options_and_a_missing_torch_are_explained(cli, monkeypatch, words, message):
    monkeypatch.setitem(sys.modules, "torch", None)
    assert message in cli(*BAYER, *words)[0]


def test_the_time_is_shared_out_and_a_resumed_training_gets_what_is_left(monkeypatch):
    clock = SimpleNamespace(now=1000.0, monotonic=lambda: clock.now)
    monkeypatch.setattr(budget, "time", clock)
    first = budget.Budget(2, None)
    clock.now += 10
    first.begin_steps(reserve=10)
    clock.now += 50
    assert first.measure_progress(1) == 0.5
    second = budget.Budget(2, None)
    second.resume(first.seconds_used, 0.5)
    clock.now += 10
    second.begin_steps(reserve=10)
    clock.now += 20
    assert second.measure_progress(1) == 0.75
    clock.now += 20
    assert second.measure_progress(1) == 1 and second.seconds_used == 110
    late = budget.Budget(2, None)
    clock.now += 200
    with pytest.warns(isp.IspWarning, match="120 s longer"):
        late.begin_steps(reserve=10)


def test_the_help_imports_neither_torch_nor_the_kernels():
    code = "import sys, isp.cli; isp.cli.build_app(); print(*sys.modules)"
    modules = set(subprocess.check_output([sys.executable, "-c", code], text=True).split())
    assert {"isp.apps.training.command", "isp.apps.dataset.command"} <= modules
    assert not modules & {"torch", "numba", "distributed"}
