import numpy as np
import pytest
import scenes
from isp.plugins.colour import fitting
from isp.plugins.colour.exposure import auto_exposure
from isp.plugins.colour.to_srgb import to_srgb

import isp
from isp import Image


def test_a_sensor_that_sees_like_the_eye_gets_an_exact_matrix():
    colour = fitting.colour_science()
    eye = colour.MSDS_CMFS["CIE 1931 2 Degree Standard Observer"][fitting.VISIBLE]
    standard = np.array(
        [[3.2406, -1.5372, -0.4986], [-0.9689, 1.8758, 0.0415], [0.0557, -0.204, 1.057]]
    )
    expected = standard * [0.9505, 1, 1.089]
    per_photon, gains = eye / fitting.VISIBLE[:, None], 1 / np.array([0.9505, 1, 1.089])
    found = fitting.matrix_from_responses(per_photon, gains)
    np.testing.assert_allclose(found, expected, atol=3e-3)
    np.testing.assert_allclose(fitting.matrix_from_xyz(np.eye(3)), expected, atol=3e-3)


def test_the_light_is_found_although_most_of_the_view_is_grass():
    scene = scenes.leaves(120, 160)[..., :3]
    scene[50:] = [0.1, 0.3, 0.05]
    balanced = to_srgb(Image(scene * [0.5, 1, 0.7], sensor=scenes.sensor("bayer")))
    assert balanced.sensor.white_balance == pytest.approx((2, 1, 1 / 0.7), rel=0.12)


@pytest.mark.parametrize(
    ("origin", "gains", "kept"),
    [
        ("metadata", (1.5, 1, 0.7), True),
        ("metadata", (1.4, 1, 1.4), False),
        ("profile", (2, 1, 2), True),
    ],
)
def test_only_a_cameras_magenta_balance_is_overruled(origin, gains, kept):
    sensor = scenes.sensor("bayer").updated(origin, white_balance=gains)
    result = to_srgb(Image(scenes.leaves()[..., :3], sensor=sensor))
    assert (result.sensor.white_balance == gains) == kept


def test_exposure_does_not_depend_on_the_frames_brightness():
    scene = scenes.leaves()[..., :3]
    dark, bright = (auto_exposure(Image(scene * k)).values for k in (1e-3, 50))
    np.testing.assert_allclose(dark, bright, rtol=1e-4)
    assert 0.12 < np.median(dark) < 0.2


@pytest.mark.parametrize("pipeline", ["develop", "preview"])
def test_a_blown_sky_is_not_pink(pipeline):
    sensor = scenes.sensor("bayer", colour={"white_balance": [2, 1, 1.6]})
    scene = scenes.leaves()[..., :3]
    scene[:40] = 8
    mosaic = scenes.capture(scene / [2, 1, 1.6], sensor)
    sky = isp.run(pipeline, {"raw": mosaic})["image"].values[:30]
    assert np.ptp(sky, axis=2).max() < 0.02 and sky.min() > 0.65


def test_srgb_is_not_converted_twice():
    matrix = [[1.6, -0.4, -0.2], [-0.3, 1.5, -0.2], [0, -0.6, 1.6]]
    sensor = scenes.sensor("bayer", colour={"white_balance": [2, 1, 1.6], "matrix": matrix})
    once = to_srgb(Image(scenes.leaves()[..., :3], sensor=sensor))
    with pytest.warns(isp.IspWarning, match="sRGB already"):
        np.testing.assert_array_equal(to_srgb(once).values, once.values)
    warmer = to_srgb(once, white_balance=(2, 1, 1))
    np.testing.assert_allclose(warmer.values, once.values * [2, 1, 1])


@pytest.mark.filterwarnings("error")
def test_a_plain_picture_is_still_balanced():
    picture = isp.get_stage("read_image")(isp.Source(scenes.leaves()[..., :3] * [0.5, 1, 1]))
    red, green, _ = to_srgb(picture).values.mean((0, 1))
    assert red == pytest.approx(green, rel=0.15)
