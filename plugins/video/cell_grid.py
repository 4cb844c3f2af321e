"""Planes with one value for each cell of 4×4 pixels: local moments, smoothing and interpolation.

Local statistics cost a sixteenth as much there. A grid is planes × rows × columns, where the
columns have a margin of MARGIN on the left and at least as much on the right, for SIMD.
"""

import numpy as np
from numba import prange

from ..numerics.compiler.buffers import as_read_only, pooled_empty
from ..numerics.compiler.jit import helper, inlined, kernel, row_index
from ..numerics.elementwise import round_up
from ..numerics.simd.vectors import (
    LANES,
    Vector,
    broadcast,
    greater_than,
    load,
    load_scalar,
    store,
    transpose,
)

CELL = 4  # pixels along a side
MARGIN = LANES  # cells; it repeats the outermost ones
BANDS = 4  # planes for each moment. Those of absent bands are 0
# Cells × pixels: the bilinear weights of four successive cells, in the pixels of the middle two.
_PAIR_WEIGHTS = np.ascontiguousarray(
    np.maximum(1 - abs((np.arange(LANES) + 0.5) / CELL + 0.5 - np.arange(4)[:, None]), 0), "f4"
)


def compute_cell_moments(values: np.ndarray, guide: np.ndarray | None = None) -> np.ndarray:
    """The grid of each band's mean, then of its mean square, then of its mean product with `guide`.

    `values` is H × W × bands, and `guide` is H × W. Without it, the last four planes are left out.
    """
    height, width, count = values.shape
    columns = round_up(-(-width // CELL), LANES) + 2 * MARGIN
    out = pooled_empty(((2 if guide is None else 3) * BANDS, -(-height // CELL), columns))
    guide = np.zeros((0, 0)) if guide is None else guide
    _fill_moments(as_read_only(values.reshape(height, -1)), as_read_only(guide), count, out)
    return out


def blur_cells(grid: np.ndarray, step: int = 1) -> np.ndarray:
    """Filter each plane by the 3×3 binomial kernel, with its taps `step` cells apart."""
    out = pooled_empty(grid.shape)
    _blur(grid, step, out)
    return out


@inlined
def clip_at_zero(values: Vector) -> Vector:
    return values * greater_than(values, 0.0)


@inlined
def fill_margins(row: np.ndarray, cells: int) -> None:
    """Repeat the first and the last of a row's `cells` into its margins."""
    for x in range(MARGIN):
        row[x] = row[MARGIN]
    for x in range(MARGIN + cells, len(row)):
        row[x] = row[MARGIN + cells - 1]


@inlined
def interpolate_cells(grid: np.ndarray, y: int, start: int, out: np.ndarray) -> None:
    """Fill planes × pixels with the grid, bilinearly, along row `y` from the column `start` on.

    `start` and the number of pixels are multiples of LANES.
    """
    (planes, length), (_, rows, columns) = out.shape, grid.shape
    position = max((y + 0.5) / CELL - 0.5, 0.0)
    top, first = int(position), MARGIN + start // CELL - 1
    below, down = columns * (top + 1 < rows), np.float32(position - top)
    pixels = min(length, (columns - MARGIN - first - 1) * CELL)
    before, left = load(_PAIR_WEIGHTS, 0), load(_PAIR_WEIGHTS, LANES)
    right, after = load(_PAIR_WEIGHTS, 2 * LANES), load(_PAIR_WEIGHTS, 3 * LANES)
    for plane in range(planes):
        at = (plane * rows + top) * columns + first
        a, b = _blend_rows(grid, at, below, down), _blend_rows(grid, at + 1, below, down)
        for x in range(0, pixels, LANES):
            at += 2
            c, d = _blend_rows(grid, at, below, down), _blend_rows(grid, at + 1, below, down)
            store(out, plane * length + x, a * before + b * left + c * right + d * after)
            a, b = c, d


@inlined
def _blend_rows(grid: np.ndarray, at: int, below: int, down: float) -> Vector:
    upper = broadcast(load_scalar(grid, at))
    return upper + down * (broadcast(load_scalar(grid, at + below)) - upper)


@inlined
def _sum_cell(sums: np.ndarray, at: int, count: int) -> Vector:
    """The sum of four successive pixels, with a band in each of the first `count` lanes."""
    left = load(sums, at) + load(sums, at + count)
    return left + load(sums, at + 2 * count) + load(sums, at + 3 * count)


@helper
def _fill_moment_row(
    values: np.ndarray, guide: np.ndarray, count: int, row: int, out: np.ndarray
) -> None:
    (height, length), (planes, rows, columns) = values.shape, out.shape
    step, width = CELL * count, length // count
    sums = np.zeros((planes // BANDS, (columns - MARGIN) * step), np.float32)
    top, last = row * CELL, height - 1
    a, b = values[top], values[min(top + 1, last)]
    c, d = values[min(top + 2, last)], values[min(top + 3, last)]
    totals, squares = sums[0], sums[1]
    for x in range(length):
        totals[x] = (a[x] + b[x]) + (c[x] + d[x])
        squares[x] = (a[x] * a[x] + b[x] * b[x]) + (c[x] * c[x] + d[x] * d[x])
    for y in range(top, top + CELL if guide.size else top):
        products, pixels, factors = sums[2], values[min(y, last)], guide[min(y, last)]
        for x in range(width if count == BANDS else 0):  # a fixed stride vectorises
            for band in range(BANDS):
                index = np.uint64(BANDS * x) + np.uint64(band)
                products[index] += factors[x] * pixels[index]
        for at in range(length if count < BANDS else 0):
            products[at] += factors[at // count] * pixels[at]
    for moment in range(len(sums)):
        line = sums[moment]
        for x in range(length, round_up(length, step)):
            line[x] = line[x - count]
        for cell in range(0, columns - 2 * MARGIN, LANES):
            at = cell * step
            bands = transpose((
                _sum_cell(line, at, count), _sum_cell(line, at + step, count),
                _sum_cell(line, at + 2 * step, count), _sum_cell(line, at + 3 * step, count),
                _sum_cell(line, at + 4 * step, count), _sum_cell(line, at + 5 * step, count),
                _sum_cell(line, at + 6 * step, count), _sum_cell(line, at + 7 * step, count),
            ))  # fmt: skip
            for band in range(BANDS):
                target = ((moment * BANDS + band) * rows + row) * columns + MARGIN + cell
                store(out, target, bands[band] * ((band < count) / CELL**2))
    for plane in range(planes):
        fill_margins(out[plane, row], -(-width // CELL))


@kernel
def _fill_moments(values: np.ndarray, guide: np.ndarray, count: int, out: np.ndarray) -> None:
    for row in prange(out.shape[1]):
        _fill_moment_row(values, guide, count, row_index(row), out)


@inlined
def blur_at(grid: np.ndarray, plane: int, row: int, x: int, step: int) -> Vector:
    """The binomial mean around eight cells, from the column `x` of the grid's array on."""
    _, rows, columns = grid.shape
    above = (plane * rows + max(row - step, 0)) * columns + x
    below = (plane * rows + min(row + step, rows - 1)) * columns + x
    own = (plane * rows + row) * columns + x
    corners = load(grid, above - step) + load(grid, above + step)
    corners += load(grid, below - step) + load(grid, below + step)
    sides = load(grid, above) + load(grid, below) + load(grid, own - step) + load(grid, own + step)
    return 0.0625 * corners + 0.125 * sides + 0.25 * load(grid, own)


@kernel
def _blur(grid: np.ndarray, step: int, out: np.ndarray) -> None:
    planes, rows, columns = grid.shape
    for index in prange(rows):
        row = row_index(index)
        for plane in range(planes):
            for x in range(MARGIN, columns - MARGIN, LANES):
                store(out, (plane * rows + row) * columns + x, blur_at(grid, plane, row, x, step))
            fill_margins(out[plane, row], columns - 2 * MARGIN)
