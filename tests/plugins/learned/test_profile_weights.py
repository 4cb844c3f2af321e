"""A profile's own `weights`: in runs, the cache, the record, DNGs and rewritten profiles."""

import hashlib
import json
import pickle
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import isp
from isp.calibration.profile_update import update_profile
from isp.files.profiles.writer import encode_profile
from isp.model.encoding import encode, hash_array
from isp.plugins.learned.network_choice import choose_network
from isp.plugins.learned.unet import list_weight_shapes
from isp.plugins.learned.weights_file import Weights, decode_weights, encode_weights
from isp.plugins.restore.hqs_schedule import Schedule
from isp.studies.profile_changes import apply_profile_changes

TILE = ("WBWG", "BWGW", "WGWR", "GWRW")  # a quarter turn makes it no phase of itself
PROFILE = f"""version: 1
name: own
cfa: [{", ".join(TILE)}]
raw: {{bits: 12}}
noise: {{full_well: 5000, read_noise: 2}}
weights: nets/w.npz
"""
READING = """version: 1
inputs: {raw: }
nodes: {read: {stage: read_raw, inputs: {source: raw}}}
outputs: {mosaic: read}
"""


def make_weights(seed, cfa=TILE, bands=3):
    rng = np.random.default_rng(seed)
    arrays = {name: rng.normal(0, 0.05, shape) for name, shape in list_weight_shapes().items()}
    return encode_weights(Weights(arrays, cfa, bands))


def make_frame(sensor):
    return isp.Mosaic(np.random.default_rng(0).normal(0.3, 0.008, (48, 64)), sensor)


def choose(sensor):
    return choose_network(make_frame(sensor), Schedule.from_mosaic(make_frame(sensor), 1.0))


@pytest.fixture
def profile(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("camera/nets").mkdir(parents=True)
    Path("camera/nets/w.npz").write_bytes(make_weights(0))
    (path := Path("camera/s.yaml")).write_text(PROFILE)
    return path


def test_new_weights_run_again_and_a_replay_keeps_the_recorded_ones(profile, cli):
    np.save("frame.npy", (make_frame(isp.load_sensor(profile)).values * 4095).astype("u2"))
    records = []
    for seed in (0, 1):
        Path("camera/nets/w.npz").write_bytes(content := make_weights(seed))
        words = ("--sensor", profile, "--input", "raw=frame.npy", "--out", seed)
        assert cli("run", "develop", *words)[0] == 0
        records.append(json.loads(Path(f"{seed}/run.json").read_text()))
        used = records[-1]["used"]["restore"]
        assert used["method"] == "network"
        assert used["weights"] == f"profile, SHA-256 {hashlib.sha256(content).hexdigest()[:16]}"
    old, new = (record["nodes"]["restore"] for record in records)
    assert not new["cached"] and new["sha256"] != old["sha256"]
    assert cli("replay", "0/run.json", "--out", "again")[0] == 0


def test_a_profile_without_weights_is_encoded_as_before():
    assert "weights" not in encode(isp.load_sensor("bayer"), hash_array)


def test_the_weights_go_wherever_the_profile_goes(profile, write):
    sensor = isp.load_sensor(profile)
    for name, content in encode_profile(sensor).items():
        write(name, content)
    reading = write("read.yaml", READING)
    isp.run(reading, {"raw": make_frame(sensor)}).save("out", format={"mosaic": ["dng"]})
    copies = (
        isp.load_sensor("profile.yaml"),
        isp.run(reading, {"raw": "out/mosaic.dng"})["mosaic"].sensor,
        update_profile(profile, {"noise": {"read_noise": 3}}, {}),
        pickle.loads(pickle.dumps(sensor)),
    )
    assert [copy.weights.tobytes() == make_weights(0) for copy in copies] == [True] * 4


def test_a_study_that_varies_the_tile_drops_them():
    stated = {"cfa": list(TILE), "weights": "w.npz"}
    assert "weights" not in apply_profile_changes(stated, {"cfa": ["W"]}, {"cfa"}, True)[0]
    assert "weights" in apply_profile_changes(stated, {"pixel_size": 3}, {"pixel_size"}, True)[0]


def test_they_serve_a_sensor_beyond_the_limits_of_the_shipped_ones():
    rows = {"R": (1, 0.9, 0), "G": (0, 1, 0), "B": (0, 0, 1)}
    sensor = replace(isp.load_sensor("bayer"), crosstalk=rows)
    own = np.frombuffer(make_weights(0, ("GB", "RG")), np.uint8)
    assert (choose(sensor).share, choose(replace(sensor, weights=own)).share) == (0, 1)


def test_another_tile_is_an_error_but_a_turned_frame_is_restored(profile):
    sensor = isp.load_sensor(profile)
    with pytest.raises(isp.IspError, match="trained for the tile WBWG/.* but it has RG/GB"):
        choose(replace(sensor, cfa=("RG", "GB")))
    with pytest.warns(isp.IspWarning, match="mirror image"):
        assert choose(replace(sensor, cfa=TILE[::-1])).share == 0


@pytest.mark.parametrize("content", [None, b"", b"text", make_weights(0)[:-99]], ids=range(4))
def test_a_bad_file_is_named_with_its_line(profile, content):
    (path := Path("camera/nets/w.npz")).unlink()
    if content is not None:
        path.write_bytes(content)
    with pytest.raises(isp.IspError, match=r"s.yaml.*6.*weights: .*w.npz: "):
        isp.load_sensor(profile)


def test_a_newer_format_asks_for_an_upgrade(tmp_path):
    np.savez(tmp_path / "w.npz", header=json.dumps({"version": 2}))
    with pytest.raises(isp.IspError, match="Upgrade"):
        decode_weights((tmp_path / "w.npz").read_bytes(), "w.npz")
