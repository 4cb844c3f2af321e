import json

import numpy as np
import scenes
import tifffile

import isp


def test_the_bayer_frame_is_free_of_infrared_and_is_written_as_counts(tmp_path):
    camera = scenes.sensor("4x4", raw={"bits": 10, "black_level": 23, "white_level": 1023})
    values = scenes.sampled(np.tile([0.1, 0.2, 0.3, 0.4], (16, 24, 1)), camera)
    settings = {"remosaic.pattern": "GBRG"}
    result = isp.run("remosaic", {"raw": values}, sensor=camera, settings=settings)
    result.save(tmp_path)
    expected = np.tile([[223, 323], [123, 223]], (8, 12))
    np.testing.assert_allclose(tifffile.imread(tmp_path / "bayer.tiff"), expected, atol=1)
    np.testing.assert_allclose(tifffile.imread(tmp_path / "infrared.tiff"), 423, atol=1)
    result.save(tmp_path, format="raw")
    np.testing.assert_allclose(np.fromfile(tmp_path / "bayer.raw", "<u2"), expected.ravel(), atol=1)
    record = json.loads((tmp_path / "run.json").read_text())
    assert (record["outputs"]["bayer"]["cfa"], record["sensor"]["name"]) == (["GB", "RG"], "4x4")
