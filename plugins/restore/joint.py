"""Restoration under robust priors: Algorithm 1 of Tang et al. 2015."""

import numpy as np
from numba import prange

from isp import Count, Fraction, Image, Mosaic, Positive, stage, track

from ..numerics.bands import add_to, mixed
from ..numerics.bilateral import bilateral
from ..numerics.jit import helper, kernel, row_index
from ..numerics.mosaic_noise import noise_model, with_noise
from .direct import direct_inverse, gradient_weight
from .formation import Inverse
from .patches import Patch, in_patches
from .saturation import inpaint_saturation
from .shared_steps import restored_image, typical_level, unless_demosaiced

# The L1 weight is this many noise variances per unit of mean level.
_SPARSITY = 2.5
# The bilateral filter's range (β), in deviations of the noise.
_RANGE = 3.0


@stage
@unless_demosaiced
def restore_joint(
    mosaic: Mosaic,
    *,
    smoothness: Positive = 1.0,
    bilateral_weight: Fraction = 0.1,
    bilateral_radius: Positive = 5.0,
    passes: Count = 10,
) -> Image:
    """Demosaic, separate and deblur with L1 and bilateral priors (Tang et al. 2015, Algorithm 1).

    `smoothness` multiplies the L1 gradient weight (w1), which is set from the noise.
    `bilateral_weight` is the bilateral term's share of a step (σ·τ·w2), and `bilateral_radius` its
    spatial deviation in pixels (α). Clipped samples are inpainted, then held above their ceiling.
    """
    mosaic = with_noise(mosaic)
    if (mosaic.values[mosaic.clipped] <= mosaic.ceiling[mosaic.clipped]).all():
        mosaic = inpaint_saturation(mosaic)
    level, quadratic = typical_level(mosaic), gradient_weight(mosaic)
    variance = float(noise_model(mosaic).variance(level))
    sparsity = smoothness * _SPARSITY * max(variance / level, 2e-5 * level)
    tolerance, step = _RANGE * np.sqrt(variance), min(1 / quadratic, 200.0)
    # Both dual variables are kept multiplied by the step and their weight, as they enter step 10.
    limit, gradient_step = np.float32(step * sparsity), np.float32((1 - bilateral_weight) / 8)

    def solve(patch: Patch) -> np.ndarray:
        samples = patch.samples
        bands, residual = direct_inverse(patch.formation, quadratic).with_residual(samples)
        bands = bilateral(bands, bilateral_radius, tolerance / 2)
        data_step = Inverse(patch.formation, step)
        slopes, detail = np.zeros((2, *bands.shape), np.float32), np.zeros_like(bands)
        ahead, target = bands.copy(), np.empty_like(bands)
        for _ in track(range(passes)):
            samples = patch.consistent_samples(samples - residual)
            _ascend(slopes, ahead, gradient_step, limit)
            if bilateral_weight:
                add_to(detail, ahead)
                add_to(detail, bilateral(detail, bilateral_radius, tolerance), -1)
            _descend(bands, slopes, detail, np.float32(bilateral_weight), target)
            last = bands
            bands, residual = data_step.with_residual(samples, target)
            mixed(np.kron([2, -1], np.eye(len(bands))), bands, last, out=ahead)  # step 12
        return bands

    return restored_image(mosaic, *in_patches(mosaic, solve))


@helper
def _ascend_row(dual: np.ndarray, a: np.ndarray, b: np.ndarray, step: float, limit: float) -> None:
    for x in range(len(dual)):
        dual[x] = min(max(dual[x] + step * (a[x] - b[x]), -limit), limit)


@kernel
def _ascend(slopes: np.ndarray, ahead: np.ndarray, step: float, limit: float) -> None:
    """Steps 7 and 8. The first row and column, in the margin, have no slope."""
    for y in prange(1, ahead.shape[1]):
        for band in range(len(ahead)):
            row = ahead[band, y]
            _ascend_row(slopes[0, band, y, 1:], row[1:], row, step, limit)
            _ascend_row(slopes[1, band, y], row, ahead[band, y - 1], step, limit)


@kernel
def _descend(
    bands: np.ndarray, slopes: np.ndarray, detail: np.ndarray, weight: float, out: np.ndarray
) -> None:
    """Step 10."""
    _, height, width = bands.shape
    for y in prange(height):
        for band in range(len(bands)):
            across, down = slopes[0, band, y], slopes[1, band, y]
            under, right = slopes[1, band, (row_index(y) + 1) % height], across[1:]
            row, source, fine = out[band, y], bands[band, y], detail[band, y]
            for x in range(width):
                row[x] = source[x] - across[x] - down[x] + under[x] - weight * fine[x]
            for x in range(width - 1):
                row[x] += right[x]
