"""Frames that differ in noise and in sharpness must not interleave as hatching."""

import numpy as np
import pytest
from scipy import ndimage

import isp
from isp.plugins.burst import robustness
from isp.plugins.registration.warping import warp

WELL = 10_000


def make_texture(side=112):
    noise = np.random.default_rng(0).normal(size=(side, side))
    return np.exp(sum(s * ndimage.gaussian_filter(noise, s) for s in (1.5, 6))).astype(np.float32)


def merge_grey_bracket(scene, blur):
    """The bands of a Bayer bracket whose long frame is shifted, and smeared over `blur` pixels."""
    noise = {"full_well": WELL, "read_noise": 2}
    sensor = isp.load_sensor({"version": 1, "name": "b", "cfa": ["RG", "GB"], "noise": noise})
    rng, frames = np.random.default_rng(1), []
    for exposure, shift, length in ((1 / 16, 0, 1), (1, 0, 1), (16, 3, blur)):
        light = ndimage.uniform_filter1d(scene, length)[8:-8, 8 + shift : shift - 8]
        electrons = rng.poisson(light * exposure * WELL) + rng.normal(0, 2, light.shape)
        frames.append(isp.Mosaic(np.minimum(electrons / WELL, 1), sensor, exposure_time=exposure))
    return isp.run("burst", {"raw": frames}, only="bands")["bands"].values[8:-8, 8:-8]


def measure_false_colour(bands):
    return float(np.sqrt(np.mean((bands / bands.mean(2, keepdims=True) - 1) ** 2)))


def test_the_shorter_frames_noise_stays_out_of_the_shadows():
    scene = 0.02 * make_texture()
    scene[:, 56:] = 0.001
    shadow = merge_grey_bracket(scene, 1)[:, 56:]
    assert shadow.std() / 0.001 < 0.025  # a third of the long frame's noise, at 160 electrons


def test_a_smeared_long_frame_adds_little_false_colour():
    scene = 0.01 * make_texture()
    sharp, smeared = (measure_false_colour(merge_grey_bracket(scene, blur)) for blur in (1, 5))
    assert smeared < 1.25 * sharp  # 1.4 times, if the blur is ignored


@pytest.mark.parametrize("shift", [0, 0.5])
@pytest.mark.parametrize("blur", [(0, 0), (1.2, 0), (0.8, 0.8)])
def test_the_blur_s_error_is_found_under_noise_and_warping_is_no_blur(blur, shift):
    def halve(plane):
        return plane.reshape(128, 2, 128, 2).mean((1, 3))

    sharp = ndimage.gaussian_filter(make_texture(256), 3)
    blurred, flow = ndimage.gaussian_filter(sharp, blur), np.full((2, 256, 256), shift, np.float32)
    frame = warp(ndimage.shift(blurred, shift, mode="nearest")[None], flow)[0]
    noisy = halve(sharp) + np.random.default_rng(2).normal(0, 0.01, (128, 128))
    inside = np.pad(np.ones((120, 120)), 4)
    error = robustness.estimate_blur_error(halve(frame), noisy, flow[:, ::2, ::2], inside)
    found = np.sqrt(np.mean(error * inside) / robustness._BLUR_FACTOR)
    true = np.sqrt(np.mean(halve(blurred - sharp) ** 2 * inside))
    assert found == pytest.approx(true, rel=0.15, abs=3e-4)


@pytest.mark.filterwarnings("ignore::isp.IspWarning")
@pytest.mark.parametrize(("shape", "level"), [((2, 2), 0.01), ((6, 40), 0), ((32, 32), 1)])
def test_tiny_black_and_clipped_brackets_stay_finite(shape, level):
    sensor, rng = isp.load_sensor("bayer"), np.random.default_rng(0)
    frames = [
        isp.Mosaic(
            np.minimum(rng.poisson(level * t * WELL, shape) / WELL, 1), sensor, exposure_time=t
        )
        for t in (0.25, 1, 4)
    ]
    assert np.isfinite(isp.run("burst", {"raw": frames})["image"].values).all()
