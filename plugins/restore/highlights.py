"""The mask of blown highlights: where clipping has left the colour unknown.

Later stages fade those pixels to white. The thresholds in this file were chosen by eye.
"""

import numpy as np
from numba import prange

from isp import Mosaic

from ..colour.clipped_highlights import AT_CEILING_RAMP, CLIPPED_RAMP
from ..colour.gamut_mapping import linear_ramp
from ..numerics.compiler.buffers import as_read_only
from ..numerics.compiler.jit import helper, inlined, kernel, row_index

_MAX_GREY_WORLD_TILES = 4000  # sampled for the grey-world balance; chosen by trial, for speed

# Filters are counted by kind: 0, 1 and 2 for R, G and B if the sensor has all three, then these.
_OTHER_COLOUR, _INFRARED = 3, 4
# What is summed for each kind in a cell. A clipped sample that is still at its ceiling was not
# recovered by inpainting.
_COUNT, _CLIPPED, _AT_CEILING, _TOTAL = range(4)


def compute_blown_mask(mosaic: Mosaic) -> np.ndarray | None:
    """H × W, from 0 where the colour is known to 1 where it is lost; None if nothing is clipped.

    It is rated on cells of one CFA tile, then smoothed and interpolated. A sensor with fewer than
    two colour filters also gives None.
    """
    filters = mosaic.sensor.filters
    if not mosaic.clipped.any() or sum(letter != "I" for letter in filters) < 2:
        return None
    has_rgb = filters[:3] == ("R", "G", "B")
    kinds = np.array([_INFRARED if letter == "I" else _OTHER_COLOUR for letter in filters])
    if has_rgb:
        kinds[:3] = 0, 1, 2
    tile = kinds[mosaic.tile]
    balance = (
        (mosaic.sensor.white_balance or _estimate_grey_world(mosaic, tile))
        if has_rgb
        else (0, 0, 0)
    )
    gain = as_read_only(np.zeros((0, 0)) if mosaic.gain is None else mosaic.gain)
    cells = _rate_cells(
        mosaic.values,
        mosaic.clipped,
        gain,
        np.float32(mosaic.saturation),
        tile,
        as_read_only(balance),
    )
    out = np.zeros(mosaic.values.shape, np.float32)
    _upsample_cells(cells, max(tile.shape), out)
    return out


def _estimate_grey_world(mosaic: Mosaic, tile: np.ndarray) -> np.ndarray:
    """White-balance gains for R, G and B: 1 over each filter's median."""
    step = max(int(np.sqrt(mosaic.values.size / tile.size / _MAX_GREY_WORLD_TILES)), 1)
    (down, across), shape = tile.shape, np.array(mosaic.values.shape)
    height, width = np.maximum(shape - shape % tile.shape, tile.shape)
    whole_tiles = mosaic.values[:height, :width].reshape(-1, down, width // across, across)
    tiles = whole_tiles[::step, :, ::step].swapaxes(1, 2)
    return 1 / np.maximum([np.median(tiles[..., tile == n].mean(2)) for n in range(3)], 1e-6)


@inlined
def _rate_cell(sums: np.ndarray, balance: np.ndarray) -> float:
    """How blown one cell is, from 0 to 1. `balance` is the RGB gains, or zeros without RGB."""
    count = clipped = at_ceiling = 0.0
    for kind in range(_INFRARED):
        count += sums[kind, _COUNT]
        clipped += sums[kind, _CLIPPED]
        at_ceiling += sums[kind, _AT_CEILING]
    samples = max(count, 1e-6)
    # Earlier ramps whiten colours that inpainting could recover, and later ones leave a pink rim.
    blown = max(
        linear_ramp(clipped / samples, *CLIPPED_RAMP),
        linear_ramp(at_ceiling / samples, *AT_CEILING_RAMP),
    )
    if balance[0] > 0:  # a clipped filter that is the darkest after white balance causes a tint
        lowest = lowest_at_ceiling = lowest_clipped = lowest_other = np.inf
        clipped_filters = 0
        for n in range(3):
            level = balance[n] * sums[n, _TOTAL] / max(sums[n, _COUNT], 1e-6)
            lowest = min(lowest, level)
            if sums[n, _AT_CEILING] > 0.25 * sums[n, _COUNT]:
                lowest_at_ceiling = min(lowest_at_ceiling, level)
            if sums[n, _CLIPPED] > 0.25 * sums[n, _COUNT]:
                lowest_clipped, clipped_filters = min(lowest_clipped, level), clipped_filters + 1
            else:
                lowest_other = min(lowest_other, level)
        # A ramp as the darkest filter rises from 80% to 100% of a filter that is at its ceiling.
        blown = max(blown, 5 * lowest / max(lowest_at_ceiling, 1e-6) - 4)
        if clipped_filters == 1:  # a ramp as both others come to exceed it by 10%
            blown = max(blown, 10 * (lowest_other / max(lowest_clipped, 1e-6) - 1))
    return min(max(blown, 0.0), 1.0)


@kernel
def _rate_cells(
    values: np.ndarray,
    clipped: np.ndarray,
    gain: np.ndarray,
    saturation: float,
    tile: np.ndarray,
    balance: np.ndarray,
) -> np.ndarray:
    (height, width), side = values.shape, max(tile.shape)
    out = np.empty((-(-height // side), -(-width // side)), np.float32)
    for index in prange(len(out)):
        top = row_index(index) * side
        _rate_row_of_cells(values, clipped, gain, saturation, tile, balance, top, out[index])
    return out


@helper
def _rate_row_of_cells(
    values: np.ndarray,
    clipped: np.ndarray,
    gain: np.ndarray,
    saturation: float,
    tile: np.ndarray,
    balance: np.ndarray,
    top: int,
    out: np.ndarray,
) -> None:
    (height, width), side = values.shape, max(tile.shape)
    rows, clipped_columns = range(top, min(top + side, height)), np.zeros(width + side, np.bool_)
    for y in rows:
        row = clipped[y]
        for x in range(width):
            clipped_columns[x] |= row[x]
    sums = np.empty((5, 4), np.float32)
    for cell in range(len(out)):
        left, has_clipped = cell * side, False
        for x in range(side):
            has_clipped |= clipped_columns[np.uint64(left + x)]
        out[cell] = 0
        if has_clipped:
            sums.fill(0)
            for y in rows:
                kinds, phase = tile[y % len(tile)], left % tile.shape[1]
                for x in range(left, min(left + side, width)):
                    kind, value = kinds[phase], values[y, x]
                    ceiling = saturation * gain[y, x] if gain.size else saturation
                    sums[kind, _COUNT] += 1
                    sums[kind, _CLIPPED] += clipped[y, x]
                    sums[kind, _AT_CEILING] += clipped[y, x] and value == ceiling
                    sums[kind, _TOTAL] += value
                    phase = phase + 1 if phase + 1 < len(kinds) else 0
            out[cell] = _rate_cell(sums, balance)


@kernel
def _upsample_cells(cells: np.ndarray, side: int, out: np.ndarray) -> None:
    """Write the cells' 3×3 mean, interpolated bilinearly, to `out`, which must start as zeros."""
    (rows, columns), (height, width) = cells.shape, out.shape
    for index in prange(rows + 1):
        below = row_index(index)
        ends = np.empty((2, columns + 2), np.float32)
        _box_filter_row(cells, max(below - 1, 0), ends[0])
        _box_filter_row(cells, min(below, rows - 1), ends[1])
        top = below * side - (side + 1) // 2
        for right in range(columns + 1):
            a, b, c, d = ends[0, right], ends[0, right + 1], ends[1, right], ends[1, right + 1]
            if a + b + c + d > 0:
                left = right * side - (side + 1) // 2
                for y in range(max(top, 0), min(top + side, height)):
                    down = (y + 0.5) / side + 0.5 - below
                    start, end = a + down * (c - a), b + down * (d - b)
                    for x in range(max(left, 0), min(left + side, width)):
                        out[y, x] = start + ((x + 0.5) / side + 0.5 - right) * (end - start)


@helper
def _box_filter_row(cells: np.ndarray, y: int, out: np.ndarray) -> None:
    """Row `y` of the 3×3 mean, with its first and last value repeated."""
    above, own, below = cells[max(y - 1, 0)], cells[y], cells[min(y + 1, len(cells) - 1)]
    sums = np.empty(len(out), np.float32)
    for x in range(len(own)):
        sums[x + 1] = above[x] + own[x] + below[x]
    sums[0], sums[-1] = sums[1], sums[-2]
    for x in range(len(own)):
        out[x + 1] = (sums[x] + sums[x + 1] + sums[x + 2]) / 9
    out[0], out[-1] = out[1], out[-2]
