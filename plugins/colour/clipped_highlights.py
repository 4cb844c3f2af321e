"""Show as white what has clipped the colour filters.

Subtracting the infrared from clipped samples leaves too little, and nothing if the I filter has
clipped too. So the bands are darkest where the scene is brightest, and only the mosaic says so.
"""

from typing import Any

import numpy as np
from numba import prange

from isp import Mosaic

from ..numerics.compiler.buffers import as_read_only, pooled_empty
from ..numerics.compiler.jit import helper, inlined, kernel, row_index
from .gamut_mapping import linear_ramp

# The mask rises from 0 to 1 between these shares of the colour samples: of those that are clipped,
# and of those that are still at their ceiling, since no inpainting raised them. Chosen by eye.
CLIPPED_RAMP, AT_CEILING_RAMP = (0.8, 1.0), (0.36, 0.76)


def compute_clipping_mask(mosaic: Mosaic) -> np.ndarray | None:
    """H × W, from 0 to 1: how far to show a pixel as white. None if nothing is clipped.

    The shares are those within one CFA tile around the pixel. So this mask ends with the highlight,
    while `Image.blown` also covers the false colour beside it.
    """
    if not mosaic.clipped.any():
        return None
    tile, filters = mosaic.tile, np.array(mosaic.sensor.filters)
    is_colour = (filters != "I")[tile] | (len(filters) == 1)
    weights = np.tile(is_colour / is_colour.sum(), (1, -(-mosaic.values.shape[1] // tile.shape[1])))
    gain = np.zeros((0, 0)) if mosaic.gain is None else mosaic.gain
    out = pooled_empty(mosaic.values.shape)
    arrays = mosaic.values, mosaic.clipped, as_read_only(gain), as_read_only(weights)
    _fill_mask(*arrays, np.float32(mosaic.saturation), tile.shape[1], out)
    return out


@inlined
def raise_to_white(value: Any, white: Any, share: Any) -> Any:
    """Move a linear value that is below `white` this share of the way to it."""
    return value + share * max(white - value, np.float32(0))


@kernel
def raise_picture_to_white(values: np.ndarray, white: float, mask: np.ndarray) -> None:
    """`raise_to_white` in place, for H × W × bands and an H × W mask."""
    for y in prange(len(values)):
        for x in range(values.shape[1]):
            if mask[y, x] > 0:
                for band in range(values.shape[2]):
                    values[y, x, band] = raise_to_white(values[y, x, band], white, mask[y, x])


@kernel
def _fill_mask(
    values: np.ndarray,
    clipped: np.ndarray,
    gain: np.ndarray,
    weights: np.ndarray,
    saturation: float,
    period: int,
    out: np.ndarray,
) -> None:
    """`weights` is P × W, a sample's share of its tile's colour samples. `period` is Q."""
    for y in prange(len(out)):
        _fill_mask_row(values, clipped, gain, weights, saturation, period, row_index(y), out[y])


@inlined
def _get_tap(offset: int, period: int) -> np.float32:
    """A centred box of one period. If that is even, its two end taps count half."""
    return np.float32(0.5 if 2 * abs(offset) == period else 1)


@inlined
def _move_inside(index: int, length: int, period: int) -> int:
    """An index up to one period outside the frame, moved inside with its CFA phase kept."""
    return index + period * ((index < 0) - (index >= length))


@helper
def _fill_mask_row(
    values: np.ndarray,
    clipped: np.ndarray,
    gain: np.ndarray,
    weights: np.ndarray,
    saturation: float,
    period: int,
    y: int,
    out: np.ndarray,
) -> None:
    (height, width), down, reach = values.shape, len(weights), period // 2
    out[:] = 0
    has_clipped = False
    for x in range(width):
        has_clipped |= (
            clipped[y, x] | clipped[max(y - 1, 0), x] | clipped[min(y + 1, height - 1), x]
        )
    if not has_clipped or height < down or width < period:
        return
    columns = np.zeros((2, width + 2 * reach), np.float32)
    is_clipped, is_at_ceiling = columns[0, reach:], columns[1, reach:]
    ceiling = np.full(width, saturation, np.float32)
    for offset in range(-(down // 2), down // 2 + 1):
        row, tap = _move_inside(y + offset, height, down), _get_tap(offset, down)
        for x in range(width if gain.size else 0):
            ceiling[x] = saturation * gain[row, x]
        shares, flags, samples = weights[row % down], clipped[row], values[row]
        for x in range(width):
            weight = tap * shares[x] * np.float32(flags[x])
            is_clipped[x] += weight
            is_at_ceiling[x] += weight * np.float32(samples[x] <= ceiling[x])
    sums = np.zeros((2, width), np.float32)
    for kind in range(2):
        for n in range(reach):
            columns[kind, n] = columns[kind, n + period]
            columns[kind, width + reach + n] = columns[kind, width + reach + n - period]
        for offset in range(-reach, reach + 1):
            shifted, tap = columns[kind, reach + offset :], _get_tap(offset, period)
            for x in range(width):
                sums[kind, x] += tap * shifted[x]
    for x in range(width):
        out[x] = max(
            linear_ramp(sums[0, x], np.float32(CLIPPED_RAMP[0]), np.float32(CLIPPED_RAMP[1])),
            linear_ramp(sums[1, x], np.float32(AT_CEILING_RAMP[0]), np.float32(AT_CEILING_RAMP[1])),
        )
