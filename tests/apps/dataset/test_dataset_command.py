"""`isp dataset`: what its patches hold, and how it seeds, splits, resumes and shares the work."""

import hashlib
import json
import shutil

import distributed
import numpy as np
import PIL.Image
import pytest
import scipy.signal

import isp
from isp.apps.dataset import writer
from isp.apps.dataset.captures import MARGIN, capture_scene
from isp.apps.dataset.ranges import Ranges
from isp.apps.dataset.recipe import Recipe

SMALL = ("--sensor", "rgbir-4x4", "--size", 32)


@pytest.fixture(autouse=True)
def _small_shards(monkeypatch, tmp_path):
    monkeypatch.setattr(writer, "PATCHES_PER_SHARD", 10)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def photographs(tmp_path):
    """Four pairs, a grey picture that is smaller than a patch, and a file of macOS's."""
    (folder := tmp_path / "photographs").mkdir()
    rng = np.random.default_rng(0)
    for n in range(4):
        PIL.Image.fromarray(rng.integers(256, size=(90, 80, 3), dtype="u1")).save(
            folder / f"{n}_rgb.png"
        )
        PIL.Image.fromarray(rng.integers(256, size=(90, 80), dtype="u1")).save(
            folder / f"{n}_nir.{'png' if n else 'jpg'}"
        )
    PIL.Image.fromarray(rng.integers(256, size=(20, 30), dtype="u1")).save(folder / "grey.png")
    (folder / "._0_rgb.png").write_bytes(b"no picture")
    return folder


def read_files(folder):
    paths = [folder / "manifest.json", *folder.glob("*/*.npz")]
    return {path.relative_to(folder).as_posix(): path.read_bytes() for path in paths}


def read_array(folder, split, name):
    return np.concatenate([np.load(path)[name] for path in sorted(folder.glob(f"{split}/*.npz"))])


def test_the_manifest_lists_every_shard(cli, tmp_path):
    code, printed = cli("dataset", *SMALL, "--count", 25, "--out", "d")
    assert code == 0 and "22 patches for training and 3 for validation" in printed
    manifest, files = (
        json.loads((tmp_path / "d/manifest.json").read_text()),
        read_files(tmp_path / "d"),
    )
    assert manifest["version"] == 1 and manifest["settings"]["light"] == [0.001, 2]
    assert [shard["patches"] for shard in manifest["shards"]] == [10, 10, 2, 3]
    for shard in manifest["shards"]:
        assert hashlib.sha256(files[shard["file"]]).hexdigest() == shard["sha256"]
    assert {name: a.shape for name, a in np.load("d/validation/00000.npz").items()} == {
        "raw": (3, 32, 32),
        "truth": (3, 32, 32, 4),
        "white": (3, 4),
        "crosstalk": (3, 4, 4),
        "psf": (3, 4, 25, 25),
        "noise": (3, 2),
        "scene": (3,),
    }


@pytest.mark.parametrize("any_sensor", [False, True])
def test_the_raw_is_the_blurred_and_mixed_truth_plus_the_stated_noise(any_sensor):
    ranges = Ranges(light=(0.3, 0.6), defocus=(0, 2), any_sensor=any_sensor)
    sensor = isp.load_sensor("rgbir-4x4")
    shard = Recipe(sensor, ranges, seed=3, side=64).make_shard("training", 0, 10)
    filters = np.tile([["RGBI".index(f) for f in row] for row in sensor.cfa], (16, 16))
    inside, scores = np.s_[MARGIN:-MARGIN, MARGIN:-MARGIN], []
    for n, (shot, read) in enumerate(shard["noise"]):
        pairs = zip(np.moveaxis(shard["truth"][n], 2, 0), shard["psf"][n], strict=True)
        blurred = np.dstack([scipy.signal.convolve2d(*pair, "valid") for pair in pairs])
        mean = (blurred * shard["crosstalk"][n][filters[inside]]).sum(2)
        usable = (mean > 0.01) & (mean < 0.9)  # away from clipping
        scores.append(((shard["raw"][n][inside] - mean) / np.sqrt(shot * mean + read))[usable])
    scores = np.concatenate(scores)
    assert len(scores) > 10_000
    assert abs(scores.mean()) < 0.03
    assert scores.std() == pytest.approx(1, abs=0.04)


def test_the_ranges_hold(cli, tmp_path):
    ranges = ("--light", "0.1,0.2", "--flash", 16, "--gain", "4,8")
    assert cli("dataset", *SMALL, *ranges, "--count", 20, "--out", "d")[0] == 0
    white, noise = (read_array(tmp_path / "d", "training", name) for name in ("white", "noise"))
    light, gain = white[:, 1] + white[:, 3], noise[:, 0] * 10_000  # the profile's full well
    assert light.min() >= 0.1 and light.max() <= 0.2 and gain.min() >= 4 and gain.max() <= 8
    assert white[:, 3] / white[:, 1] == pytest.approx(16)


def test_what_develop_corrects_first_is_left_out():
    noise = {"full_well": 1e6, "defect_rate": 0.05, "row_noise": 1e4}
    sensor = isp.load_sensor({"version": 1, "name": "m", "cfa": ["W"], "noise": noise})
    grey, ranges = np.ones((4, 64, 64), np.float32), Ranges(light=(0.5, 0.5), gain=(1, 1))
    capture = capture_scene(grey, sensor, ranges, np.random.default_rng(0))
    assert capture.mosaic.values.std() == pytest.approx((0.5 / 1e6) ** 0.5, rel=0.1)


def test_no_scene_is_in_both_splits(cli, tmp_path, photographs):
    options = ("--photographs", photographs, "--validation", 0.4, "--modelled", 0.2)
    assert cli("dataset", *SMALL, *options, "--count", 200, "--out", "d")[0] == 0
    seen, held = (set(read_array(tmp_path / "d", s, "scene")) for s in ("training", "validation"))
    assert not seen & held
    assert [sum(name.endswith(".png") for name in names) for names in (seen, held)] == [3, 2]
    assert all(any(name.startswith("modelled") for name in names) for names in (seen, held))
    listed = json.loads((tmp_path / "d/manifest.json").read_text())["settings"]["photographs"]
    assert len(listed["training"] + listed["validation"]) == 9


def test_without_validation_every_photograph_is_trained_on(photographs):
    paths = tuple(photographs.glob("[!.]*_rgb.png"))
    recipe = Recipe(isp.load_sensor("bayer"), Ranges(), 0, folders=(paths,), validation=0)
    assert set(paths) < set(recipe.files["training"]) and not recipe.files["validation"]


def test_the_seed_decides_and_an_interrupted_run_resumes(cli, tmp_path, monkeypatch):
    assert cli("dataset", *SMALL, "--count", 30, "--out", "whole")[0] == 0
    assert cli("dataset", *SMALL, "--count", 30, "--out", "other", "--seed", 1)[0] == 0
    whole, other = read_files(tmp_path / "whole"), read_files(tmp_path / "other")
    assert len({*whole.values(), *other.values()}) == 2 * len(whole)

    def interrupt(recipe, split, number, count, make=Recipe.make_shard):
        if number == 2:
            raise KeyboardInterrupt
        return make(recipe, split, number, count)

    with monkeypatch.context() as patch:
        patch.setattr(Recipe, "make_shard", interrupt)
        assert cli("dataset", *SMALL, "--count", 30, "--out", "d")[0] == 130
    assert "10 made now" in cli("dataset", *SMALL, "--count", 30, "--out", "d")[1]
    assert read_files(tmp_path / "d") == whole
    for count in (50, 12, 30):  # it grows and shrinks
        assert cli("dataset", *SMALL, "--count", count, "--out", "d")[0] == 0
    assert read_files(tmp_path / "d") == whole
    shutil.copytree("d", "copy", ignore=shutil.ignore_patterns(".isp-*"))
    (tmp_path / "copy/training/00001.npz").unlink()
    assert "10 made now" in cli("dataset", *SMALL, "--count", 30, "--out", "copy")[1]
    assert read_files(tmp_path / "copy") == whole


def test_other_settings_and_other_files_are_kept(cli, tmp_path, photographs):
    words = ("dataset", *SMALL, "--count", 4, "--photographs", photographs, "--out", "d")
    assert cli(*words)[0] == 0
    before = read_files(tmp_path / "d")
    assert "`seed` was 0 and is now 1" in cli(*words, "--seed", 1)[0]
    assert "`gain` was [1.0, 2.0] and is now [2.0, 2.0]" in cli(*words, "--gain", 2)[0]
    assert "`sensor` has changed" in cli(*words, "--sensor", "bayer")[0]
    (tmp_path / "d/training/00001.npz").write_text("mine")
    assert "exists already, and is kept" in cli(*words, "--count", 20)[0]
    shutil.copy(photographs / "1_nir.png", photographs / "2_nir.png")
    assert "`photographs` has changed" in cli(*words)[0]
    assert read_files(tmp_path / "d") == before | {"training/00001.npz": b"mine"}
    (photographs / "manifest.json").write_text('{"name": "mine"}')
    assert "not the manifest of a dataset" in cli(*words, "--out", photographs)[0]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("--light", "2,1"), "with the lower one first"),
        (("--light", "0,1"), "from 1e-05 to 100"),
        (("--flash", "1,2,3"), "write LOW,HIGH"),
        (("--defocus", "nan"), "write LOW,HIGH"),
        (("--modelled", "nan"), "give a fraction"),
        (("--size", 50), "a multiple of 8"),
        (("--photographs", "absent"), "absent: no such folder"),
        (("--photographs", "."), "holds no pictures"),
    ],
)
def test_bad_options_write_nothing(cli, tmp_path, words, message):
    assert message in cli("dataset", *SMALL, "--count", 5, "--out", "d", *words)[0]
    assert not (tmp_path / "d").exists()


def test_a_cluster_gives_the_same_bytes_and_names_a_bad_file(cli, tmp_path, photographs):
    words = ("dataset", *SMALL, "--count", 30, "--photographs", photographs, "--modelled", 0)
    assert cli(*words, "--out", "here")[0] == 0
    assert cli(*words, "--out", "workers", "--workers", 2)[0] == 0
    assert read_files(tmp_path / "workers") == read_files(tmp_path / "here")
    for path in photographs.glob("*_nir.*"):
        PIL.Image.new("L", (8, 8)).save(path)
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": 50}
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=1, processes=False, protocol="tcp", **options
    ) as cluster:
        message, _ = cli(*words, "--out", "bad", "--scheduler", cluster.scheduler_address)
    assert message.startswith(f"error: {photographs}") and "its size is not that of" in message
