"""The burst pipeline, on frames that are cut from one scene at known places."""

import re
import tracemalloc
import warnings
from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import isp
from isp.support.auto_parameters import collect_used

pytestmark = pytest.mark.filterwarnings("error::isp.IspWarning")
SIDE, WELL = 96, 10_000
SHAKE = [(5, -3), (-2, 7), (1, 2), (0, 0), (-7, -4), (3, 5)]
TILES = {"bayer": ["RG", "GB"], "2x2": ["BG", "IR"], "4x4": ["BGRG", "GIGI", "RGBG", "GIGI"]}
merge_frames = isp.get_stage("merge_frames")


def make_sensor(tile="4x4"):
    bands = "RGB" if tile == "bayer" else "RGBI"
    rows = {f: tuple(float(b == f or b == "I") for b in bands) for f in bands}
    noise = {"full_well": WELL, "read_noise": 2}
    profile = {"version": 1, "name": tile, "cfa": TILES[tile], "crosstalk": rows, "noise": noise}
    return isp.load_sensor(profile)


def scene(level, seed=0):
    noise = np.random.default_rng(seed).normal(size=(SIDE + 32, SIDE + 32, 5))
    fields = sum(s * ndimage.gaussian_filter(noise, s, axes=(0, 1)) for s in (1.5, 6))
    return level * np.exp(fields[..., 4:] + fields[..., :4] / 2)


def crop(bands, dy=0, dx=0):
    return bands[16 + dy : 16 + dy + SIDE, 16 + dx : 16 + dx + SIDE]


def capture(bands, sensor, seed, exposure=1.0):
    mixing = sensor.mixing[isp.Mosaic(bands[..., 0], sensor).filter_map]
    light, rng = (mixing * bands[..., : mixing.shape[2]]).sum(2), np.random.default_rng(seed)
    electrons = rng.poisson(light * exposure * WELL) + rng.normal(0, 2, light.shape)
    return isp.Mosaic(np.minimum(electrons / WELL, 1), sensor, exposure_time=exposure / 100)


def capture_burst(bands, tile="4x4", shake=SHAKE):
    return [capture(crop(bands, *at), make_sensor(tile), n) for n, at in enumerate(shake)]


def restore_bands(pipeline, raw, settings=None, **more):
    settings = {"estimate.defocus": False, **(settings or {})}
    return isp.run(pipeline, {"raw": raw, **more}, settings=settings, only="bands")["bands"]


def measure_gain_db(frames, truth, where=np.s_[8:-8, 8:-8], **more):
    results = (
        restore_bands("develop", frames[len(frames) // 2]),
        restore_bands("burst", frames, **more),
    )
    one, merged = (np.mean((r.values - truth[..., : len(r.bands)])[where] ** 2) for r in results)
    return 10 * np.log10(one / merged)


def merge(frames):
    with collect_used() as used:
        return *merge_frames(isp.RawFrames.of(frames), frames[len(frames) // 2]), used


@pytest.mark.parametrize("tile", TILES)
def test_a_hand_held_burst_beats_its_middle_frame(tile):
    assert measure_gain_db(capture_burst(scene(0.01), tile), crop(scene(0.01))) > 3


def test_shake_measures_every_colour_at_every_pixel():
    bands = scene(0.1)
    frames = capture_burst(bands, "2x2", [(1, 0), (0, 1), (0, 0), (1, 1)])
    _, samples, used = merge(frames)
    np.testing.assert_allclose(used["shifts"], [(-1, 0), (0, -1), (0, 0), (-1, -1)], atol=0.1)
    filters = np.moveaxis(crop(bands) @ make_sensor("2x2").mixing.T, 2, 0)
    errors = ((samples.means - filters) / np.sqrt(filters / WELL))[:, 1:, 1:]
    is_measured = samples.weights[:, 1:, 1:] > 0
    assert (~is_measured).sum() <= sum(frame.clipped.sum() for frame in frames)
    assert errors[is_measured].std() == pytest.approx(1, abs=0.03)  # shot noise, and no blur


def test_a_tripod_burst_is_its_mean_and_states_its_noise():
    frames = capture_burst(scene(0.01), shake=[(0, 0)] * 4)
    mosaic, _, used = merge(frames)
    mean = np.mean([frame.values for frame in frames], 0)
    assert (mosaic.values - mean).std() < 0.1 * (frames[0].values - mean).std()
    assert mosaic.sensor.noise.full_well == pytest.approx(4 * WELL, rel=0.02)
    assert used["frames_used"] == 4 and used["share_merged"] > 0.98


def test_a_burst_of_one_frame_equals_develop():
    frame = capture_burst(scene(0.01))[0]
    assert np.array_equal(
        restore_bands("burst", [frame]).values, restore_bands("develop", frame).values
    )


def test_what_only_the_middle_frame_shows_is_kept_with_one_frame_s_noise():
    frames, truth = capture_burst(scene(0.02)), crop(scene(0.02)).copy()
    truth[24:64, 24:64] = (0.08, 0.002, 0.002, 0.02)
    frames[3] = capture(truth, make_sensor(), 3)
    assert measure_gain_db(frames, truth, np.s_[20:68, 20:68]) > -0.2
    _, samples, used = merge(frames)
    frames_merged = samples.weights.sum(0) * used["effective_frames"]
    assert frames_merged[30:58, 30:58].mean() < 1.05
    # Measured: 4.6 of the six frames, and 4.7 without the object. The rest is not lost to it: at
    # this light, the CFA's aliasing counts as error and lowers the weights everywhere.
    assert frames_merged[72:88, 16:80].mean() > 4.4


@pytest.mark.parametrize("is_stated", [True, False])
def test_a_bracket_recovers_highlights_in_the_middle_frame_s_units(is_stated):
    bands = scene(0.025)
    bands[40:90, 40:90] *= 80
    places = [(2, -3, 1 / 16), (0, 0, 1), (-1, 4, 4)]
    frames = [capture(crop(bands, y, x), make_sensor(), n, e) for n, (y, x, e) in enumerate(places)]
    assert frames[1].clipped[32:66, 32:66].mean() > 0.95
    if is_stated:
        result = restore_bands("burst", frames)
    else:
        with pytest.warns(isp.IspWarning, match="frames 0, 2 .* -4.0 stops"):
            result = restore_bands("burst", [replace(f, exposure_time=None) for f in frames])
    # Measured: 0.078 in the highlight. Only the short exposure shows it, which alone gives 0.076.
    for where in (np.s_[32:66, 32:66], np.s_[4:14, 4:92]):
        assert np.median(np.abs(result.values / crop(bands) - 1)[where]) < 0.08


def test_a_higher_gain_counts_as_exposure_but_gathers_no_more_light():
    frames = capture_burst(scene(0.02), shake=[(0, 0)] * 2)
    frames[0] = replace(frames[0], values=4 * frames[0].values, analogue_gain=4)
    *_, used = merge([frames[0], replace(frames[1], analogue_gain=1)])
    assert used["measured_exposures"][0] == pytest.approx(4, rel=0.01)
    assert used["effective_frames"] == pytest.approx(2, abs=0.05)


@pytest.mark.parametrize(
    ("fault", "words"), [("other", "not be aligned"), ("copy", "copy"), ("black", "brightness")]
)
def test_a_faulty_frame_is_named_and_does_no_harm(fault, words):
    frames = capture_burst(scene(0.01))
    frames[1] = {
        "other": capture_burst(scene(0.01, 5))[1],
        "copy": frames[0],
        "black": capture(crop(scene(0)), make_sensor(), 1),
    }[fault]
    with pytest.warns(isp.IspWarning, match=f"frame 1 .*{words}"):
        assert measure_gain_db(frames, crop(scene(0.01))) > 2.5


def test_hot_pixels_and_shading_are_corrected_before_alignment():
    gain = isp.get_stage("correct_shading")(capture_burst(scene(0.02))[0], corner=0.3).gain
    frames = []
    for n, at in enumerate(SHAKE):
        frame = capture(crop(scene(0.02), *at) / gain[..., None], make_sensor(), n)
        values = frame.values.copy()
        values[20:80:13, 20:80:11] = 0.6
        frames.append(replace(frame, values=values))
    settings = {"shading.corner": 0.3, "restore.network": 0}  # the bounds are of the merge alone
    errors = restore_bands("burst", frames, settings).values - crop(scene(0.02))
    # An uncorrected hot pixel in one frame of six would leave 0.1. Measured: 0.030, where the value
    # that replaces one is itself 0.036 off, since the scene has texture finer than the CFA.
    assert np.abs(errors[8:-8, 8:-8]).max() < 0.035
    assert errors[8:-8, 8:-8].std() < 1.55e-3  # measured: 1.46e-3, and 1.39e-3 with no hot pixels
    assert abs(errors[:16, :16].mean()) < 4e-4


@pytest.mark.parametrize("level", [0.001, 0.01])
def test_a_flash_frame_helps(level):
    bands = scene(level)
    bands[..., 3] = bands[..., 1]
    frames, flash = (
        capture_burst(bands),
        capture(crop(bands) * (1, 1, 1, 0.15 / level), make_sensor(), 9),
    )
    assert (
        measure_gain_db(frames, crop(bands), flash=flash)
        > measure_gain_db(frames, crop(bands)) + 0.2
    )


def test_the_factors_before_a_guided_denoiser_are_those_that_the_help_states():
    restore_merged = isp.get_stage("restore_merged")
    mosaic, samples, _ = merge(capture_burst(scene(0.01))[2:5])
    stated = re.search(
        r"multiplied by ([\d.]+), and `denoise` by (\d\.\d+)", restore_merged.__doc__
    )
    smoothness, denoise = map(float, stated.groups())
    expected = restore_merged(mosaic, samples, smoothness=smoothness, denoise=denoise)
    assert np.array_equal(restore_merged(mosaic, samples, mosaic).values, expected.values)


def test_with_a_flash_the_burst_is_restored_once():
    bands = scene(0.01)
    inputs = {
        "raw": capture_burst(bands)[2:5],
        "flash": capture(crop(bands) * (1, 1, 1, 15), make_sensor(), 9),
    }
    run = isp.run("burst", inputs, settings={"estimate.defocus": False}, only="bands")
    assert [node["stage"] for node in run.record["nodes"].values()].count("restore_merged") == 1


def test_memory_does_not_grow_with_the_number_of_frames():
    bands, sensor, peaks = crop(scene(0.02)), make_sensor(), []
    for count in (3, 3, 16):  # the first loads the kernels
        frames = isp.RawFrames(count, lambda n: capture(bands, sensor, n))
        tracemalloc.start()
        merge_frames(frames, frames[count // 2])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 2 * 4 * SIDE**2


@pytest.mark.parametrize("shape", [(4, 5), (37, 71)])
@pytest.mark.parametrize("level", [-0.01, 0, 0.3, 1])
def test_tiny_black_and_clipped_bursts_stay_finite(shape, level):
    values = np.minimum(np.random.default_rng(0).normal(level, 0.003, (3, *shape)), 1)
    with warnings.catch_warnings(action="ignore", category=isp.IspWarning):
        result = isp.run("burst", {"raw": [isp.Mosaic(frame, make_sensor()) for frame in values]})
    assert all(np.isfinite(value.values).all() for value in result.values())


def test_a_correction_must_be_from_mosaic_to_mosaic():
    with pytest.raises(isp.IspError, match="'restore' cannot correct a frame"):
        restore_bands("burst", capture_burst(scene(0.01)), {"merge.corrections": ["restore"]})
