from dataclasses import replace

import numpy as np
import pytest
from scenes import CROSSTALK, capture, leaves, psnr, sensor
from scipy import ndimage

import isp
from isp.plugins.estimate.infrared_defocus import estimate_defocus, make_disc_psf
from isp.plugins.estimate.sensor_profile import estimate_profile
from isp.plugins.restore.demosaic_hqs import restore


@pytest.mark.parametrize("tile", ["2x2", "4x4"])
@pytest.mark.parametrize("scale", [0.5, 1.2])
def test_the_leak_follows_the_light(tile, scale):
    rows = {
        name: [*row[:3], row[3] * (scale if name != "I" else 1)] for name, row in CROSSTALK.items()
    }
    scene = leaves(160, 200) / 3
    scene[100:, 120:] *= [0.05, 0.08, 0.04, 1.8]  # foliage
    mosaic = capture(scene, sensor(tile, crosstalk=rows))
    found = estimate_profile(replace(mosaic, sensor=sensor(tile, crosstalk=None))).sensor
    assert found.origins["crosstalk"] == "estimated"
    # One frame gives only an upper bound, and the posterior mean lies below it, the further the
    # larger the leak. Measured: 0.90 to 0.96 of the weak leaks, and 0.76 to 0.83 of the strong.
    share = found.mixing[:3, 3] / mosaic.sensor.mixing[:3, 3]
    assert (0.85 if scale < 1 else 0.75) < share.min() <= share.max() < 1


@pytest.mark.parametrize("tile", ["2x2", "4x4"])
@pytest.mark.parametrize("radius", [0, 2.5, 4])
def test_defocus_is_measured_and_undone(tile, radius):
    truth = leaves(192, 256) / 2
    kernels = np.array([make_disc_psf(r, 7) for r in (0, 0, 0, radius)])
    blind = replace(capture(truth, sensor(tile, kernels)), sensor=sensor(tile))
    assert estimate_defocus(blind) == pytest.approx(radius, abs=0.9)
    gain = psnr(restore(estimate_profile(blind)), truth) - psnr(restore(blind), truth)
    assert gain >= (0.7 if radius else 0)


def test_noise_in_a_dim_frame_is_not_taken_for_defocus():
    dim = ndimage.gaussian_filter(leaves(128, 128), (0.7, 0.7, 0)) / 500
    assert max(estimate_defocus(capture(dim, sensor("4x4"), seed)) for seed in range(12)) < 1


@pytest.mark.parametrize("tile", ["2x2", "4x4"])
@pytest.mark.parametrize("visible", [0.1, 0.03])
def test_the_aliasing_of_strong_sharp_infrared_is_not_taken_for_defocus(tile, visible):
    frame = capture(leaves(192, 256) * [visible, visible, visible, 0.5], sensor(tile))
    assert estimate_defocus(frame) < 1


def test_what_the_profile_states_is_kept():
    mosaic = capture(leaves(), isp.load_sensor("rgbir-2x2"))
    assert estimate_profile(mosaic).sensor is mosaic.sensor
