"""From counts to values between the black and white levels."""

import numpy as np
from numba import prange

from ..numerics.jit import kernel

_LEAST_PILE = 16


def saturation_level(counts: np.ndarray, white: float, black: float) -> float:
    """The white level, or the lower count at which the samples pile up instead."""
    top = float(counts.max())
    if top >= white or top - black < (white - black) / 2:
        return white
    step = max(1.0, (white - black) / 1000)
    bright = counts[counts > top - 21 * step]
    pile = np.count_nonzero(bright > top - step)
    # Noise gives an unclipped highlight a thin upper tail; a clipped one ends in a spike.
    is_spike = pile >= _LEAST_PILE and pile > (len(bright) - pile) / 2
    is_exact = np.count_nonzero(bright == top) > pile / 2
    has_slope = len(np.unique(bright)) > 3
    return top if is_spike and is_exact and has_slope else white


@kernel
def normalise(counts: np.ndarray, black: np.ndarray, white: float) -> np.ndarray:
    """`black` is a tile of levels. Samples below it stay negative."""
    height, width = counts.shape
    values = np.empty((height, width), np.float32)
    levels = np.empty((len(black), width), np.float32)
    for y in range(len(black)):
        for x in range(width):
            levels[y, x] = black[y, x % black.shape[1]]
    for y in prange(height):
        level = levels[y % len(black)]
        for x in range(width):
            values[y, x] = (counts[y, x] - level[x]) / (white - level[x])
    return values
