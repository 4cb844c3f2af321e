"""A bright subject on a dark ground keeps its colours: `darken` and `keep_colour`."""

import numpy as np
import pytest

import isp
from isp import Image
from isp.model import srgb
from isp.plugins.tone.exposure import auto_exposure
from isp.plugins.tone.global_tone_mapping import tone_curve
from isp.plugins.tone.local_tone_mapping import tone_map

ORANGE = np.float32([1, 0.3, 0.03])
tones = pytest.mark.parametrize("tone", [tone_curve, tone_map])


def stops_darker(scene, most=2):
    plain, darker = (auto_exposure(Image(scene), darken=n).values.max() for n in (0, most))
    return np.log2(plain / darker)


def on_ground(level, place=np.s_[25:75, 25:75]):
    scene = np.full((100, 100, 3), 0.01)
    scene[place] = level
    return scene


def compute_saturation(linear):
    return 1 - linear.min(-1) / linear.max(-1)


@pytest.mark.parametrize("subject", [0.3, 0.25 * ORANGE], ids=["white", "orange"])
def test_a_bright_subject_is_exposed_within_the_display_s_range(subject):
    scene = Image(on_ground(subject))
    assert auto_exposure(scene).values.max() > 1.5
    assert 0.6 < auto_exposure(scene, darken=2).values.max() < 1


def test_a_small_lamp_and_a_scene_that_fits_darken_little_or_nothing():
    assert stops_darker(on_ground(100, np.s_[48:52, 48:52])) < 0.1
    assert stops_darker(on_ground(0.02)) == 0


def test_the_darkening_has_no_jump_and_keeps_to_its_limit():
    stops = [stops_darker(on_ground(level), 1.5) for level in np.geomspace(0.01, 10, 100)]
    assert stops[0] == 0 and max(stops) == pytest.approx(1.5, abs=1e-5)
    assert np.abs(np.diff(stops)).max() < 0.1  # the subject rises by 0.1 stops at each step


@tones
def test_a_colour_too_bright_for_the_display_is_darkened_and_not_bleached(tone):
    scene = Image(np.tile(2 * ORANGE, (8, 8, 1)))
    bleached, kept = (srgb.decode(tone(scene, keep_colour=n).values[4, 4]) for n in (0, 1))
    assert compute_saturation(bleached) < 0.3
    np.testing.assert_allclose(kept, ORANGE, atol=2e-3)


@tones
@pytest.mark.parametrize("colour", [0.9 * ORANGE, [1.2, 0.9, 1.1], 50 * ORANGE])
def test_colours_that_fit_pale_tints_and_lights_are_not_darkened(tone, colour):
    scene = Image(np.tile(np.float32(colour), (8, 8, 1)))
    np.testing.assert_array_equal(tone(scene, keep_colour=1).values, tone(scene).values)


def test_a_kept_colour_still_gets_lighter_with_the_light():
    ramp = Image(np.geomspace(0.1, 60, 400)[None, :, None] * ORANGE)
    shown = srgb.decode(tone_curve(ramp, keep_colour=0.7).values)[0] @ srgb.LUMINANCE
    assert np.diff(shown).min() >= 0 and np.diff(shown).max() < 0.02


# `preview` has no `keep_colour`, so its yellow, the brightest colour, pales a little.
@pytest.mark.parametrize(("pipeline", "least_yellow"), [("develop", 0.8), ("preview", 0.6)])
def test_the_canon_chart_s_orange_stays_orange(data, pipeline, least_yellow):
    raw = {"raw": data / "camera_raw/canon_550d_colorchart.dng"}
    image = isp.run(pipeline, raw, settings={"read.crop": [560, 540, 860, 500]})["image"].values
    orange, yellow = (
        srgb.decode(image[y : y + 40, x : x + 40]) for y, x in ((165, 130), (260, 455))
    )
    # The chart's own sRGB values have saturations of 0.96 and 0.98.
    assert compute_saturation(orange.mean((0, 1))) > 0.85
    assert compute_saturation(yellow.mean((0, 1))) > least_yellow
