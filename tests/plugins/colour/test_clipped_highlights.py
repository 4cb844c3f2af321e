"""What clips is white in every pipeline, and more light never gives a darker picture."""

import numpy as np
import pytest
import scenes
from scipy import ndimage

import isp
from isp.plugins.colour.clipped_highlights import compute_clipping_mask

pytestmark = pytest.mark.filterwarnings("ignore::isp.IspWarning")
PIPELINES = ["preview", "develop", "dark-flash", "burst", "video", "video-best"]
STILLS = PIPELINES[:3]


def develop(pipeline, bands, camera, output="image"):
    frames = [scenes.capture(bands, camera, seed) for seed in range(2)]
    result = isp.run(pipeline, {"raw": frames[0] if pipeline in STILLS else frames}, only=output)
    return result[output].values.reshape(-1, *bands.shape[:2], 1 + 2 * (output == "image"))[-1]


@pytest.mark.parametrize("tile", ["4x4", "2x2", "x-trans"])
def test_the_mask_is_a_ramp_of_the_clipped_share_of_one_tile(tile):
    camera, values = scenes.sensor(tile), np.full((48, 60), 0.5, "f4")
    values[12:30, 18:42] = 1
    mosaic, period = isp.Mosaic(values, camera), len(camera.cfa)
    is_colour = np.array(camera.filters)[mosaic.filter_map] != "I"
    taps = np.convolve(np.ones(period), [0.5, 0.5])
    clipped, colours = (
        ndimage.convolve(1.0 * plane, np.outer(taps, taps))
        for plane in (is_colour & (values == 1), is_colour)
    )
    wanted = np.clip((clipped / colours - 0.36) / 0.4, 0, 1)
    np.testing.assert_allclose(compute_clipping_mask(mosaic), wanted, atol=1e-5)


@pytest.mark.parametrize("infrared", [0.3, 8])
@pytest.mark.parametrize("pipeline", PIPELINES)
def test_a_lamp_that_clips_every_filter_is_white(pipeline, infrared):
    bands = 0.05 * scenes.leaves(64, 80) * [1, 1, 1, infrared]
    bands[16:36, 20:40] = bands[48:54, 60:66] = 5
    picture = develop(pipeline, bands, scenes.sensor("4x4"))
    assert picture[18:34, 22:38].min() > 0.9 and picture[50:52, 62:64].min() > 0.9
    assert 0.25 < picture[40:, :50].mean() < 0.7


@pytest.mark.parametrize(("tile", "infrared"), [("4x4", 1), ("4x4", 6), ("2x2", 2), ("bayer", 0)])
@pytest.mark.parametrize("pipeline", ["preview", "develop", "video"])
def test_more_light_never_gives_a_darker_picture_over_ten_stops(pipeline, tile, infrared):
    bands = scenes.leaves(64, 80) * np.geomspace(0.2, 1, 80)[:, None] * [1, 1, 1, infrared]
    bands *= 0.5 / (1 + infrared)
    pictures = [develop(pipeline, bands * 2**stops, scenes.sensor(tile)) for stops in range(11)]
    parts = np.array(pictures).reshape(11, 64, 4, -1).mean((1, 3))  # four strips, dark to bright
    # The tolerance, 5 of 255 levels, is for the noise and the estimated white balance.
    assert (np.maximum.accumulate(parts) - parts).max() < 0.02
    assert parts[-1].min() > 0.98


@pytest.mark.parametrize("pipeline", PIPELINES[1:])
def test_the_infrared_picture_is_exposed_shows_the_band_and_clips_to_white(pipeline):
    bands = 0.02 * scenes.leaves(64, 80)
    picture = develop(pipeline, bands, scenes.sensor("4x4"), "infrared_image")
    assert 0.35 < picture.mean() < 0.7
    assert np.corrcoef(picture.ravel(), bands[..., 3].ravel())[0, 1] > 0.85
    assert develop(pipeline, 1e4 * bands, scenes.sensor("4x4"), "infrared_image").mean() > 0.9


@pytest.mark.parametrize("pipeline", ["develop", "burst", "video"])
def test_a_sensor_without_infrared_gives_no_such_output_and_says_why(pipeline, cli, tmp_path):
    np.save(raw := tmp_path / "raw.npy", 0.3 * scenes.leaves(32, 40)[..., 1])
    words = ["run", pipeline, "--sensor", "bayer", "--input", f"raw={raw}", "--out"]
    assert cli(*words, tmp_path / "all")[0] == 0
    assert not list((tmp_path / "all").glob("infrared*"))
    assert cli("replay", tmp_path / "all", "--out", tmp_path / "again")[0] == 0
    assert "no I band" in cli(*words, tmp_path / "one", "--only", "infrared_image")[0]
