"""Change a picture's size."""

import numpy as np
from numba import prange

from .jit import helper, kernel


def thumbnail(values: np.ndarray, side: int = 256) -> np.ndarray:
    """An H×W×bands picture averaged down to about `side` pixels across, for statistics."""
    return block_means(values, max(1, round(max(values.shape[:2]) / side)))


def fill_holes(plane: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Fill smoothly from ever coarser means, as far as `weights` fall short of 1."""
    weights = np.minimum(weights, 1, dtype=np.float32)
    if plane.size == 1 or weights.min() == 1:
        return plane.astype(np.float32)
    total, weight = np.moveaxis(block_means(np.dstack([plane * weights, weights]), 2), 2, 0)
    coarse = fill_holes(total / np.maximum(weight, 1e-20), 4 * weight)
    return (weights * plane + (1 - weights) * enlarge(coarse, *plane.shape, 2.0)).astype(np.float32)


@kernel
def block_means(values: np.ndarray, factor: int) -> np.ndarray:
    """Means of factor × factor blocks of H×W×bands; the last ones may be smaller."""
    height, width, bands = values.shape
    rows, columns = -(-height // factor), -(-width // factor)
    out = np.empty((rows, columns, bands), np.float32)
    flat = values.reshape(height, width * bands)
    for row in prange(rows):
        top, bottom = row * factor, min(row * factor + factor, height)
        total = np.zeros(width * bands, np.float32)
        for y in range(top, bottom):
            for x in range(width * bands):
                total[x] += flat[y, x]
        for column in range(columns):
            left, right = column * factor, min(column * factor + factor, width)
            for band in range(bands):
                value = np.float32(0)
                for x in range(left, right):
                    value += total[x * bands + band]
                out[row, column, band] = value / ((bottom - top) * (right - left))
    return out


@helper
def _neighbours(index: int, step: float, count: int) -> tuple[int, int, np.float32]:
    place = min(max((index + 0.5) * step - 0.5, 0.0), count - 1.0)
    low = int(place)
    return low, min(low + 1, count - 1), np.float32(place - low)


@kernel
def enlarge(plane: np.ndarray, height: int, width: int, factor: float = 0.0) -> np.ndarray:
    """Bilinear interpolation between cell centres; cells are `factor` pixels, or fill the frame."""
    rows, columns = plane.shape
    down, across = (1 / factor, 1 / factor) if factor else (rows / height, columns / width)
    wide = np.empty((rows, width), np.float32)
    for row in prange(rows):
        for x in range(width):
            left, right, share = _neighbours(x, across, columns)
            wide[row, x] = plane[row, left] + share * (plane[row, right] - plane[row, left])
    out = np.empty((height, width), np.float32)
    for y in prange(height):
        top, bottom, share = _neighbours(y, down, rows)
        for x in range(width):
            out[y, x] = wide[top, x] + share * (wide[bottom, x] - wide[top, x])
    return out
