import numpy as np
import pytest
from isp.plugins.metrics.fidelity import colour_error, gradient_error, infrared_leak, psnr, ssim
from isp.plugins.metrics.no_reference import mtf50, patch_snr
from scenes import leaves, shown, with_noise
from scipy import special

from isp import Image, IspError


def test_psnr_per_band():
    truth = leaves()[..., :3]
    scores = psnr(shown(truth + [0.1, 0.01, 0.001]), shown(truth)).values
    assert [scores[f"psnr_{band}"] for band in "RGB"] == pytest.approx([20, 40, 60], abs=0.01)
    assert scores["psnr_RGB"] == pytest.approx(-10 * np.log10(0.010101 / 3), abs=0.01)
    with pytest.raises(IspError, match="120×96 RGB but the truth is 120×9 RGB"):
        psnr(shown(truth), shown(truth[:9]))


def test_ssim_of_two_greys_is_their_luminance_term():
    score = ssim(shown(np.full((20, 20), 0.25)), shown(np.full((20, 20), 0.5))).values["ssim_Y"]
    assert score == pytest.approx((2 * 0.125 + 1e-4) / (0.3125 + 1e-4), abs=1e-3)


def test_black_is_a_hundred_from_white():
    score = colour_error(shown(np.zeros((2, 2, 3))), shown(np.ones((2, 2, 3)))).values
    assert score["delta_e00"] == pytest.approx(100, abs=0.1)


def test_a_leak_is_told_from_a_gain_error():
    truth = leaves()
    found = 1.1 * truth[..., :3] + 0.07 * truth[..., 3:]
    assert infrared_leak(Image(found), Image(truth)).values["infrared_leak"] == pytest.approx(
        0.07, abs=1e-3
    )


def test_gradient_error_of_a_ramp():
    ramp = np.tile(0.01 * np.arange(100), (10, 1))
    score = gradient_error(shown(ramp), shown(0 * ramp)).values["gradient_error"]
    assert score == pytest.approx(0.01 * (0.99 / 2) ** 0.5, rel=1e-3)


@pytest.mark.parametrize("sigma", [0.6, 1.5])
@pytest.mark.parametrize("turn", [0, 1])
def test_mtf50_of_a_gaussian_edge(sigma, turn):
    y, x = np.ogrid[-60:60, -60:60]
    edge = 0.2 + 0.5 * special.ndtr((x * np.cos(0.09) - y * np.sin(0.09)) / sigma)
    found = mtf50(Image(with_noise(np.rot90(edge, turn), 0.002))).values["mtf50"]
    assert found == pytest.approx(np.sqrt(np.log(2) / 2) / (np.pi * sigma), rel=0.03)


def test_a_picture_with_no_edge_has_no_mtf():
    assert not mtf50(Image(leaves())).values


def test_patch_snr_ignores_a_slope():
    image = Image(with_noise(np.tile(np.linspace(0.4, 0.6, 128), (128, 1)), 0.005))
    assert patch_snr(image, region=(14, 10, 100, 100)).values["patch_snr"] == pytest.approx(
        40, abs=0.2
    )
