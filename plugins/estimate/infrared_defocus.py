"""Estimate the IR band's defocus from one frame, by comparing visible and IR power spectra."""

import numpy as np
import scipy

from isp import Mosaic
from isp.model.sizes import central_window

from ..numerics import fourier
from ..numerics.noise.model import get_noise_model
from ..restore.demosaic_sequential import interpolate_filters

# All of these were chosen by trial.

_RADII = np.arange(0, 7.01, 0.25)  # pixels; the defocus discs that are tried
# The allowance for noise in the high-frequency power, in standard errors. With less, blur is found
# in dim frames that have none.
_STANDARD_ERRORS = 3.0
_MAX_CROP = 1024  # pixels; the side of the central crop that is analysed


def estimate_defocus(mosaic: Mosaic) -> float:
    """The radius in pixels of the disc that makes the visible picture as soft as the infrared.

    Sharpness is measured as the ratio of fine to coarse power in the radially summed spectrum,
    after subtracting the power of the noise and of the infrared's aliasing. The scene is assumed to
    have the same ratio in both pictures. 0 means that no defocus was found.
    """
    if min(mosaic.values.shape) < 64:
        return 0.0
    crop = central_window(mosaic.values.shape, _MAX_CROP)
    phase = (mosaic.phase[0] + crop[0].start, mosaic.phase[1] + crop[1].start)
    mosaic = Mosaic(mosaic.values[crop], mosaic.sensor, phase=phase)
    unmix = mosaic.sensor.unmixing
    combine = np.stack([unmix[:3].mean(0), unmix[3]])
    deviation = np.sqrt(get_noise_model(mosaic).variance(mosaic.values))
    noise_sample = deviation * np.random.default_rng(0).standard_normal(deviation.shape, np.float32)
    measured, noise = (
        _compute_periodograms(interpolate_filters(mosaic, combine, values))
        for values in (None, noise_sample)
    )
    height, width = mosaic.values.shape
    rows, columns = np.fft.fftfreq(height), np.fft.rfftfreq(width)
    ring = np.rint(200 * np.hypot(rows[:, None], columns)).astype(int).ravel()
    visible, infrared, visible_noise, infrared_noise = (
        np.bincount(ring, power.ravel(), 200) for power in (*(measured - noise), *noise)
    )
    # Sharp infrared aliases in the colour filters, and would pass for visible detail. It counts as
    # white noise with the power that the infrared has from 0.2 to 0.25 cycles a pixel.
    finest = np.s_[40:50]
    aliasing = max(infrared[finest].sum(), 0) / max(infrared_noise[finest].sum(), 1e-30)
    visible -= aliasing * np.mean(mosaic.sensor.mixing[:3, 3] ** 2) * visible_noise
    frequencies = np.arange(200) / 200
    coarse, fine = np.s_[4:10], np.s_[18:30]  # 0.02 to 0.05 and 0.09 to 0.15 cycles a pixel
    # Noise could add detail to the visible picture or hide it in the infrared one, so each is taken
    # at the end of its error bar that implies the least blur.
    is_fine = (fine.start <= ring) & (ring < fine.stop)
    errors = _STANDARD_ERRORS * np.sqrt(4 * (noise**2).reshape(2, -1)[:, is_fine].sum(1))
    if min(visible[coarse].sum(), visible[fine].sum() - errors[0], infrared[coarse].sum()) <= 0:
        return 0.0
    visible[fine] *= 1 - errors[0] / visible[fine].sum()
    discs = np.stack([make_disc_psf(radius, 8) for radius in _RADII])
    softened = visible * np.abs(fourier.compute_otf(discs, np.zeros(1), frequencies)[:, 0]) ** 2
    sharpness = np.minimum.accumulate(softened[:, fine].sum(1) / softened[:, coarse].sum(1))
    infrared_sharpness = (infrared[fine].sum() + errors[1]) / infrared[coarse].sum()
    # Too little fine infrared detail to measure says nothing about the lens.
    return float(np.interp(-infrared_sharpness, -sharpness, _RADII, right=0.0))


def _compute_periodograms(planes: np.ndarray) -> np.ndarray:
    """The periodogram of each plane of H × W × planes, windowed so that borders add no detail."""
    height, width, _ = planes.shape
    window = np.outer(np.hanning(height), np.hanning(width)).astype(np.float32) ** 0.5
    centred = np.moveaxis(planes - planes.mean((0, 1)), 2, 0)
    return np.abs(fourier.rfft2(centred * window)) ** 2


def make_disc_psf(radius: float, half_side: int) -> np.ndarray:
    """A defocus PSF of side 2·half_side + 1. Its rim is soft, so a small error does not ring."""
    distance = np.hypot(*np.ogrid[-half_side : half_side + 1, -half_side : half_side + 1])
    kernel = scipy.ndimage.gaussian_filter(np.clip(radius + 0.5 - distance, 0, 1), 0.15 * radius)
    return kernel / kernel.sum()
