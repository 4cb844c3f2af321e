"""Winograd's transforms of whole batches of features, and their adjoints, which training needs.

`features` is batch × H × W × channels, with sides that are multiples of 4 and channels of 16.
`terms` is 36 × tiles × channels. `matrix` is M, one of the two transforms below.
"""

import numpy as np
from numba import prange

from ..compiler.jit import kernel, row_index
from ..simd.wide_vectors import LANES, broadcast, load, store
from .winograd import PATCH, TILE

INPUT_TRANSFORM = np.array(  # Bᵀ
    [
        [4, 0, -5, 0, 1, 0],
        [0, -4, -4, 1, 1, 0],
        [0, 4, -4, -1, 1, 0],
        [0, -2, -1, 2, 1, 0],
        [0, 2, -1, -2, 1, 0],
        [0, 4, 0, -5, 0, 1],
    ],
    np.float32,
)
OUTPUT_TRANSFORM = np.array(  # A
    [[1, 0, 0, 0], [1, 1, 1, 1], [1, -1, 1, -1], [1, 2, 4, 8], [1, -2, 4, -8], [0, 0, 0, 1]],
    np.float32,
)


@kernel
def gather_terms(features: np.ndarray, matrix: np.ndarray, terms: np.ndarray) -> None:
    """Fill `terms` with M d Mᵀ, for the patch d that is centred on each tile, padded with zeros."""
    (batch, height, width, channels), side = features.shape, matrix.shape[1]
    rim, length = (side - TILE) // 2, width * channels
    for index in prange(batch):
        n, strip = row_index(index), np.zeros((width + 2 * rim) * channels, np.float32)
        for row in range(height // TILE):
            top = row * TILE - rim
            for a in range(PATCH):
                for at in range(0, length, LANES):
                    total = broadcast(0)
                    for y in range(max(top, 0), min(top + side, height)):
                        values = load(features, (n * height + y) * length + at)
                        total = total + matrix[a, y - top] * values
                    store(strip, rim * channels + at, total)
                for b in range(PATCH):
                    first = (a * PATCH + b) * terms[0].size
                    first += (n * height // TILE + row) * length // TILE
                    for column in range(width // TILE):
                        for group in range(0, channels, LANES):
                            total = broadcast(0)
                            for x in range(side):
                                values = load(strip, (column * TILE + x) * channels + group)
                                total = total + matrix[b, x] * values
                            store(terms, first + column * channels + group, total)


@kernel
def scatter_terms(terms: np.ndarray, matrix: np.ndarray, features: np.ndarray) -> None:
    """The adjoint of `gather_terms`: add Mᵀ t M, for each tile's terms t, to its patch."""
    (batch, height, width, channels), side = features.shape, matrix.shape[1]
    rim, length, stride = (side - TILE) // 2, width * channels, terms[0].size
    for index in prange(batch):
        n, strips = row_index(index), np.empty((PATCH, (width + 2 * rim) * channels), np.float32)
        for row in range(height // TILE):
            top, first = row * TILE - rim, (n * height // TILE + row) * length // TILE
            for a in range(PATCH):
                strips[a] = 0
                for column in range(width // TILE):
                    for group in range(0, channels, LANES):
                        source = a * PATCH * stride + first + column * channels + group
                        for x in range(side):
                            at = a * strips.shape[1] + (column * TILE + x) * channels + group
                            total = load(strips, at)
                            for b in range(PATCH):
                                total = total + matrix[b, x] * load(terms, source + b * stride)
                            store(strips, at, total)
            for y in range(max(top, 0), min(top + side, height)):
                for at in range(0, length, LANES):
                    total = load(features, (n * height + y) * length + at)
                    for a in range(PATCH):
                        values = load(strips, a * strips.shape[1] + rim * channels + at)
                        total = total + matrix[a, y - top] * values
                    store(features, (n * height + y) * length + at, total)
