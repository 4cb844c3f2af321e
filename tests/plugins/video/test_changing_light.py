"""`video` where the light, the exposure or the frames themselves change."""

import csv
import warnings
from dataclasses import replace

import numba
import numpy as np
import pytest
import scenes
from clips import KNOWN, SENSOR, capture, measure_jumps, run_video, scene, shift

import isp
from isp.plugins.video.relative_gain import measure_log_gain

pytestmark = pytest.mark.filterwarnings("error::isp.IspWarning", "ignore:.*faded to monochrome")


def get_means(result, name="image"):
    return result[name].values.mean((1, 2, 3))


@pytest.mark.parametrize("gain", [1, 0.97, 1.3, 0.2])
def test_the_gain_is_that_of_most_cells_whatever_the_others_do(gain):
    rng = np.random.default_rng(0)
    old = rng.uniform(0.05, 0.5, 500)
    new = gain * old * rng.normal(1, 0.01, 500)
    new[:150], new[150:180] = rng.uniform(0, 1, 150), np.nan  # a passer-by, and a clipped lamp
    assert measure_log_gain(new, old, np.zeros(500)) == pytest.approx(np.log(gain), abs=0.005)


@pytest.mark.parametrize("step", [2**0.5, 2**-0.5, 4])
def test_an_exposure_that_settles_without_tags_keeps_its_brightness(step):
    levels = step ** np.minimum(np.arange(9), 2 if step == 4 else 6)
    frames = capture([0.4 * level / levels.max() * scene() for level in levels])
    result = run_video(frames)
    assert np.ptp(get_means(result)) < 0.02 and np.ptp(get_means(result, "infrared_image")) < 0.03


@pytest.mark.parametrize("gains", [[1, 1, 1.3, 1.6, 2, 2], [1, 1, 8, 8, 1, 1]])
def test_a_stated_gain_that_the_samples_lack_adds_no_flicker_and_no_cut(gains):
    frames = capture([0.2 * scene()] * len(gains))
    tagged = [isp.Mosaic(f, SENSOR, analogue_gain=g) for f, g in zip(frames, gains, strict=True)]
    result = run_video(tagged)
    assert measure_jumps(result).max() < 1 and result.record["used"]["survey"]["last_cuts"] == []


@pytest.mark.parametrize("ratio", [1.5, 4])
def test_alternating_exposures_are_evened_and_named(ratio):
    frames = capture([0.4 / ratio ** (n % 2) * scene() for n in range(10)])
    with pytest.warns(isp.IspWarning, match="`video-hdr`"):
        assert np.ptp(get_means(run_video(frames))) < 0.02


@pytest.mark.parametrize("at", [3, 8])  # the meter measures at frame 8
@pytest.mark.parametrize(("rows", "left"), [(64, 0), (64, 0.3), (20, 0), (128, 0), (100, 0.1)])
def test_a_torn_or_dark_frame_costs_no_later_one(rows, left, at):
    views = [0.2 * scene() for _ in range(at + 4)]
    views[at][:rows] *= left
    result = run_video(capture(views))
    means = get_means(result)
    assert np.abs(means[at + 1 :] - means[at - 1]).max() < 0.01
    assert result.record["used"]["survey"]["last_cuts"] == []
    if left == 0 and rows < 128:
        sound = result["image"].values[at - 1 : at + 1, rows + 8 :].mean((1, 2, 3))
        assert np.ptp(sound) < 0.01


@pytest.mark.parametrize("frames", [1, 4, 12])
def test_every_frame_is_viewable_as_the_daylight_goes_and_the_lamp_stays(frames):
    visible = 2 ** (-9 * np.clip((np.arange(frames + 8) - 2) / frames, 0, 1))
    means = get_means(run_video(capture([0.4 * scene() * (v, v, v, 1) for v in visible])))
    assert means.min() > 0.8 * means[0] and means.max() < 1.3 * means[0]


@pytest.mark.parametrize("frames", [1, 10])
@pytest.mark.parametrize("is_calibrated", [False, True])
def test_the_white_balance_follows_a_change_of_light_within_a_second(frames, is_calibrated):
    warm, sensor = np.array([1.3, 0.9, 0.45, 2]), KNOWN
    if is_calibrated:
        lights = {"day": [1, 1, 1], "warm": (warm[1] / warm[:3]).tolist()}
        sensor = KNOWN | {"lights": {n: {"white_balance": gains} for n, gains in lights.items()}}
    shares = np.clip((np.arange(30) - 2) / frames, 0, 1)
    clip = capture([0.2 * scene() * warm**share for share in shares])
    after, fresh = (run_video(f, sensor)["frames"].columns for f in (clip, clip[-1:]))
    for name in ("red_balance", "blue_balance"):
        assert after[name][-1] == pytest.approx(fresh[name][0], rel=0.05)
        assert after[name][-1] != pytest.approx(after[name][0], rel=0.2)


def test_a_pan_and_passing_headlights_neither_flicker_nor_cut():
    views = [0.02 * shift(scene(), 0, 1.5 * t) for t in range(12)]
    for t in range(4, 9):
        views[t][90:104, 10 * t : 10 * t + 30] = 3
    result = run_video(capture(views))
    upper = result["image"].values[:, :80].mean((1, 2, 3))
    assert np.abs(np.diff(upper)).max() * 255 < 2 and not result["frames"].columns["cut"][1:].any()


@pytest.mark.parametrize("visible", [0.12, 0.035])
def test_a_grey_scene_with_sharp_infrared_stays_grey_and_colours_stay(visible):
    sharp = scenes.leaves(128, 128)
    light = np.array([visible, visible, visible, 0.55])
    grey = capture([np.dstack([sharp[..., 1]] * 3 + [sharp[..., 3]]) * light])
    with_it, without = (
        np.percentile(np.ptp(run_video(grey, false_colour__strength=s)["image"].values, axis=3), 99)
        for s in (1, 0)
    )
    assert with_it < 0.4 * without
    sharp[40:90, 40:90] = 0.7, 0.1, 0.1, 0.3
    picture = run_video(capture([sharp * light]), meter__white_balance=[1, 1, 1])["image"][0].values
    red, green, blue = picture[48:82, 48:82].mean((0, 1))
    assert red > 1.8 * max(green, blue)


def test_fine_saturated_detail_survives_in_good_light():
    view = np.full((64, 64, 4), 0.4)
    view[:, 30:34] = 0.4, 0.02, 0.02, 0.4  # a red line, one CFA tile wide
    lines = (
        run_video(capture([view]), false_colour__strength=s)["image"][0]
        .values[:, 31:33]
        .mean((0, 1))
        for s in (1, 0)
    )
    np.testing.assert_allclose(*lines, atol=0.05)


def test_the_log_has_a_row_for_each_frame_and_a_plot(tmp_path):
    views = [0.1 * scene()] * 2 + [0.2 * scene(), 0 * scene(), 0.2 * scene()]
    views.append(0.2 * scene()[::-1] * (0, 0, 0, 1))
    frames = [replace(isp.Mosaic(f, SENSOR), exposure_time=0.01) for f in capture(views)]
    isp.stream("video", {"raw": frames}, only="frames").save(tmp_path, format="y4m")
    with (tmp_path / "frames.csv").open() as file:
        rows = list(csv.DictReader(file))
    table = {name: [row[name] for row in rows] for name in rows[0]}
    assert table["frame"] == list("012345") and table["exposure"] == ["0.01"] * 6
    assert table["cut"] == list("100101") and table["cut_undone"] == list("000010")
    assert table["mode"] == ["day"] * 5 + ["night"]
    assert float(table["change_stops"][2]) == pytest.approx(1, abs=0.01)
    assert float(table["gain"][2]) == pytest.approx(float(table["gain"][1]) / 2, rel=0.01)
    assert (tmp_path / "frames.png").read_bytes().startswith(b"\x89PNG")


def test_frames_that_overlap_on_two_threads_give_the_same_film(tmp_path):
    frames = capture([0.1 * shift(scene(), 0, t)[:: 1 if t < 6 else -1] for t in range(12)])
    wanted = run_video(frames)
    np.save(tmp_path / "clip.npy", frames)
    isp.stream("video", {"raw": tmp_path / "clip.npy"}, sensor=KNOWN).save(tmp_path, format="npy")
    for name in ("image", "bands", "infrared_image"):
        np.testing.assert_array_equal(
            np.load(tmp_path / f"{name}.npy"), wanted[name].values.squeeze()
        )


@pytest.mark.parametrize("fault", ["unreadable", "overflowing"])
def test_frames_before_a_failing_one_are_kept_when_they_overlap(fault, tmp_path):
    frames, threads = capture([0.1 * scene()] * 9), numba.get_num_threads()

    def read(index):
        if index == 5 and fault == "unreadable":
            raise isp.IspError("cannot be read")
        return isp.Mosaic(frames[index] * (3e38 if index == 5 else 1), SENSOR)

    stream = isp.stream("video", {"raw": isp.RawFrames(9, read)}, only="image")
    with pytest.raises(isp.IspError), warnings.catch_warnings(action="ignore"):
        stream.save(tmp_path, format="npy")
    assert len(np.load(tmp_path / "image.npy")) == 5 and numba.get_num_threads() == threads


def test_video_best_is_better_than_video_and_recovers_clipped_samples():
    light = np.array([0.12, 0.12, 0.12, 0.5])
    view = scenes.leaves(96, 96) * light
    view[30:60, 30:60] *= np.linspace(1, 5, 30)[:, None, None]
    frames = capture([view] * 3)
    best, usual = (run_video(frames, pipeline=name) for name in ("video-best", "video"))
    assert best.record["used"]["restore"]["method"] == "network" and (frames == 1).any()
    scores = [scenes.psnr(r["bands"][-1].values[..., :3], view[..., :3]) for r in (best, usual)]
    assert scores[0] > scores[1] + 1
