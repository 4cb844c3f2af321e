"""Remove the coarse colour mottle that the network leaves in dim frames.

The network sees a few tens of pixels, and its loss hardly counts faint, wide errors. But at those
scales the noise is known: it is that of the filters' block means, unmixed.
"""

import numpy as np

from ..numerics.bands import add_scaled, apply_matrix
from ..numerics.block_means import average_2x2_blocks
from ..numerics.filters.subband_wiener import subband_wiener, subband_wiener_half_size
from ..numerics.resample import upsample_bilinear

_BLOCK = 4  # pixels along a side; chosen by trial. Finer noise is the network's to remove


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
