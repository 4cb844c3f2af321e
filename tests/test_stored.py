"""Files as an earlier release wrote them. They are never regenerated."""

import json
from pathlib import Path

import numpy as np
import pytest
import tifffile

import isp
from isp.engine.replay import replay

STORED = Path(__file__).parent / "stored" / "version-1"


def test_a_dng_opens_with_its_profile_through_a_stored_pipeline():
    embedded = isp.get_stage("read_raw")(isp.Source(STORED / "raw.dng")).sensor
    stated = isp.load_sensor(STORED / "sensor.yaml")
    assert (embedded.cfa, embedded.noise) == (stated.cfa, stated.noise)
    np.testing.assert_array_equal(embedded.mixing, stated.mixing)
    result = isp.run(STORED / "pipeline.yaml", {"raw": STORED / "raw.dng"})
    assert result["bands"].values.shape == (24, 32, 4)


def test_a_record_replays_to_the_frame_that_it_made():
    result, old = replay(STORED / "run.json", {})
    counts = result["raw"].values * (1023 - 64) + 64
    assert counts.mean() == pytest.approx(tifffile.imread(STORED / "raw.dng").mean(), rel=0.01)
    assert set(json.loads((STORED / "run.json").read_text())) <= set(result.record)
    assert list(result) == list(old["outputs"])


def test_a_dng_from_a_newer_release_is_refused(write):
    newer = (STORED / "raw.dng").read_bytes().replace(b'"version": 1', b'"version": 2')
    with pytest.raises(isp.IspError, match="a newer release wrote this"):
        isp.run("preview", {"raw": write("raw.dng", newer)})
