"""Files as the release 1fdc95b wrote them. They are never regenerated."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import isp

STORED = Path(__file__).parent / "stored" / "release-1fdc95b"
INPUTS = {
    "preview": {"raw": "capture/raw.dng"},
    "develop": {"raw": "capture/raw.dng"},
    "dark-flash": {"raw": "capture/raw.raw", "flash": "flash/raw.dng"},
    "burst": {"raw": "clip/raw"},
    "stream": {"raw": "clip/raw"},
}
# In units of white. Another processor or compiler rounds differently, and block matching may then
# choose another patch. The linear methods have no such choice.
TOLERANCE = {"preview": 1e-4, "develop": 5e-3, "dark-flash": 5e-3, "burst": 5e-3, "stream": 1e-3}

pytestmark = pytest.mark.filterwarnings("ignore::isp.IspWarning")


def read_json(path):
    return json.loads(path.read_text("utf-8"))


def assert_holds(old, new, where="", tolerance=1e-3):
    """Every key and number of the `old` JSON tree is in the `new` one. Sentences may change."""
    if isinstance(old, dict):
        assert old.keys() <= new.keys(), where
        for key in old.keys() - {"seconds", "software", "started"}:
            assert_holds(old[key], new[key], f"{where}/{key}", tolerance)
    elif isinstance(old, list) and not any(isinstance(item, str) for item in old):
        for index, (was, now) in enumerate(zip(old, new, strict=True)):
            assert_holds(was, now, f"{where}/{index}", tolerance)
    elif isinstance(old, int | float):
        assert new == pytest.approx(old, rel=tolerance, abs=tolerance), where
    else:
        assert type(new) is type(old), where


def read_table(folder, *columns):
    with (folder / "results.csv").open(encoding="utf-8") as file:
        rows = list(csv.DictReader(file))
    timeless = [row for row in rows if row["metric"] != "seconds"]
    return list(rows[0]), {tuple(r[c] for c in columns): float(r["value"]) for r in timeless}


def test_a_profile_with_every_key_opens_whole_from_its_file_and_from_a_dng():
    stated = isp.load_sensor(STORED / "sensor.yaml")
    embedded = isp.get_stage("read_raw")(isp.Source(STORED / "capture/raw.dng")).sensor
    assert (stated.raw.offset, stated.raw.sample_bytes, stated.raw.byte_order) == (8, 2, "big")
    assert stated.raw.companding.linear == (0, 512, 4095)
    for sensor in (stated, embedded):
        noise = sensor.noise
        assert (noise.row_noise, noise.column_noise) == (0.4, 0.3)
        assert (noise.row_dsnu, noise.column_dsnu) == (0.2, 0.1)
        assert (sensor.optics.flare, sensor.optics.infrared_flare) == (0.01, 0.02)
        assert sensor.diffusion == 0.5 and sensor.lights["tungsten"].infrared == 1.5
        assert sensor.lights["tungsten"].crosstalk["R"] == (1, 0.1, 0, 0.9)


def test_the_companded_dump_and_the_dng_hold_the_same_frame():
    read = isp.get_stage("read_raw")
    dump = read(isp.Source(STORED / "capture/raw.raw"), isp.load_sensor(STORED / "sensor.yaml"))
    dng = read(isp.Source(STORED / "capture/raw.dng"))
    np.testing.assert_allclose(dump.values, dng.values, atol=0.51 / 4031)  # a DNG has whole counts


@pytest.mark.parametrize("name", INPUTS)
def test_a_record_replays_to_the_same_pixels(name, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(STORED)
    cli("replay", f"{name}/run.json", "--out", tmp_path)  # it fails on a difference in any bit
    old, new = (read_json(folder / "run.json") for folder in (STORED / name, tmp_path))
    assert old.keys() <= new.keys() and list(old["nodes"]) == list(new["nodes"])
    for path in (STORED / name).glob("*.npy"):
        np.testing.assert_allclose(
            np.load(tmp_path / path.name), np.load(path), rtol=0, atol=TOLERANCE[name]
        )


@pytest.mark.parametrize("name", INPUTS)
def test_a_copied_pipeline_gives_the_same_pixels(name):
    pipeline = STORED / "pipelines" / f"{'video' if name == 'stream' else name}.yaml"
    inputs = {key: STORED / path for key, path in INPUTS[name].items()}
    sensor = STORED / "sensor.yaml" if name == "dark-flash" else None
    # This copy includes the shipped `develop` by name, and so follows its default stage.
    settings = {"restore.stage": "restore"} if name == "dark-flash" else {}
    bands = isp.run(pipeline, inputs, sensor=sensor, settings=settings, only="bands")[
        "bands"
    ].values
    stored = np.load(STORED / name / "bands.npy")
    np.testing.assert_allclose(bands, stored, rtol=0, atol=TOLERANCE[name])


@pytest.mark.parametrize(("name", "raw"), [("capture", "raw.dng"), ("clip", "raw/000002.dng")])
def test_a_simulation_replays_to_the_same_frame(name, raw, cli, tmp_path):
    cli("replay", STORED / name / "run.json", "--out", tmp_path)
    read = isp.get_stage("read_raw")
    old, new = (read(isp.Source(folder / raw)).values for folder in (STORED / name, tmp_path))
    # A difference in rounding can change the Poisson draws, so only the means must agree.
    assert new.mean() == pytest.approx(old.mean(), rel=0.01)
    assert np.abs(new - old).max() < 0.06  # 4 deviations of the difference of two white samples


def test_a_sweep_fills_the_same_table(cli, tmp_path):
    assert cli("sweep", STORED / "sweep.yaml", "--out", tmp_path)[0] == 0
    columns = ("light.lux", "readout.seed", "metric")
    (old_head, old), (head, new) = (read_table(f, *columns) for f in (STORED / "sweep", tmp_path))
    assert head[: len(old_head)] == old_head and old.keys() <= new.keys()
    for key in (key for key in old if key[2] == "psnr_RGB"):
        assert new[key] == pytest.approx(old[key], abs=0.1)


def test_a_comparison_writes_every_key_that_it_wrote(cli, tmp_path):
    words = ["compare", "evaluate", "--sensor", STORED / "sensor.yaml", "--out", tmp_path]
    words += ["--set", "scene.width=48", "--set", "scene.height=32", "--over", "readout.seed=0,1,2"]
    words += ["--a", "restore.stage=restore_direct", "--b", "restore.stage=demosaic_sequential"]
    assert cli(*words)[0] == 0
    old, new = (read_json(f / "metrics.json") for f in (STORED / "comparison", tmp_path))
    assert_holds(old, new, tolerance=np.inf)
    assert new["version"] == 1


def test_a_design_study_runs_again_in_its_own_folder_to_the_same_ranking(cli, tmp_path):
    out = shutil.copytree(STORED / "design", tmp_path / "design")
    assert cli("design", STORED / "design.yaml", "--out", out)[0] == 0
    old, new = (read_json(folder / "design.json") for folder in (STORED / "design", out))
    assert_holds(old, new, tolerance=0.05)
    assert sorted(path.name for path in (out / "profiles").iterdir()) == ["D1", "D3"]


@pytest.mark.parametrize("path", ["design/profiles/D1/profile.yaml", "new/sensor.yaml"])
def test_a_written_profile_opens_with_its_tables(path):
    sensor = isp.load_sensor(STORED / path)
    assert sensor.responses is not None and sensor.psf is not None
    assert sensor.mixing.shape == (4, 4)


def test_an_unedited_new_profile_may_still_be_replaced(cli, tmp_path):
    out = shutil.copytree(STORED / "new", tmp_path / "new") / "sensor.yaml"
    words = ["--responses", STORED / "responses.csv", "--cfa", "BG,IR", "--pixel-size", 3]
    words += ["--full-well", 9000, "--read-noise", 3, "--out", out]
    assert cli("sensor", "new", *words)[0] == 0
    assert isp.load_sensor(out).pixel_size == 3


def test_the_figures_keep_their_keys_and_values(cli, tmp_path):
    words = [STORED / "sensor.yaml", "rgbir-4x4", "--exposure", 0.02, "--out", tmp_path]
    assert cli("sensor", "figures", *words)[0] == 0
    old, new = (read_json(folder / "figures.json") for folder in (STORED / "figures", tmp_path))
    assert_holds(old, new)
