import numpy as np
import pytest
from scipy import ndimage

import isp
from isp import Image
from isp.model import srgb
from isp.plugins.colour.defringe import defringe


def make_spot(colour, side):
    scene = np.full((48, 48, 3), 0.1, np.float32)
    scene[24 : 24 + side, 24 : 24 + side] = colour
    return scene


def test_a_picture_without_highlights_and_a_grey_one_pass_unchanged():
    values = np.random.default_rng(0).uniform(0, 0.8, (40, 40, 3))
    for image in (Image(values), Image(9 * values[..., 0])):
        assert defringe(image) is image


@pytest.mark.parametrize("shape", [(1, 1), (5, 70), (67, 33)])
def test_an_even_highlight_takes_the_chromaticity_of_a_gaussian_blur(shape):
    values = np.random.default_rng(0).uniform(3, 5, (*shape, 3))
    blurred = ndimage.gaussian_filter(values, 2, mode="nearest", radius=6, axes=(0, 1))
    expected = blurred * (values @ srgb.LUMINANCE / (blurred @ srgb.LUMINANCE))[..., None]
    np.testing.assert_allclose(defringe(Image(values)).values, expected, rtol=1e-4)
    half = defringe(Image(values), strength=0.5).values
    np.testing.assert_allclose(half, (values + expected) / 2, rtol=1e-4)


def test_a_window_loses_its_green_rim_and_its_black_specks_and_the_wall_is_unchanged():
    scene = np.tile(np.float32([0.3, 0.2, 0.1]), (40, 64, 1))
    scene[:, 32:] = 50
    scene[::2, 31], scene[1::2, 31] = (-1, 2, -1), -1
    values = defringe(Image(scene)).values
    assert values[:, 31].min() > 0.3
    assert (values[:, 31].max(1) / values[:, 31].min(1)).max() < 1.1
    np.testing.assert_array_equal(values[:, :26], scene[:, :26])


def test_a_pale_glint_turns_white_but_a_small_red_light_and_a_wide_pale_one_do_not():
    def find_ratio(colour, side):
        middle = 24 + side // 2
        red, green, _ = defringe(Image(make_spot(colour, side))).values[middle, middle]
        return green / red

    assert find_ratio((4, 3, 3.8), 3) == pytest.approx(1)
    assert find_ratio((20, 0.2, 0.2), 3) < 0.05
    assert find_ratio((4, 3, 3.8), 20) == pytest.approx(0.75)


def test_the_glints_on_the_real_car_are_white(data):
    folder = data / "rgbir_raw"
    raw = {"raw": folder / "omsiv_street_open_1280x720.raw"}
    settings = {"read.crop": [704, 352, 160, 128], "exposure.gain": 20}
    settings["colour.white_balance"] = [0.48, 1, 1.72]  # as found on the whole frame
    image = isp.run("develop", raw, sensor=folder / "omsiv.yaml", settings=settings)["image"].values
    for glint in (image[43:46, 99:103], image[67:74, 105:109]):
        assert np.ptp(glint, axis=2).mean() < 0.02


def test_values_whose_squares_overflow_stay_finite():
    assert np.isfinite(defringe(Image(make_spot((4e25, 3e25, 1e25), 5))).values).all()
