"""Means over the whole blocks of a picture, and the filters' shares of a CFA tile."""

import numpy as np


def whole_block_means(values: np.ndarray, down: int, across: int) -> np.ndarray:
    """Of H × W × anything. What is left over at the bottom and the right is dropped."""
    rows, columns = len(values) // down, values.shape[1] // across
    strips = values[: rows * down, : columns * across].reshape(rows, down, -1).mean(1)
    return strips.reshape(rows, columns, across, *values.shape[2:]).mean(2)


def tile_place_means(values: np.ndarray, side: int, period: tuple[int, ...]) -> np.ndarray:
    """[block row, block column, row in the tile, column in the tile, …], in blocks of whole tiles.

    A block is as many tiles of the size `period` as fit into `side` pixels, and at least one.
    """
    (down, across), (height, width) = period, values.shape[:2]
    whole = values[: height - height % down, : width - width % across]
    tiles = whole.reshape(height // down, down, -1, across, *values.shape[2:]).swapaxes(1, 2)
    return whole_block_means(tiles, max(side // down, 1), max(side // across, 1))


def filter_shares(tile: np.ndarray) -> np.ndarray:
    """The share of the pixels that each filter has."""
    return np.bincount(tile.ravel()) / tile.size
