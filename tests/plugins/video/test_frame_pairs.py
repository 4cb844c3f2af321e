"""`video-flash` and `video-hdr`: clips whose frames alternate."""

import numba
import numpy as np
import pytest
import scenes
from clips import BARE, KNOWN, SENSOR, capture, run_video, scene, shift
from scipy import ndimage

import isp
from isp.plugins.video.cell_grid import MARGIN, compute_cell_moments, interpolate_cells

pytestmark = pytest.mark.filterwarnings("error::isp.IspWarning", "ignore:.*the IR leak is a guess")
RADII = np.hypot(*np.mgrid[:128, :128] - 64)


def capture_flash(lit, radius=40, short=1.0, ambient=0.1, pan=0.0):
    """The flash adds 0.3 to a disc, and its frames are exposed for `short` of the time."""
    flash = 0.3 * (radius > RADII)[..., None] * np.array([0, 0, 0, 1])
    views = (ambient * shift(scene(), 0, pan * t) + on * flash for t, on in enumerate(lit))
    return capture([view * short**on for view, on in zip(views, lit, strict=True)])


def measure_flash(frames, sensor=KNOWN, short=1.0):
    """For each pair, `infrared` in the middle of the disc over the flash's light."""
    settings = {"read.exposures": [0.02, 0.02 * short]}
    result = isp.run(
        "video-flash", {"raw": frames}, sensor=sensor, settings=settings, only="infrared"
    )
    return result["infrared"].values[:, RADII < 4].mean((1, 2)) / (0.3 * short)


@pytest.mark.parametrize("sensor", [KNOWN, BARE], ids=["known", "bare"])
@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("pan", [0, 1.0])
def test_a_flash_on_a_fiftieth_of_the_frame_is_found(first, pan, sensor):
    frames = capture_flash([(first + n) % 2 for n in range(7)], radius=10, pan=pan)
    np.testing.assert_allclose(measure_flash(frames, sensor), [1, 1, 1], atol=0.1)


@pytest.mark.parametrize("ambient", [0.1, 0])
@pytest.mark.parametrize("dropped", [4, 5])
def test_a_dropped_frame_costs_one_pair_although_the_exposures_fall_out_of_step(dropped, ambient):
    lit = np.delete([0, 1] * 5, dropped)
    with pytest.warns(isp.IspWarning, match="out of step"):
        shares = measure_flash(capture_flash(lit, short=0.25, ambient=ambient), short=0.25)
    np.testing.assert_allclose(shares, [1, 1, 1, 1], atol=0.05)


def test_a_clip_may_end_within_a_pair_but_must_hold_one():
    shares = measure_flash(capture_flash([0, 1, 0, 1, 0], short=0.25), short=0.25)
    np.testing.assert_allclose(shares, [1, 1], atol=0.05)
    with pytest.raises(isp.IspError, match="no whole pair"):
        measure_flash(capture_flash([1, 0]))


def test_without_ambient_light_the_lit_frames_are_shown():
    frames = capture([scene() * (0, 0, 0, 0.3 * (n % 2)) for n in range(4)])
    result = run_video(frames, pipeline="video-flash")
    picture = result["image"][-1].values
    np.testing.assert_allclose(picture, result["infrared_image"][-1].values.repeat(3, 2), atol=1e-6)
    assert 0.3 < picture.mean() < 0.7 and result["frames"].columns["mode"].all()
    assert np.corrcoef(picture[..., 0].ravel(), scene()[..., 3].ravel())[0, 1] > 0.95


@numba.njit
def interpolate(grid, y, out):
    interpolate_cells(grid, y, 0, out)


@pytest.mark.parametrize("shape", [(16, 64, 4), (13, 37, 3), (3, 2, 1)])
def test_cell_moments_are_block_means_and_are_interpolated_bilinearly(shape):
    rng = np.random.default_rng(0)
    values, guide = rng.random(shape, "f4"), rng.random(shape[:2], "f4")
    grid, (height, width, count) = compute_cell_moments(values, guide), shape
    for n, moment in enumerate((values, values**2, values * guide[..., None])):
        padded = np.pad(moment, [(0, -height % 4), (0, -width % 4), (0, 4 - count)], "edge")
        means = padded.reshape(len(padded) // 4, 4, -1, 4, 4).mean((1, 3)) * (np.arange(4) < count)
        found = grid[4 * n : 4 * n + 4, :, MARGIN : MARGIN + means.shape[1]]
        np.testing.assert_allclose(found, means.transpose(2, 0, 1), atol=1e-6)
    wanted = ndimage.zoom(found[0], 4, order=1, mode="nearest", grid_mode=True)
    for y, row in enumerate(wanted):
        interpolate(grid[8:9], y, out := np.empty((1, 64), "f4"))
        np.testing.assert_allclose(out[0, : len(row)], row, atol=1e-6)


@pytest.mark.parametrize("is_related", [True, False])
def test_the_guided_filter_gains_from_its_guide_and_keeps_detail_that_the_guide_lacks(is_related):
    noisy = isp.Image(scenes.with_noise(scene(), 0.03))
    guide = isp.Image(scene()[..., 1] if is_related else scene()[::-1, :, 1])
    denoise = isp.get_stage("denoise_by_guided_filter")
    result = denoise(noisy, guide, isp.Mosaic(guide.band(guide.bands[0]), SENSOR), sigma=0.03).image
    gain = scenes.psnr(result.values[..., 1], scene()[..., 1]) - 20 * np.log10(1 / 0.03)
    assert gain > (8 if is_related else 0)


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("tags", [(), (0.01, 0.005)], ids=["no tags", "wrong tags"])
def test_hdr_video_recovers_a_window_that_the_long_frames_clip(first, tags):
    light = np.full((128, 128, 1), 0.15)
    light[30:90, 30:90] = 4
    views = [shift(scene() * light, 0, 0.8 * t) for t in range(7)]
    frames = capture([view / 12 ** ((first + t) % 2) for t, view in enumerate(views)])
    result = run_video(frames, pipeline="video-hdr", read__exposures=tags)
    assert len(result["bands"]) == 3 and result["bands"].frame_rate == 15
    assert result.record["used"]["merge"]["ratio"] == pytest.approx(12, rel=0.02)
    bands, truth, window = result["bands"][-1].values, views[4 + first], np.s_[38:82, 42:86, :3]
    assert np.std(bands[window] - truth[window]) < 0.1 * truth[window].mean()
    picture = result["image"][-1].values
    assert np.corrcoef(picture[window].mean(2).ravel(), truth[window].mean(2).ravel())[0, 1] > 0.9
    assert picture[window].std() > 0.04 and picture[100:].mean() > 0.25


def test_hdr_video_names_a_clip_with_one_exposure():
    with pytest.warns(isp.IspWarning, match="does not alternate"):
        run_video(capture([0.2 * scene()] * 5), pipeline="video-hdr")
