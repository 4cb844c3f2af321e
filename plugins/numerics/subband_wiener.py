"""An empirical Wiener filter across bands, whose covariance is local in space and in frequency.

The picture is split into the subbands of a sliding (undecimated) 3×3 DCT. In each but the lowest, a
pixel's vector c of band coefficients becomes Σ·(Σ + variance·I)⁻¹·c. Σ is the mean of c·cᵀ in a
binomial window of 5×5 cells of 2×2 pixels. So detail that the bands share there is kept, and the
rest shrinks. Sliding-DCT denoising is standard; the local covariance across bands is ours.
"""

import numpy as np
from numba import prange

from .bands import add_to
from .borders import mirrored
from .jit import helper, inlined, kernel, row_index
from .lanes import LANES, Lanes, load, spread, store
from .resample import enlarge, halved
from .small_matrices import negate_and_invert

# A block of the picture is walked down one row of cells at a time, with a cell in each lane, so
# that all work stays in the cache. Its outer cells are there only for their neighbours' sake.
_CELLS, _HALO = 64, 6
_BLOCK_HEIGHT, _BLOCK_WIDTH = 128, 2 * _CELLS - 10
_LINE = _CELLS + LANES
# The DCT's taps are whole numbers here: (1, 1, 1), (1, 0, −1) and (1, −2, 1).
_POWERS = np.outer([3, 2, 6], [3, 2, 6]).ravel().astype(np.float32)
_WINDOW_SUM = 4 * 16 * 16  # a cell's four pixels, times the taps (1, 4, 6, 4, 1) along each axis


def at_half_size(planes: np.ndarray, variance: np.ndarray, strength: float) -> None:
    """Filter, in place, the next octave down, which 3×3 blocks cannot reach."""
    small = np.stack([halved(plane) for plane in planes])
    change = subband_wiener(small, variance[::2, ::2] * np.float32(strength)) - small
    for plane, coarse in zip(planes, change, strict=True):
        add_to(plane[None], enlarge(coarse, *plane.shape, 2.0)[None])


@kernel
def subband_wiener(planes: np.ndarray, variance: np.ndarray) -> np.ndarray:
    """Filter bands × H × W, mirrored at its borders, for noise of `variance` (H × W)."""
    out = np.empty_like(planes)
    down, across = -(-planes.shape[1] // _BLOCK_HEIGHT), -(-planes.shape[2] // _BLOCK_WIDTH)
    height = -(-planes.shape[1] // (2 * down)) * 2
    for block in prange(down * across):
        top, left = row_index(block) // across * height, row_index(block) % across * _BLOCK_WIDTH
        _filter_block(planes, variance, top, min(top + height, planes.shape[1]), left, out)
    return out


@helper
def _filter_block(
    planes: np.ndarray, variance: np.ndarray, top: int, bottom: int, left: int, out: np.ndarray
) -> None:
    """Analyse, shrink and synthesise one block. A buffer's first axis is a ring of rows."""
    bands, height, width = planes.shape
    columns = np.empty(2 * _CELLS + 2, np.uint64)
    for x in range(len(columns)):
        columns[x] = mirrored(left - _HALO + x, width)
    pixels = np.zeros((4, bands, 2, _LINE), np.float32)  # even columns, then odd ones
    detail = np.empty((3, bands, 9, 4, _CELLS), np.float32)  # by subband and place in the cell
    moments = np.empty((5, 9, bands, bands, _CELLS), np.float32)
    noise = np.zeros(detail.shape[1:], np.float32)
    removed = np.zeros((4, bands, 4, _CELLS), np.float32)  # from a cell's four columns
    system = np.empty((bands, bands, _CELLS), np.float32)
    room, precision = np.zeros((bands, _LINE), np.float32), np.empty(_CELLS, np.float32)
    for row in range((bottom - top + 1) // 2 + 5):
        for y in range(2 * row + 2 if row else 0, 2 * row + 4):
            _read(planes, mirrored(top - _HALO + y, height), columns, pixels[y % 4])
        _analyse(pixels, row, detail[row % 3])
        _measure(detail[row % 3], room, moments[row % 5])
        if row < 4:
            continue
        y = top - _HALO + 2 * (row - 2)
        levels = variance[mirrored(y + 1, height)]
        for x in range(_CELLS):
            precision[x] = np.float32(1 / _WINDOW_SUM) / levels[columns[2 * x + 1]]
        for subband in range(1, 9):
            _noise_shares(moments, row, subband, precision, room, system)
            _take_shares(system, detail[(row - 2) % 3], subband, noise)
        _synthesise(noise, y, removed)
        for done in range(y, y + 2):
            if top <= done < bottom:
                _write(planes, removed[done % 4], done, left, out)
            removed[done % 4] = 0


@helper
def _read(planes: np.ndarray, y: int, columns: np.ndarray, out: np.ndarray) -> None:
    for band in range(len(planes)):
        row, even, odd = planes[band, y], out[band, 0], out[band, 1]
        for x in range(_CELLS + 1):
            even[x], odd[x] = row[columns[2 * x]], row[columns[2 * x + 1]]


@helper
def _write(planes: np.ndarray, removed: np.ndarray, y: int, left: int, out: np.ndarray) -> None:
    for band in range(len(planes)):
        source, target, parts = planes[band, y, left:], out[band, y, left:], removed[band]
        for x in range(min(_BLOCK_WIDTH, len(source))):
            parity, cell = x & 1, (x + _HALO) >> 1
            target[x] = source[x] + parts[parity, cell] + parts[parity + 2, cell - 1]


@inlined
def _dct(a: Lanes, b: Lanes, c: Lanes) -> tuple[Lanes, ...]:
    return a + c + b, a - c, a + c - 2 * b


@inlined
def _dct_adjoint(low: Lanes, middle: Lanes, high: Lanes) -> tuple[Lanes, ...]:
    return low + high + middle, low - 2 * high, low + high - middle


@inlined
def _column(pixels: np.ndarray, rows: tuple[int, ...], at: int) -> tuple[Lanes, ...]:
    return _dct(load(pixels, rows[0] + at), load(pixels, rows[1] + at), load(pixels, rows[2] + at))


@inlined
def _three_rows(ring: np.ndarray, y: int) -> tuple[int, ...]:
    size = ring.size // 4
    return y % 4 * size, (y + 1) % 4 * size, (y + 2) % 4 * size


@helper
def _analyse(pixels: np.ndarray, row: int, out: np.ndarray) -> None:
    """The nine DCT coefficients at each of the four pixels of a row of cells."""
    for band in range(len(out)):
        for dy in range(2):
            rows = _three_rows(pixels, 2 * row + dy)
            for x in range(0, _CELLS, LANES):
                at = band * 2 * _LINE + x
                a, b = _column(pixels, rows, at), _column(pixels, rows, at + _LINE)
                c, d = _column(pixels, rows, at + 1), _column(pixels, rows, at + _LINE + 1)
                for down in range(3):
                    first, second = _dct(a[down], b[down], c[down]), _dct(b[down], c[down], d[down])
                    for across in range(3):
                        at = ((band * 9 + 3 * down + across) * 4 + 2 * dy) * _CELLS + x
                        store(out, at, first[across])
                        store(out, at + _CELLS, second[across])


@helper
def _synthesise(noise: np.ndarray, y: int, removed: np.ndarray) -> None:
    """The adjoint of `_analyse`."""
    for band in range(len(noise)):
        for place in range(4):
            rows = _three_rows(removed, y + place // 2)
            for x in range(0, _CELLS, LANES):
                at = (band * 36 + place) * _CELLS + x
                low, middle = _spread_across(noise, at), _spread_across(noise, at + 12 * _CELLS)
                high = _spread_across(noise, at + 24 * _CELLS)
                for dx in range(3):
                    values = _dct_adjoint(low[dx], middle[dx], high[dx])
                    for dy in range(3):
                        at = rows[dy] + (band * 4 + place % 2 + dx) * _CELLS + x
                        store(removed, at, load(removed, at) + values[dy])


@inlined
def _spread_across(noise: np.ndarray, at: int) -> tuple[Lanes, ...]:
    return _dct_adjoint(load(noise, at), load(noise, at + 4 * _CELLS), load(noise, at + 8 * _CELLS))


@inlined
def _window(values: np.ndarray, places: tuple[int, ...], at: int) -> Lanes:
    outer = load(values, places[0] + at) + load(values, places[4] + at)
    inner = load(values, places[1] + at) + load(values, places[3] + at)
    return outer + 4 * inner + 6 * load(values, places[2] + at)


@helper
def _measure(detail: np.ndarray, room: np.ndarray, out: np.ndarray) -> None:
    """Products of the bands, summed over each cell and its neighbours in the row."""
    bands = len(detail)
    for subband in range(1, 9):
        for a in range(bands):
            for b in range(a + 1):
                for x in range(0, _CELLS, LANES):
                    total = spread(0)
                    for place in range(4):
                        at = (4 * subband + place) * _CELLS + x
                        total += load(detail, a * 36 * _CELLS + at) * load(
                            detail, b * 36 * _CELLS + at
                        )
                    store(room, b * _LINE + x + 2, total)
            for b in range(a + 1):
                for x in range(0, _CELLS, LANES):
                    at = ((subband * bands + a) * bands + b) * _CELLS + x
                    store(out, at, _window(room, (0, 1, 2, 3, 4), b * _LINE + x))


@helper
def _noise_shares(
    moments: np.ndarray,
    row: int,
    subband: int,
    precision: np.ndarray,
    room: np.ndarray,
    out: np.ndarray,
) -> None:
    """−(covariance / variance + I)⁻¹ for the middle one of the five rows of cells up to `row`."""
    bands, size, weight = len(out), moments.size // 5, np.float32(1) / _POWERS[subband]
    first = row - 4
    rows = (
        first % 5 * size, (first + 1) % 5 * size, (first + 2) % 5 * size,
        (first + 3) % 5 * size, row % 5 * size,
    )  # fmt: skip
    for a in range(bands):
        for b in range(a + 1):
            # The diagonal is raised a little more, so that float32 can invert the matrix.
            scale, unit = weight * np.float32(1 + 2e-5 * (a == b)), np.float32(a == b)
            for x in range(0, _CELLS, LANES):
                at = (a * bands + b) * _CELLS + x
                total = _window(moments, rows, subband * out.size + at)
                store(out, at, total * (scale * load(precision, x)) + unit)
    negate_and_invert(out, _CELLS, room)


@helper
def _take_shares(shares: np.ndarray, detail: np.ndarray, subband: int, out: np.ndarray) -> None:
    """Minus the noise in one subband: the matrices of `_noise_shares` times the coefficients."""
    bands, weight = len(shares), np.float32(1 / 9) / _POWERS[subband]  # nine blocks cover a pixel
    for band in range(bands):
        for x in range(0, _CELLS, LANES):
            a = b = c = d = spread(0)
            for other in range(bands):
                share = load(shares, (max(band, other) * bands + min(band, other)) * _CELLS + x)
                at = (other * 9 + subband) * 4 * _CELLS + x
                a, b = a + share * load(detail, at), b + share * load(detail, at + _CELLS)
                c += share * load(detail, at + 2 * _CELLS)
                d += share * load(detail, at + 3 * _CELLS)
            for place, total in enumerate((a, b, c, d)):
                store(out, ((band * 9 + subband) * 4 + place) * _CELLS + x, weight * total)
