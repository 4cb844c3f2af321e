"""Each filter's mean in a grid of cells: the statistics for auto exposure and white balance."""

import numpy as np
from numba import prange

from isp import Mosaic

from ..numerics.block_means import compute_filter_shares
from ..numerics.compiler.jit import helper, kernel, row_index
from ..restore.checks_and_metadata import check_frame_size


def compute_filter_means(mosaic: Mosaic, cells: int) -> tuple[np.ndarray, np.ndarray]:
    """Rows × columns × each filter's mean, and rows × columns of the share that is clipped.

    There are about `cells` cells along the longer side. Each is a whole number of CFA tiles.
    """
    tile, shape, size = mosaic.tile, mosaic.values.shape, choose_cell_size(mosaic, cells)
    sums = np.empty((shape[0] // size[0], shape[1] // size[1], tile.max() + 2), np.float32)
    _sum_cells(mosaic.values, mosaic.clipped, tile, *size, sums)
    samples = np.r_[compute_filter_shares(tile), 1] * np.prod(size)
    sums /= samples.astype(np.float32)
    return sums[..., :-1], sums[..., -1]


def choose_cell_size(mosaic: Mosaic, cells: int) -> list[int]:
    """A cell's height and width in pixels, for about `cells` along the longer side."""
    check_frame_size(mosaic)
    shape, side = mosaic.values.shape, max(max(mosaic.values.shape) / cells, 8)
    periods = zip(shape, mosaic.tile.shape, strict=True)
    return [min(max(round(side / period), 1), n // period) * period for n, period in periods]


@helper
def _sum_cell_row(
    values: np.ndarray, clipped: np.ndarray, tile: np.ndarray, size: int, out: np.ndarray
) -> None:
    """For a strip one cell high: `out[cell]` becomes each filter's sum, then the clipped count."""
    (down, across), width = tile.shape, values.shape[1]
    sums, clip_counts = np.zeros((down, width), np.float32), np.zeros(width, np.uint16)
    for y in range(len(values)):
        total, row, is_clipped = sums[y % down], values[y], clipped[y]
        for x in range(width):
            total[x] += row[x]
        for x in range(width):
            clip_counts[x] += is_clipped[x]
    out.fill(0)
    for cell in range(len(out)):
        for x in range(across):
            columns = range(cell * size + x, (cell + 1) * size, across)
            for y in range(down):
                value = np.float32(0)
                for column in columns:
                    value += sums[y, np.uint64(column)]
                out[cell, tile[y, x]] += value
            for column in columns:
                out[cell, -1] += clip_counts[np.uint64(column)]


@kernel
def _sum_cells(
    values: np.ndarray,
    clipped: np.ndarray,
    tile: np.ndarray,
    height: int,
    width: int,
    out: np.ndarray,
) -> None:
    for row in prange(len(out)):
        top = row_index(row) * height
        _sum_cell_row(
            values[top : top + height], clipped[top : top + height], tile, width, out[row]
        )
