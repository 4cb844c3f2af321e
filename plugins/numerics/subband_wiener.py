"""A Wiener filter across bands, whose covariance is local in space and in frequency.

The picture is split into the subbands of a sliding 3×3 DCT. In each, the bands' covariance is
measured around every 2×2 cell, so detail that the bands share there is kept and the rest shrinks.
"""

import numpy as np
from numba import prange

from .jit import helper, kernel
from .resample import block_means, enlarge

_DCT = (np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[3], [2], [6]])).astype(np.float32)
_STRIP = 48
_HALO = 6  # rows that a strip needs beyond its own: even, so that cells line up
_WINDOW = np.array([1, 4, 6, 4, 1], np.float32) / 16


def at_half_size(planes: np.ndarray, variance: np.ndarray, strength: float) -> None:
    """Filter, in place, the next octave down, which 3×3 blocks cannot reach."""
    small = np.stack([block_means(plane[..., None], 2)[..., 0] for plane in planes])
    change = subband_wiener(small, variance[::2, ::2] * np.float32(strength)) - small
    for plane, coarse in zip(planes, change, strict=True):
        plane += enlarge(coarse, *plane.shape, 2.0)


@kernel
def subband_wiener(planes: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Filter bands × H × W, for noise of `variance` (H × W). The outermost pixels change less."""
    out = planes.copy()
    height = planes.shape[1]
    for strip in prange(-(-height // _STRIP)):
        top = np.int64(strip) * _STRIP
        _filter_strip(planes, variance, top, min(top + _STRIP, height), out)
    return out


@helper
def _filter_strip(
    planes: np.ndarray, variance: np.ndarray, top: int, bottom: int, out: np.ndarray
) -> None:
    bands, height, width = planes.shape
    first = max(0, top - _HALO)
    rows, cells = (min(bottom + _HALO - 2, height - 2) - first) // 2, (width - 2) // 2
    if rows < 1 or cells < 1:
        return
    pairs = bands * (bands + 1) // 2
    detail = np.empty((bands, 2 * rows, 2 * cells), np.float32)
    moments = np.empty((rows, pairs, cells), np.float32)
    gains, wide = np.empty((pairs, cells), np.float32), np.empty((pairs, 2 * cells), np.float32)
    removed = np.zeros(2 * cells + 4, np.float32)
    room = np.empty((bands + 2, width + 4), np.float32)
    for subband in range(1, 9):
        down, across = _DCT[subband // 3], _DCT[subband % 3]
        for row in range(rows):
            for y in range(2 * row, 2 * row + 2):
                for band in range(bands):
                    _analyse(planes[band], first + y, down, across, room[0], detail[band, y])
            _cell_moments(detail, row, room[0], room[1], moments[row])
        for row in range(max(0, top - 2 - first) // 2, min(rows, (bottom + 1 - first) // 2)):
            _noise_shares(moments, row, variance[first + 2 * row + 1, 1:], room, gains)
            for pair in range(pairs):
                for x in range(cells):
                    wide[pair, 2 * x] = wide[pair, 2 * x + 1] = gains[pair, x]
            for y in range(2 * row, 2 * row + 2):
                for band in range(bands):
                    _noise_row(wide, detail, band, y, removed[2:-2])
                    _subtract(removed, down, across, first + y, top, bottom, room[0], out[band])


@helper
def _pair(a: int, b: int) -> int:
    return max(a, b) * (max(a, b) + 1) // 2 + min(a, b)


@helper
def _weighted(
    taps: np.ndarray, a: np.ndarray, b: np.ndarray, c: np.ndarray, out: np.ndarray
) -> None:
    first, second, third = taps[0], taps[1], taps[2]
    for x in range(len(out)):
        out[x] = first * a[x] + second * b[x] + third * c[x]


@helper
def _analyse(
    plane: np.ndarray,
    y: int,
    down: np.ndarray,
    across: np.ndarray,
    room: np.ndarray,
    out: np.ndarray,
) -> None:
    _weighted(down, plane[y], plane[y + 1], plane[y + 2], room[: len(out) + 2])
    _weighted(across, room, room[1:], room[2:], out)


@helper
def _cell_moments(
    detail: np.ndarray, row: int, products: np.ndarray, sums: np.ndarray, out: np.ndarray
) -> None:
    """Products of the bands, averaged over each cell and its neighbours in the row."""
    cells = out.shape[1]
    w0, w1, w2 = _WINDOW[0], _WINDOW[1], _WINDOW[2]
    for a in range(len(detail)):
        for b in range(a + 1):
            upper_a, upper_b = detail[a, 2 * row], detail[b, 2 * row]
            lower_a, lower_b = detail[a, 2 * row + 1], detail[b, 2 * row + 1]
            for x in range(2 * cells):
                products[x] = upper_a[x] * upper_b[x] + lower_a[x] * lower_b[x]
            for x in range(cells):
                sums[x + 2] = np.float32(0.25) * (products[2 * x] + products[2 * x + 1])
            sums[0] = sums[1] = sums[2]
            sums[cells + 2] = sums[cells + 3] = sums[cells + 1]
            smooth = out[_pair(a, b)]
            for x in range(cells):
                sides = w0 * (sums[x] + sums[x + 4]) + w1 * (sums[x + 1] + sums[x + 3])
                smooth[x] = sides + w2 * sums[x + 2]


@helper
def _noise_shares(
    moments: np.ndarray, row: int, variance: np.ndarray, room: np.ndarray, out: np.ndarray
) -> None:
    """−(covariance / variance + I)⁻¹ for one row of cells, by sweeping."""
    bands, cells, last = len(room) - 2, out.shape[1], len(moments) - 1
    scale = room[bands]
    for x in range(cells):
        scale[x] = np.float32(1) / variance[2 * x]
    w0, w1, w2 = _WINDOW[0], _WINDOW[1], _WINDOW[2]
    for pair in range(len(out)):
        a, b = moments[max(row - 2, 0), pair], moments[max(row - 1, 0), pair]
        d, e = moments[min(row + 1, last), pair], moments[min(row + 2, last), pair]
        c, target = moments[row, pair], out[pair]
        for x in range(cells):
            target[x] = scale[x] * (w0 * (a[x] + e[x]) + w1 * (b[x] + d[x]) + w2 * c[x])
    for k in range(bands):
        diagonal = out[_pair(k, k)]
        for x in range(cells):
            diagonal[x] = diagonal[x] * np.float32(1 + 2e-5) + np.float32(1)  # safe in float32
    for k in range(bands):
        pivot = out[_pair(k, k)]
        for x in range(cells):
            pivot[x] = np.float32(-1) / pivot[x]
        for i in range(bands):
            for j in range(i + 1):
                if k != i and k != j:
                    target, one, other = out[_pair(i, j)], out[_pair(i, k)], out[_pair(j, k)]
                    for x in range(cells):
                        target[x] += one[x] * other[x] * pivot[x]
        for i in range(bands):
            if i != k:
                target = out[_pair(i, k)]
                for x in range(cells):
                    target[x] *= -pivot[x]


@helper
def _noise_row(gains: np.ndarray, detail: np.ndarray, band: int, y: int, out: np.ndarray) -> None:
    out[:] = 0
    for other in range(len(detail)):
        gain, values = gains[_pair(band, other)], detail[other, y]
        for x in range(len(out)):
            out[x] += gain[x] * values[x]


@helper
def _subtract(
    removed: np.ndarray,
    down: np.ndarray,
    across: np.ndarray,
    y: int,
    top: int,
    bottom: int,
    room: np.ndarray,
    plane: np.ndarray,
) -> None:
    """The adjoint of `_analyse`, within the strip; nine blocks cover each pixel."""
    spread = room[: len(removed) - 2]
    _weighted(across, removed[2:], removed[1:], removed, spread)
    for row in range(max(y, top), min(y + 3, bottom)):
        tap, target = down[row - y] / np.float32(9), plane[row]
        for x in range(len(spread)):
            target[x] += tap * spread[x]
