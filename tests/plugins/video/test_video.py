"""The `video` pipeline on clips whose motion, light and truth are known."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from clips import BARE, KNOWN, SENSOR, capture, measure_jumps, run_video, scene, shift

import isp
from isp import Image, Mosaic
from isp.model import srgb
from isp.plugins.numerics.compiler.buffers import pooled_empty
from isp.plugins.video.metering import Metering
from isp.plugins.video.render import render_stream
from isp.plugins.video.temporal_denoising import denoise_temporal

pytestmark = pytest.mark.filterwarnings("error::isp.IspWarning", "ignore:.*the IR leak is a guess")


@pytest.mark.parametrize("step", [(0.4, -1.3), (-9.0, 13.6)])
def test_motion_is_found_to_a_fraction_of_a_pixel(step):
    mosaic, state = Mosaic(np.zeros((128, 128)), SENSOR), None
    for view in (scene(), shift(scene(), *step)):
        _, motion, state = denoise_temporal(Image(view), mosaic, state=state)
    np.testing.assert_allclose(np.median(-2 * motion.flow[2:-2, 2:-2], (0, 1)), step, atol=0.15)


def test_a_still_scene_is_averaged_as_the_closed_form_says():
    rng, mosaic, state = np.random.default_rng(0), Mosaic(np.zeros((128, 128)), SENSOR), None
    frames = 0.05 * scene() + rng.normal(0, 2e-4, (6, 128, 128, 4))
    for frame in frames:
        image, _, state = denoise_temporal(Image(frame), mosaic, state=state)
    assert np.std(image.values - frames.mean(0)) < 0.15 * 2e-4


FILTER_SCRIPT = """
import sys, numpy as np, isp
from isp.plugins.video.temporal_denoising import denoise_temporal

rng, state = np.random.default_rng(0), None
mosaic = isp.Mosaic(np.zeros((96, 128)), isp.load_sensor("rgbir-4x4"))
for frame in rng.uniform(0, 0.02, (96, 128, 4)) + rng.normal(0, 2e-3, (4, 96, 128, 4)):
    image, _, state = denoise_temporal(isp.Image(frame), mosaic, state=state)
np.save(sys.argv[1], image.values)
"""


def test_the_process_that_compiles_the_filter_gives_the_same_bits_as_later_ones(tmp_path):
    environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "kernels")}
    for name in ("compiling.npy", "cached.npy"):
        command = [sys.executable, "-c", FILTER_SCRIPT, tmp_path / name]
        subprocess.run(command, env=environment, check=True)
    assert np.array_equal(np.load(tmp_path / "compiling.npy"), np.load(tmp_path / "cached.npy"))


def test_a_shaken_clip_is_denoised_and_an_untrackable_object_leaves_no_ghost():
    views = [0.03 * shift(scene(), 0.6 * t, -1.1 * t) for t in range(8)]
    for t, view in enumerate(views):
        view[20:44, 10 + 70 * (t % 2) : 34 + 70 * (t % 2)] = (0.03, 0.004, 0.004, 0.002)
    frames = capture(views)
    errors = [(run_video(f)["bands"][-1].values - views[-1]) ** 2 for f in (frames, frames[-1:])]
    assert errors[0][60:-8, 8:-12].mean() < errors[1][60:-8, 8:-12].mean() / 2
    for place in (np.s_[20:44, 10:34], np.s_[20:44, 80:104]):  # where it was, and where it is
        assert errors[0][place].mean() < 1.05 * errors[1][place].mean()


def test_no_frame_depends_on_a_later_one_nor_on_one_before_a_cut():
    frames = capture([0.1 * scene()] * 4 + [0.06 * scene()[::-1, ::-1]] * 3)
    whole = run_video(frames)
    assert whole.record["used"]["survey"]["last_cuts"] == [4]
    for name in ("image", "bands"):
        np.testing.assert_array_equal(whole[name].values[:3], run_video(frames[:3])[name].values)
        np.testing.assert_allclose(
            whole[name].values[4:], run_video(frames[4:])[name].values, atol=1e-6
        )


def test_a_fast_pan_is_no_cut():
    frames = capture([0.1 * np.roll(scene(), 14 * t, 1) for t in range(4)])
    assert run_video(frames).record["used"]["survey"]["last_cuts"] == []


@pytest.mark.parametrize("sensor", [KNOWN, BARE], ids=["known", "bare"])
def test_a_still_scene_flickers_by_less_than_a_level(sensor):
    assert measure_jumps(run_video(capture([0.02 * scene()] * 26), sensor))[2:].max() < 1


def test_a_changing_light_and_a_stated_exposure_are_compensated_at_once():
    ramp = np.r_[np.geomspace(1, 0.5, 12), [0.5] * 36]
    result = run_video(
        capture([0.2 * level * scene()[:64, :64] for level in ramp]), meter__frames=8
    )
    means = result["image"].values.mean((1, 2, 3))
    assert measure_jumps(result).max() < 1 and means[-1] == pytest.approx(means[0], abs=0.01)
    times = [0.01] * 4 + [0.02] * 4
    frames = capture([10 * time * scene() for time in times])
    assert measure_jumps(run_video(frames, read__exposures=times)).max() < 1


def test_dusk_fades_to_monochrome_without_a_jump():
    visible = np.r_[np.geomspace(1, 0.003, 30), [0] * 40]
    frames = capture([0.1 * scene()[:64, :64] * (v, v, v, 1) for v in visible])
    with pytest.warns(isp.IspWarning, match="faded to monochrome"):
        result = run_video(frames, meter__frames=8)
    colourful = np.ptp(result["image"].values, axis=3).mean((1, 2))
    assert colourful[0] > 0.05 and colourful[-1] < 0.004 and measure_jumps(result).max() < 15
    assert result.record["used"]["meter"]["monochrome_share"] > 0.99


def test_the_fused_pass_equals_the_stills_stages():
    rng, balance, matrix = np.random.default_rng(0), (1.5, 1, 2), np.eye(3) * 1.3 - 0.1
    bands = Image(rng.normal(0.2, 0.25, (9, 531, 4)), blown=rng.random((9, 531)) ** 8)
    picture = isp.get_stage("to_srgb")(bands, white_balance=balance, matrix=matrix.tolist())
    white = float(np.percentile(picture.values @ srgb.LUMINANCE, 99.9))
    picture = isp.get_stage("adjust_contrast")(isp.get_stage("set_black_point")(picture))
    picture = isp.get_stage("tone_curve")(isp.get_stage("adjust_saturation")(picture, amount=1.4))
    metering = Metering(np.array(balance), matrix, np.zeros(4), white, 1.4)
    np.testing.assert_allclose(render_stream(bands, metering).values, picture.values, atol=1e-3)


@pytest.mark.parametrize("cfa", [["RG", "GB"], ["W"]], ids=["Bayer", "monochrome"])
def test_video_runs_with_other_sensors_sizes_and_restore_stages(cfa):
    frames, sensor = np.stack([scene()[:45, :38, 1]] * 3), BARE | {"cfa": cfa}
    for changes in ({}, {"restore__stage": "restore_direct"}, {"meter__mode": "monochrome"}):
        picture = run_video(frames, sensor, **changes)["image"][-1].values
        assert np.corrcoef(picture[..., 1].ravel(), frames[0].ravel())[0, 1] > 0.9


@pytest.mark.parametrize("level", [0, 1, -0.01])
def test_blank_frames_stay_finite(level):
    for sensor in (KNOWN, BARE):
        assert np.isfinite(
            run_video(np.full((3, 20, 24), level, "f4"), sensor)["image"].values
        ).all()


def test_compare_scores_clips_and_an_external_result(cli, write, tmp_path):
    views = np.array([0.03 * scene()[:64, :64]] * 5, np.float32)
    for name, array in (("raw", capture(views)), ("truth", views)):
        np.save(tmp_path / f"{name}.npy", array)
    np.save(
        tmp_path / "theirs.npy", views * np.array([1, 1.1, 1, 1.1, 1], "f4")[:, None, None, None]
    )
    study = ["compare", "video", "--input", f"raw={tmp_path}/raw.npy", "--out", tmp_path / "ab"]
    study += ["--sensor", write("s.yaml", json.dumps(KNOWN)), "--truth", tmp_path / "truth.npy"]

    def differences(*variants):
        assert not cli(*study, *variants)[0]
        summary = json.loads((tmp_path / "ab/metrics.json").read_text())["summary"]
        return {
            name: line["B"]["difference"]
            for name, line in summary.items()
            if line.get("B") and "difference" in line["B"]
        }

    found = differences("--a", "denoise.frames=1", "--b", "denoise.frames=12")
    assert found["psnr_RGB"] > 1 and found["temporal_noise"] < -1 and "flicker" in found
    found = differences("--a", "denoise.frames=12", "--b", f"result={tmp_path}/theirs.npy")
    assert found["flicker"] > 3


def test_flicker_is_the_jump_of_the_whole_picture_and_not_of_a_moving_thing():
    frames = np.full((3, 64, 64, 3), 0.5, np.float32)
    frames[1, ..., 2] += 4 / 255
    frames[2, :20, :20] = 1
    clip = isp.Clip.of(Image(frame, encoding="display") for frame in frames)
    assert isp.run("metrics-video", {"image": clip})["flicker"].values["flicker"] == pytest.approx(
        4, 1e-3
    )


def test_memory_is_recycled_only_once_no_view_of_it_is_left():
    first = pooled_empty((512, 513))
    address, view = first.ctypes.data, first[3:].T
    del first
    assert (second := pooled_empty((512, 513))).ctypes.data != address
    del view
    assert pooled_empty((512, 513)).ctypes.data == address != second.ctypes.data


def capture_alternating(count, dim=0.001):
    """Ambient frames and lit ones by turns, in a pan; the first is lit."""
    views = [shift(scene(), 0.3 * t, 0.8 * t) for t in range(count)]
    lights = [(dim, dim, dim, 0.002 + 0.05 * (t % 2 == 0)) for t in range(count)]
    return views, capture([view * light for view, light in zip(views, lights, strict=True)])


def test_an_alternating_flash_guides_the_colours_and_gives_its_own_infrared():
    views, frames = capture_alternating(9)
    result, inner = run_video(frames, pipeline="video-flash"), np.s_[12:-12, 12:-12]
    assert len(result["bands"]) == 4 and result["bands"].frame_rate == 15
    errors = [
        np.mean((made["bands"][-1].values - 0.001 * views[7])[inner][..., :3] ** 2)
        for made in (result, run_video(frames[1::2]))
    ]
    assert errors[0] < 0.8 * errors[1]
    found, wanted = result["infrared"][-1].values[inner][..., 0], 0.05 * views[8][inner][..., 3]
    assert found.mean() == pytest.approx(wanted.mean(), rel=0.01)  # with the ambient, 4% more
    assert np.std(found - wanted) < 0.08 * wanted.mean()


def test_lit_frames_are_recognised_and_the_wrong_pipeline_gets_a_warning():
    frames = np.delete(capture_alternating(10)[1], 4, 0)  # a lit frame is lost
    mosaics = isp.RawFrames.of(
        Mosaic(frame, SENSOR, exposure_time=1 + n / 1e6) for n, frame in enumerate(frames)
    )
    pairs = zip(*isp.get_stage("pair_flash_frames")(mosaics), strict=True)
    with pytest.warns(isp.IspWarning, match="no frame is lit"):
        list(isp.get_stage("pair_flash_frames")(isp.RawFrames.of([mosaics[1]] * 5)).lit)
    numbers = [[round((m.exposure_time - 1) * 1e6) for m in pair] for pair in pairs]
    assert numbers == [[1, 2], [4, 5], [6, 7]]
    with pytest.warns(isp.IspWarning, match="run `video-flash`"):
        run_video(capture_alternating(8)[1], meter__mode="colour")
