import functools
import warnings

import numpy as np
import pytest
import scenes
from scenes import leaves, psnr
from scipy import ndimage

import isp
from isp.model import srgb
from isp.plugins.numerics.filters.pyramid import (
    build_gaussian_pyramid,
    compute_laplacian_level,
    compute_laplacian_variance,
)

SCENE = leaves(160, 160)
CAMERA = scenes.sensor("4x4", scenes.gaussians(0.5, 0.5, 0.5, 1.2))
DIM = 0.002


def capture(scene, dim=DIM, infrared=DIM / 5):
    return scenes.capture(scene * [dim, dim, dim, infrared], CAMERA)


def run(infrared=None, dim=DIM, pipeline="dark-flash", **settings):
    frames = {"raw": capture(SCENE, dim, dim / 5)}
    if infrared is not None:
        frames["flash"] = capture(np.dstack([SCENE[..., :3], infrared]), dim, 0.5)
    settings = {key.replace("__", "."): value for key, value in settings.items()}
    return isp.run(pipeline, frames, settings=settings, only="bands")


def score(result, where=np.s_[:], dim=DIM):
    found = srgb.encode((result["bands"].values[..., :3] / dim).clip(0, 1))
    return psnr(found[where], srgb.encode(SCENE[..., :3])[where])


@functools.cache
def developed(dim=DIM):
    """The control is the classical `develop`, so the bounds do not move with the weights."""
    return run(dim=dim, pipeline="develop", restore__stage="restore")


# The gains over `develop` measure 1.09 and 0.53 dB on this small scene. The bounds lie just below:
# `benchmarks/flash.py` gives the gain on photographs.
@pytest.mark.parametrize(("dim", "gain"), [(DIM, 0.9), (0.02, 0.5), (0.3, 0.0)])
def test_the_flash_helps_most_in_the_dark_and_none_is_no_worse_than_develop(dim, gain):
    with warnings.catch_warnings():
        warnings.simplefilter("error", isp.IspWarning)
        flashed = run(SCENE[..., 3], dim)
    control = score(developed(dim), dim=dim)
    assert score(flashed, dim=dim) > control + gain
    assert score(run(dim=dim), dim=dim) > control - 0.1
    assert score(flashed, dim=dim) > score(run(dim=dim, pipeline="develop"), dim=dim) - 0.1
    assert flashed.record["used"]["denoise"]["flash_trust"] > 0.99


def test_a_wrong_flash_is_named_and_does_no_harm():
    with pytest.warns(isp.IspWarning, match="flash frame does not match"):
        result = run(SCENE[::-1, :, 3].T)
    assert result.record["used"]["denoise"]["flash_trust"] < 0.05
    assert score(result) > score(developed()) - 0.1


def test_movement_between_the_frames_is_measured_and_undone():
    result = run(ndimage.shift(SCENE[..., 3], (2.5, -4), order=1, mode="nearest"))
    np.testing.assert_allclose(result.record["used"]["guide"]["flash_shift"], (2.5, -4), atol=0.5)
    assert score(result) > score(run(SCENE[..., 3])) - 0.5


def test_the_network_gains_from_the_flash_too():
    assert score(run(SCENE[..., 3])) > score(run(SCENE[..., 3], denoise__network=0)) + 0.03


@pytest.mark.parametrize(
    ("place", "light"),
    [(np.s_[60:76, 20:140], 0.15), (np.s_[76:84, 76:84], 50)],
    ids=["shadow", "glint"],
)
def test_what_the_flash_alone_shows_is_not_copied(place, light):
    infrared = SCENE[..., 3].copy()
    infrared[place] *= light
    around = tuple(slice(span.start - 8, span.stop + 8) for span in place)
    assert score(run(infrared), around) > score(developed(), around) - 0.3


def test_a_flat_field_has_no_stripes_and_fewer_blotches():
    flat = np.full((128, 128, 4), 0.3)
    frames = {"raw": capture(flat), "flash": capture(flat, infrared=0.5)}
    found = isp.run("dark-flash", frames, only="bands")["bands"].values[..., :3] / (0.3 * DIM)
    # It measures 0.011, where `develop` leaves 0.048.
    assert (found - ndimage.gaussian_filter(found, (2, 2, 0))).std() < 0.012
    alone = isp.run("develop", {"raw": frames["raw"]}, only="bands")["bands"].values[..., :3]
    assert found.std((0, 1)).mean() < (alone / (0.3 * DIM)).std((0, 1)).mean() / 2


def test_the_published_method_and_its_shadows_run_on_raw_frames():
    infrared = SCENE[..., 3].copy()
    infrared[60:76, 20:140] *= 0.1
    plain, masked = (
        run(infrared, 0.02, denoise__stage="scale_map", **more)
        for more in ({}, {"shadow__stage": "detect_shadows"})
    )
    changed = np.abs(plain["bands"].values - masked["bands"].values).mean(2)
    assert changed[60:76, 20:140].mean() > 2 * changed.mean()
    assert score(masked, dim=0.02) > score(developed(0.02), dim=0.02) - 1


def test_the_noise_of_each_pyramid_level_is_as_stated():
    levels = build_gaussian_pyramid(np.random.default_rng(0).normal(0, 1, (601, 750)))
    variances = build_gaussian_pyramid(np.ones((601, 750)))
    for level in range(5):
        stated = compute_laplacian_variance(variances, level).mean()
        # One factor serves all sizes from level 2 on. It is 17% low at level 2 of this odd size,
        # and within 7% at the other levels.
        tolerance = 0.2 if level == 2 else 0.1
        assert compute_laplacian_level(levels, level).var() == pytest.approx(stated, rel=tolerance)


def test_fusing_in_tiles_loses_little(monkeypatch):
    whole = score(run(SCENE[..., 3]))
    monkeypatch.setattr("isp.plugins.denoise.dark_flash._TILE", 64)
    monkeypatch.setattr("isp.plugins.denoise.dark_flash._OVERLAP", 24)
    assert 0 < abs(score(run(SCENE[..., 3])) - whole) < 0.3
