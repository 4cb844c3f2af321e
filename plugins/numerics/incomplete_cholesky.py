"""Incomplete Cholesky factors of a weighted Laplacian (Meijerink and van der Vorst 1977).

Robust weights tie clusters of pixels together a million times more firmly than the rest. Diagonal
scaling moves such a cluster one pixel per step; these sweeps carry a change right through it.
Links between strips of rows are left out, so that threads can take a strip each.
"""

import numpy as np
from numba import prange

from .jit import helper, kernel, row_index
from .lanes import dot

_STRIP = 64


@kernel
def inverse_pivots(anchor: np.ndarray, left: np.ndarray, up: np.ndarray) -> np.ndarray:
    """Pivots are built from sums of positive terms alone, which float32 holds at any contrast."""
    height, width = anchor.shape
    out = np.empty((height, width), np.float32)
    for strip in prange(-(-height // _STRIP)):
        # How much of a link from below survives the elimination of the pixel above.
        share, spare = np.ones(width, np.float32), np.empty(width, np.float32)
        for y in range(row_index(strip) * _STRIP, min((row_index(strip) + 1) * _STRIP, height)):
            # The first row and column hold zeros, which stand in for the links past the last.
            under, beside, carried = up[(y + 1) % height], left[y], np.float32(0)
            for x in range(width):
                spare[x] = anchor[y, x] + up[y, x] * share[x] + np.float32(1e-20)
            for x in range(width):
                right = beside[x + 1] if x + 1 < width else np.float32(0)
                own = spare[x] + carried
                inverse = np.float32(1) / (own + (under[x] + right))
                carried = right * (own + under[x]) * inverse
                out[y, x], share[x] = inverse, (own + right) * inverse
    return out


@helper
def _carry(row: np.ndarray, shares: np.ndarray, first: int, step: int) -> None:
    """row[x] += shares[x] · row[x − step] in turn; in pairs, which halves the chain of waits."""
    last, x = row[first], first + step
    for _ in range((len(row) - 1) // 2):
        one, two = np.uint64(x), np.uint64(x + step)
        own, share = row[one], shares[one]
        row[one] = own + share * last
        row[two] = last = (row[two] + shares[two] * own) + (shares[two] * share) * last
        x += 2 * step
    if len(row) % 2 == 0:
        row[x] += shares[x] * last


@kernel
def substitute(
    inverses: np.ndarray, left: np.ndarray, up: np.ndarray, residual: np.ndarray, out: np.ndarray
) -> np.ndarray:
    """Solve with the factors; returns each strip's share of `residual · out`."""
    height, width = residual.shape
    dots = np.zeros(-(-height // _STRIP))
    for strip in prange(len(dots)):
        top, bottom = row_index(strip) * _STRIP, min((row_index(strip) + 1) * _STRIP, height)
        shares, nothing = np.empty(width, np.float32), np.zeros(width, np.float32)
        for y in range(top, bottom):
            row, above, inverse = out[y], out[y - 1] if y > top else nothing, inverses[y]
            for x in range(width):
                row[x] = inverse[x] * (residual[y, x] + up[y, x] * above[x])
                shares[x] = inverse[x] * left[y, x]
            _carry(row, shares, 0, 1)
        for y in range(bottom - 1, top - 1, -1):
            row, inverse, right = out[y], inverses[y], left[y, 1:]
            if y + 1 < bottom:
                under, below = up[y + 1], out[y + 1]
                for x in range(width):
                    row[x] += inverse[x] * under[x] * below[x]
            for x in range(width - 1):
                shares[x] = inverse[x] * right[x]
            _carry(row, shares, width - 1, -1)
            dots[strip] += dot(residual[y], row)
    return dots
