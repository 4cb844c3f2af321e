"""Guided denoising at video rates: the guided filter, with a Wiener gain on what it leaves."""

from dataclasses import replace

import numpy as np
from numba import prange

from isp import Image, IspError, Mosaic, Positive, stage
from isp.model.sizes import check_same_size

from ..numerics.compiler.buffers import as_read_only, pooled_empty
from ..numerics.compiler.jit import helper, kernel, row_index
from ..numerics.elementwise import round_up
from ..numerics.noise.model import compute_typical_variance
from ..numerics.perceptual import Denoised
from ..numerics.simd.vectors import LANES, load, store
from .cell_grid import (
    BANDS,
    CELL,
    MARGIN,
    blur_cells,
    clip_at_zero,
    compute_cell_moments,
    interpolate_cells,
)

# All were chosen by trial, on photographs that the docs' figures do not use.
_RESTORED_NOISE = 0.5  # a restored pixel's noise variance, over that of a sample of the mosaic
_SAMPLES = 8.0  # the independent samples of that noise in a window
# The prior of the slope a has this mean and this variance, in units of (band's mean / guide's).
_PRIOR_SLOPE, _PRIOR_VARIANCE = 0.95, 0.1


@stage
def denoise_by_guided_filter(
    image: Image,
    guide: Image,
    mosaic: Mosaic,
    *,
    strength: Positive = 1.0,
    sigma: Positive | None = None,
) -> Denoised:
    """Denoise with an infrared `guide` at video rates, by the guided filter (He et al. 2010).

    In each window of about 12 pixels, a band p is fitted as q = a·g + b to the guide g. We add two
    things. In the dark the slope a is uncertain, so it shrinks towards what shading alone would
    give, in proportion to mean(p) / mean(g). And the result is q + k·(p − q), with the Wiener gain
    k = 1 − noise / var(p − q), so that detail which the guide lacks is kept. The windows are
    evaluated on cells of 4×4 pixels. The noise follows `mosaic`, and the output `scale` is a, with
    one value for each cell.

    strength [ratio]: A multiple of the noise's standard deviation. Higher removes more noise and
        detail.
    sigma [image values]: The standard deviation of the image's noise, in place of the mosaic's.
    """
    check_same_size(image.values.shape, guide.values.shape, "guide")
    height, width, count = image.values.shape
    if image.encoding != "linear" or count > BANDS or len(guide.bands) != 1:
        raise IspError(
            "denoise_by_guided_filter needs up to four linear bands, and a guide of one band. "
            "Connect it to a restore stage and to `align_flash`."
        )
    read, at_white = _RESTORED_NOISE * compute_typical_variance(mosaic, np.array([0.0, 1.0]))
    noise = strength**2 * np.array([at_white - read, read] if sigma is None else [0, sigma**2])
    plane = as_read_only(guide.values[..., 0])
    of_image = blur_cells(compute_cell_moments(image.values, plane))
    of_guide = blur_cells(compute_cell_moments(guide.values)[::BANDS].copy())
    numbers = as_read_only([*noise, _SAMPLES, _PRIOR_SLOPE, _PRIOR_VARIANCE])
    _fit_windows(of_image, of_guide, count, numbers, terms := pooled_empty(of_image.shape))
    terms, out = blur_cells(terms), pooled_empty((height, width * count))
    _apply_terms(image.values.reshape(height, -1), plane, as_read_only(terms), count, out)
    slopes = terms[BANDS : BANDS + count, :, MARGIN : MARGIN + round_up(width, CELL) // CELL]
    return Denoised(
        replace(image, values=out.reshape(image.values.shape), noise=None),
        Image(np.moveaxis(slopes, 0, 2), image.bands),
    )


@kernel
def _fit_windows(
    of_image: np.ndarray, of_guide: np.ndarray, count: int, numbers: np.ndarray, out: np.ndarray
) -> None:
    """Fill the grid `out` with each band's k, then (1 − k)·a, then (1 − k)·b.

    `of_image` and `of_guide` are the windows' moments. `numbers` is the noise's shot and read
    terms, then the three constants of the prior.
    """
    size, columns = out[0].size, out.shape[2]
    for row in prange(out.shape[1]):
        shot, read, samples, prior_slope, prior_variance = numbers
        for at in range(row_index(row) * columns, (row_index(row) + 1) * columns, LANES):
            guide = load(of_guide, at)
            guide_variance = clip_at_zero(load(of_guide, at + size) - guide * guide)
            level = load(of_image, at + min(count - 1, 1) * size) + load(of_image, at + 3 * size)
            noise = shot * clip_at_zero(level) + read
            guide_power = guide * guide + guide_variance + 1e-12
            for band in range(BANDS):
                own = at + band * size
                mean = load(of_image, own)
                variance = load(of_image, own + BANDS * size) - mean * mean
                covariance = load(of_image, own + 2 * BANDS * size) - mean * guide
                prior = prior_slope * clip_at_zero(mean) * guide / guide_power
                weight = noise * guide_power / (samples * prior_variance * (mean * mean + noise))
                slope = (covariance + weight * prior) / (guide_variance + weight)
                residual = clip_at_zero(
                    variance - slope * (2.0 * covariance - slope * guide_variance)
                )
                kept = clip_at_zero(residual - noise) / (residual + noise * 1e-3)
                store(out, own, kept)
                store(out, own + BANDS * size, (1.0 - kept) * slope)
                store(out, own + 2 * BANDS * size, (1.0 - kept) * (mean - slope * guide))


@helper
def _apply_row(
    values: np.ndarray, guide: np.ndarray, terms: np.ndarray, count: int, y: int, out: np.ndarray
) -> None:
    local = np.empty((len(terms), round_up(len(guide), LANES)), np.float32)
    interpolate_cells(terms, y, 0, local)
    for band in range(count):
        slope, offset = local[BANDS + band], local[2 * BANDS + band]
        for x in range(len(guide)):
            offset[x] += slope[x] * guide[x]
    for x in range(len(guide) if count == BANDS else 0):  # a fixed stride vectorises
        for band in range(BANDS):
            index = np.uint64(BANDS * x) + np.uint64(band)
            out[index] = local[band, x] * values[index] + local[2 * BANDS + band, x]
    for at in range(len(out) if count < BANDS else 0):
        x, band = divmod(at, count)
        out[at] = local[band, x] * values[at] + local[2 * BANDS + band, x]


@kernel
def _apply_terms(
    values: np.ndarray, guide: np.ndarray, terms: np.ndarray, count: int, out: np.ndarray
) -> None:
    """out = k·p + (1 − k)·(a·g + b), for H × (W · count) values p and `_fit_windows` terms."""
    for y in prange(len(out)):
        _apply_row(values[y], guide[y], terms, count, row_index(y), out[y])
