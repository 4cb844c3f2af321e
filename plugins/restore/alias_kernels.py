"""Kernels for the frequencies that a CFA aliases onto each other (Tang et al. 2015, appendix B).

With a tile of P×Q pixels, the frequencies (a·H/P + row, b·W/Q + column) form one group, in which
a·Q + b is the alias index. A real frame needs only the first half of the columns. Threads share
the rows, and every inner loop runs along the columns, in separate real and imaginary planes.

`otf` is [group row, band, alias, real or imaginary, group column]. Sampling moves each alias onto
`targets[shift, alias]` with the gain `mixing[shift, band]`: together they are Ψ of Eq. 47.
"""

import numpy as np
from numba import prange

from ..numerics.jit import helper, kernel


@helper
def _gather(half: np.ndarray, width: int, row: int, tile: tuple, out: np.ndarray) -> None:
    """One row of groups from a half spectrum; the missing half is its conjugate mirror image."""
    height, columns = half.shape[0], out.shape[2]
    for alias in range(out.shape[0]):
        y = alias // tile[1] * (height // tile[0]) + row
        start = alias % tile[1] * (width // tile[1])
        real, imaginary = out[alias, 0], out[alias, 1]
        stored = max(0, min(columns, width // 2 + 1 - start))
        direct, mirrored = half[y, start:], half[(height - y) % height]
        for x in range(stored):
            real[x], imaginary[x] = direct[x].real, direct[x].imag
        for x in range(stored, columns):
            value = mirrored[width - start - x]
            real[x], imaginary[x] = value.real, -value.imag


@helper
def _scatter(groups: np.ndarray, width: int, row: int, tile: tuple, half: np.ndarray) -> None:
    """The inverse of `_gather`."""
    height, columns, period = half.shape[0], groups.shape[2], width // tile[1]
    for alias in range(groups.shape[0]):
        y, start = alias // tile[1] * (height // tile[0]) + row, alias % tile[1] * period
        real, imaginary = groups[alias, 0], groups[alias, 1]
        stored = max(0, min(columns, width // 2 + 1 - start))
        direct, mirrored = half[y, start:], half[(height - y) % height]
        for x in range(stored):
            direct[x] = np.complex64(complex(real[x], imaginary[x]))
        # The first and the middle column mirror onto groups that another row writes.
        for x in range(max(stored, 1), (period + 1) // 2):
            mirrored[width - start - x] = np.complex64(complex(real[x], -imaginary[x]))


@helper
def _add_scaled(total: np.ndarray, factor: complex, term: np.ndarray) -> None:
    real, imaginary = np.float32(factor.real), np.float32(factor.imag)
    for x in range(total.shape[1]):
        a, b = term[0, x], term[1, x]
        total[0, x] += real * a - imaginary * b
        total[1, x] += real * b + imaginary * a


@helper
def _add_product(total: np.ndarray, sign: int, a: np.ndarray, b: np.ndarray, turn: int) -> None:
    """total += sign · a · b, where b is conjugated if `turn` is -1."""
    scale, flip = np.float32(sign), np.float32(turn)
    for x in range(total.shape[1]):
        real, imaginary = b[0, x], flip * b[1, x]
        first, second = scale * a[0, x], scale * a[1, x]
        total[0, x] += first * real - second * imaginary
        total[1, x] += first * imaginary + second * real


@helper
def _scale(values: np.ndarray, factors: np.ndarray) -> None:
    for x in range(values.shape[1]):
        values[0, x] *= factors[x]
        values[1, x] *= factors[x]


@helper
def _lower(row: int, column: int) -> int:
    """An entry's index in a lower triangle that is packed row by row."""
    return row * (row + 1) // 2 + column


@kernel
def factorise(
    otf: np.ndarray,
    mixing: np.ndarray,
    targets: np.ndarray,
    basis: np.ndarray,
    variance: np.ndarray,
    factors: np.ndarray,
) -> None:
    """Each group's Cholesky factor L of I + F·V·Fᴴ (Eq. 42), with its diagonal inverted.

    The work is in float64, since the lowest frequencies are badly conditioned.
    """
    rows, bands, aliases, _, columns = otf.shape
    shifts = len(mixing)
    for row in prange(rows):
        matrix = np.zeros((factors.shape[1], 2, columns))
        spread = np.empty((shifts, 2, columns))
        for alias in range(aliases):
            for x in range(columns):  # as a slice, this takes seconds more to compile
                matrix[_lower(alias, alias), 0, x] += 1.0
            for part in range(bands):
                spread[:] = 0
                deviation = np.sqrt(variance[row, part, alias])
                for shift in range(shifts):
                    for band in range(bands):
                        if basis[band, part] != 0:
                            gain = mixing[shift, band] * basis[band, part]
                            _add_scaled(spread[shift], gain, otf[row, band, alias])
                    _scale(spread[shift], deviation)
                for first in range(shifts):
                    for second in range(shifts):
                        i, j = targets[first, alias], targets[second, alias]
                        if i >= j:
                            _add_product(matrix[_lower(i, j)], 1, spread[first], spread[second], -1)
        for i in range(aliases):
            for j in range(i + 1):
                entry = matrix[_lower(i, j)]
                for k in range(j):
                    _add_product(entry, -1, matrix[_lower(i, k)], matrix[_lower(j, k)], -1)
                if j < i:
                    _scale(entry, matrix[_lower(j, j), 0])
                else:
                    for x in range(columns):
                        entry[0, x] = 1 / np.sqrt(max(entry[0, x], 1.0))
                for part in range(2):
                    for x in range(columns):
                        factors[row, _lower(i, j), part, x] = entry[part, x]


@helper
def _substitute(factor: np.ndarray, values: np.ndarray) -> None:
    """Solve L·Lᴴ·x = values in place, by forward and back substitution."""
    aliases = len(values)
    for i in range(aliases):
        for k in range(i):
            _add_product(values[i], -1, values[k], factor[_lower(i, k)], 1)
        _scale(values[i], factor[_lower(i, i), 0])
    for i in range(aliases - 1, -1, -1):
        for k in range(i + 1, aliases):
            _add_product(values[i], -1, values[k], factor[_lower(k, i)], -1)
        _scale(values[i], factor[_lower(i, i), 0])


@kernel
def subtract_formed(
    mosaic: np.ndarray,
    planes: np.ndarray,
    otf: np.ndarray,
    mixing: np.ndarray,
    targets: np.ndarray,
    tile: tuple,
    width: int,
    out: np.ndarray,
) -> None:
    """out = mosaic − F·planes, all as half spectra (Eqs. 17 and 18)."""
    rows, bands, aliases, _, columns = otf.shape
    for row in prange(rows):
        residual = np.empty((aliases, 2, columns), np.float32)
        sharp, blurred = np.empty_like(residual), np.empty((2, columns), np.float32)
        _gather(mosaic, width, row, tile, residual)
        for band in range(bands):
            _gather(planes[band], width, row, tile, sharp)
            for alias in range(aliases):
                blurred[:] = 0
                _add_product(blurred, 1, sharp[alias], otf[row, band, alias], 1)
                for shift in range(len(mixing)):
                    _add_scaled(residual[targets[shift, alias]], -mixing[shift, band], blurred)
        _scatter(residual, width, row, tile, out)


@kernel
def explain(
    residual: np.ndarray,
    otf: np.ndarray,
    mixing: np.ndarray,
    targets: np.ndarray,
    basis: np.ndarray,
    variance: np.ndarray,
    factors: np.ndarray,
    tile: tuple,
    width: int,
    correction: np.ndarray,
    unexplained: np.ndarray,
) -> None:
    """Split a residual into a correction of the bands and what stays unexplained (Eq. 43)."""
    rows, bands, aliases, _, columns = otf.shape
    for row in prange(rows):
        left = np.empty((aliases, 2, columns), np.float32)
        _gather(residual, width, row, tile, left)
        _substitute(factors[row], left)
        _scatter(left, width, row, tile, unexplained)
        change = np.zeros((bands, aliases, 2, columns), np.float32)
        back = np.empty((bands, 2, columns), np.float32)
        term = np.empty((2, columns), np.float32)
        for alias in range(aliases):
            back[:] = 0
            for band in range(bands):
                term[:] = 0
                for shift in range(len(mixing)):
                    _add_scaled(term, np.conj(mixing[shift, band]), left[targets[shift, alias]])
                _add_product(back[band], 1, term, otf[row, band, alias], -1)
            for part in range(bands):
                term[:] = 0
                for band in range(bands):
                    if basis[band, part] != 0:
                        _add_scaled(term, np.complex64(basis[band, part]), back[band])
                _scale(term, variance[row, part, alias])
                for band in range(bands):
                    if basis[band, part] != 0:
                        _add_scaled(change[band, alias], np.complex64(basis[band, part]), term)
        for band in range(bands):
            _scatter(change[band], width, row, tile, correction[band])
