"""Correct what the network leaves at coarse scales in dim frames: colour mottle, and a bias.

The network sees a few tens of pixels, and its loss hardly counts faint, wide errors. But at those
scales the noise is known: it is that of the filters' block means, unmixed.
"""

import numpy as np
import scipy

from ..numerics.bands import add_scaled, apply_matrix
from ..numerics.block_means import average_2x2_blocks, average_blocks
from ..numerics.filters.subband_wiener import subband_wiener, subband_wiener_half_size
from ..numerics.resample import upsample_bilinear
from ..numerics.tiling import Window

_BLOCK = 4  # pixels along a side; chosen by trial. Finer noise is the network's to remove
_BIAS_BLOCK = 24  # pixels: a block's side, and the σ of the bias's window; chosen by trial


def denoise_coarse_chroma(bands: np.ndarray, gains: np.ndarray, variance: np.ndarray) -> None:
    """Wiener-filter the colour of bands × H × W in place, at a quarter and an eighth of the size.

    `gains` is P × Q × bands, the crosstalk in the CFA's tile. `variance` is H × W, each sample's.
    The luma (R + 2G + B) / 4 and the I band are unchanged.
    """
    if (count := len(bands)) < 3:
        return
    rows = gains.reshape(-1, count).astype(float)
    # The ridge keeps it invertible when the filters cannot tell two bands apart.
    whitening = np.linalg.cholesky(rows.T @ rows / len(rows) + 1e-4 * np.eye(count)).T
    means = np.stack([average_2x2_blocks(average_2x2_blocks(band)) for band in bands])
    noisy, variance = apply_matrix(whitening, means), variance[::_BLOCK, ::_BLOCK] / _BLOCK**2
    filtered = subband_wiener(noisy, variance)
    subband_wiener_half_size(filtered, variance, 1 / 4)
    to_chroma = (np.eye(3) - [0.25, 0.5, 0.25]) @ np.linalg.inv(whitening)[:3]
    for band, change in zip(bands[:3], apply_matrix(to_chroma, filtered - noisy), strict=True):
        add_scaled(band[None], upsample_bilinear(change, *band.shape, float(_BLOCK))[None])


def remove_bias(
    bands: np.ndarray, residual: np.ndarray, gains: np.ndarray, variance: np.ndarray, inside: Window
) -> None:
    """Add to bands × H × W what makes each filter's residual zero on a wide, local average.

    The network minimises an error as a display shows it, so it makes a noisy band too dark.
    `residual` is H × W, and was measured only `inside`. Samples are weighted by 1 / `variance`, so
    a highlight's errors do not spread to the shadows beside it.
    """
    (down, across, count), weights = gains.shape, np.zeros_like(variance)
    least = variance[inside].min()
    weights[inside] = least / variance[inside]
    weighted, tiles = weights * residual, (_BIAS_BLOCK // down or 1, _BIAS_BLOCK // across or 1)
    whole = weighted[: len(weighted) // down * down, : weighted.shape[1] // across * across]
    by_phase = [
        average_blocks(whole[y::down, x::across], *tiles) for y, x in np.ndindex(down, across)
    ]
    total = average_blocks(
        weights[: len(whole), : whole.shape[1]], tiles[0] * down, tiles[1] * across
    )
    *means, total = scipy.ndimage.gaussian_filter([*by_phase, total], (0, 1, 1))
    unmixing, total = np.linalg.pinv(gains.reshape(-1, count), 1e-3), total + 1e-20
    biases = apply_matrix(unmixing, means / total)
    # The non-negative garrote keeps only a bias that stands out from the noise of these means.
    samples = 4 * np.pi * np.prod(tiles)  # of one CFA phase, in the Gaussian window
    noise = (unmixing**2).sum(1)[:, None, None] * (least / samples) / total
    biases *= np.maximum(1 - noise / (np.square(biases, dtype=float) + 1e-30), 0)
    for band, bias in zip(bands, biases, strict=True):
        add_scaled(band[None], upsample_bilinear(bias, *band.shape, float(tiles[0] * down))[None])
