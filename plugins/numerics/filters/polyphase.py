"""Polyphase FIR filters: linear maps between planes, whose weights repeat with a CFA's tile.

    out[o, y, x] = Σ weights[o, y mod P, i, dy, dx, x mod Q] · planes[i, y + dy − r, x + dx − r]

The sum is over the input planes i and the taps (dy, dx), and r is half the side of those.

There are two inner loops. The sparse one computes one output at a time, and skips that output's
zero taps. The dense one loads each sample once for four outputs, and demosaics a 1080p frame in
under 0.6 of the sparse one's time.
"""

import math

import numpy as np
from numba import prange

from isp import value_type

from ..compiler.buffers import as_read_only, pooled_empty
from ..compiler.jit import helper, inlined, kernel, row_index
from ..elementwise import clamp_in_phase, round_up
from ..simd.vectors import LANES, Vector, broadcast, load, prefetch_span, store

_STRIP_ROWS = 36  # for each task; chosen by trial, so that a strip stays in the cache
# The vectors along a row that each loop computes at once, to suit 16 registers.
_SPARSE_VECTORS, _DENSE_VECTORS = 8, 3
_DENSE_OUTPUTS = 4


@value_type
class PolyphaseFilter:
    """A filter's non-zero taps, laid out for the kernel. Make one with `pack_filter`.

    weights: [vector along a period of the row, tap, output within its group, lane].
    taps: [tap, (input plane, dy, dx)], where dy and dx run from 0 to 2·`radius`.
    starts: The index of the first tap for each group of outputs and row phase, then the total.
    period: (P, Q).
    """

    weights: np.ndarray
    taps: np.ndarray
    starts: np.ndarray
    outputs: int
    period: tuple[int, int]
    radius: int

    @property
    def taps_per_pixel(self) -> float:
        return len(self.taps) / self.period[0]

    def __call__(self, planes: np.ndarray) -> np.ndarray:
        """Filter inputs × H × W. The result's layout depends on `for_mosaic` in `pack_filter`."""
        if self.weights.shape[2] == _DENSE_OUTPUTS:
            out = pooled_empty((*planes.shape[1:], self.outputs))
        else:
            out = np.empty((self.outputs, *planes.shape[1:]), np.float32)
        tables = self.weights, self.taps, self.starts
        _filter_strips(as_read_only(planes), *tables, self.period, self.radius, out)
        return out


def pack_filter(weights: np.ndarray, for_mosaic: bool = False) -> PolyphaseFilter:
    """The filter with the weights [output, row phase, input, dy, dx, column phase].

    By default it uses the sparse loop, takes the planes as periodic, and returns outputs × H × W.
    `for_mosaic` uses the dense loop for up to four outputs, continues the border with the nearest
    sample of the same phase, and returns H × W × outputs.
    """
    outputs, down, *_, side, across = weights.shape
    if for_mosaic:
        groups = np.pad(weights, [(0, _DENSE_OUTPUTS - outputs)] + [(0, 0)] * 5)[None]
    else:
        groups = weights[:, None]
    groups = np.moveaxis(groups, 1, -2)
    used = groups.any((-2, -1))
    _, _, plane, dy, dx = np.nonzero(used)
    shifts = np.stack([dy, dx]) - side // 2
    radius = int(np.abs(shifts).max(initial=0))
    taps = np.column_stack([plane, *(shifts + radius)])
    starts = np.r_[0, np.cumsum(used.sum((2, 3, 4)))]
    lanes = np.arange(math.lcm(across, LANES)).reshape(-1, LANES) % across
    packed = np.moveaxis(groups[used][..., lanes], 2, 0).astype(np.float32, order="C")
    return PolyphaseFilter(packed, taps, starts, outputs, (down, across), radius)


@helper
def _filter_row_sparse(
    strip: np.ndarray,
    start: int,
    weights: np.ndarray,
    offsets: np.ndarray,
    first: int,
    last: int,
    out: np.ndarray,
) -> None:
    """One output's row, from the taps `first` to `last`. `start` is the row's index in `strip`."""
    span = LANES * len(weights)
    for block in range(0, len(out), _SPARSE_VECTORS * span):
        for vector in range(len(weights)):
            x = block + LANES * vector
            a = b = c = d = e = f = g = h = broadcast(0)
            for tap in range(first, last):
                weight = load(weights, (vector * len(offsets) + tap) * LANES)
                at = start + x + offsets[np.uint64(tap)]
                a += weight * load(strip, at)
                b += weight * load(strip, at + span)
                c += weight * load(strip, at + 2 * span)
                d += weight * load(strip, at + 3 * span)
                e += weight * load(strip, at + 4 * span)
                f += weight * load(strip, at + 5 * span)
                g += weight * load(strip, at + 6 * span)
                h += weight * load(strip, at + 7 * span)
            for total in (a, b, c, d, e, f, g, h):
                store(out, x, total)
                x += span


@inlined
def _add_products(sums: tuple, weight: Vector, samples: tuple) -> tuple:
    return (
        sums[0] + weight * samples[0],
        sums[1] + weight * samples[1],
        sums[2] + weight * samples[2],
    )


@helper
def _filter_row_dense(
    strip: np.ndarray,
    start: int,
    weights: np.ndarray,
    offsets: np.ndarray,
    first: int,
    last: int,
    out: np.ndarray,
    destination: np.ndarray,
) -> None:
    """The rows of four outputs. Meanwhile `destination`, where they go next, is prefetched."""
    span, length, zero = LANES * len(weights), out.shape[1], broadcast(0)
    own_offsets = offsets[first:last]
    for block in range(0, length, _DENSE_VECTORS * span):
        for vector in range(len(weights)):
            x, at = block + LANES * vector, (vector * len(offsets) + first) * 4 * LANES
            done = block + _DENSE_VECTORS * LANES * vector
            prefetch_span(destination, 4 * done, 4 * _DENSE_VECTORS * LANES)
            a = b = c = d = (zero, zero, zero)
            for tap in range(len(own_offsets)):
                # Twelve sums, three samples and one weight at a time just fit the 16 registers.
                source = start + x + own_offsets[tap]
                three = (
                    load(strip, source),
                    load(strip, source + span),
                    load(strip, source + 2 * span),
                )
                a = _add_products(a, load(weights, at), three)
                b = _add_products(b, load(weights, at + LANES), three)
                c = _add_products(c, load(weights, at + 2 * LANES), three)
                d = _add_products(d, load(weights, at + 3 * LANES), three)
                at += 4 * LANES
            for n in range(_DENSE_VECTORS):
                store(out, x + n * span, a[n])
                store(out, x + n * span + length, b[n])
                store(out, x + n * span + 2 * length, c[n])
                store(out, x + n * span + 3 * length, d[n])


@helper
def _interleave(rows: np.ndarray, width: int, count: int, out: np.ndarray) -> None:
    """Copy the first `count` rows to the flat `out`, as width × count."""
    if count == 4:  # a fixed stride vectorises
        for x in range(width):
            at = np.uint64(4 * x)
            for n in range(4):
                out[at + np.uint64(n)] = rows[n, x]
    else:
        for n in range(count):
            for x in range(width):
                out[np.uint64(count * x + n)] = rows[n, x]


@helper
def _copy_strip(
    planes: np.ndarray, top: int, radius: int, period: tuple, wraps: bool, strip: np.ndarray
) -> None:
    """Copy the rows from `top` − `radius` on to strip[y, plane, x], with margins of `radius`."""
    count, height, width = planes.shape
    margins = np.empty((2 * radius, 2), np.uint64)  # columns of the strip, and of the planes
    for n in range(2 * radius):
        x = n - radius if n < radius else width + n - radius
        margins[n, 0] = radius + x
        margins[n, 1] = x % width if wraps else clamp_in_phase(x, width, period[1])
    for y in range(len(strip)):
        row = top + y - radius
        row = row % height if wraps else clamp_in_phase(row, height, period[0])
        for n in range(count):
            source, inner = planes[n, row], strip[y, n, radius:]
            for x in range(width):
                inner[x] = source[x]
            for x in range(len(margins)):
                strip[y, n, margins[x, 0]] = source[margins[x, 1]]
            inner[width + radius :] = 0


@helper
def _filter_strip(
    planes: np.ndarray,
    weights: np.ndarray,
    taps: np.ndarray,
    starts: np.ndarray,
    period: tuple,
    radius: int,
    top: int,
    out: np.ndarray,
) -> None:
    (count, height, width), is_dense = planes.shape, weights.shape[2] == _DENSE_OUTPUTS
    block = (_DENSE_VECTORS if is_dense else _SPARSE_VECTORS) * LANES * len(weights)
    rows, length = min(_STRIP_ROWS, height - top), round_up(width, block)
    line = length + round_up(2 * radius, LANES)
    strip = np.empty((rows + 2 * radius, count, line), np.float32)
    _copy_strip(planes, top, radius, period, not is_dense, strip)
    offsets, sums = np.empty(len(taps), np.int64), np.empty((weights.shape[2], length), np.float32)
    for n in range(len(taps)):
        offsets[n] = (taps[n, 1] * count + taps[n, 0]) * line + taps[n, 2]
    total = sums[0]
    for y in range(top, top + rows):
        start, n = (y - top) * count * line, y % period[0]
        if is_dense:
            row = out[y].reshape(-1)
            _filter_row_dense(strip, start, weights, offsets, starts[n], starts[n + 1], sums, row)
            _interleave(sums, width, out.shape[2], row)
        else:
            for output in range(len(out)):
                row = out[output, y]
                _filter_row_sparse(strip, start, weights, offsets, starts[n], starts[n + 1], total)
                for x in range(width):
                    row[x] = total[x]
                n += period[0]


@kernel
def _filter_strips(
    planes: np.ndarray,
    weights: np.ndarray,
    taps: np.ndarray,
    starts: np.ndarray,
    period: tuple,
    radius: int,
    out: np.ndarray,
) -> None:
    for task in prange(-(-planes.shape[1] // _STRIP_ROWS)):
        top = row_index(task) * _STRIP_ROWS
        _filter_strip(planes, weights, taps, starts, period, radius, top, out)
