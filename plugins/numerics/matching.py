"""Block matching: for patches on a grid, the most similar patches nearby."""

import numpy as np
from numba import prange

from .jit import helper, kernel


def match_patches(
    planes: np.ndarray, side: int, stride: int, reach: int, count: int, offset: int = 0
) -> np.ndarray:
    """Corners [grid row, grid column, rank, (y, x)] of the patches of bands × H × W most alike.

    Rank 0 is the grid's own patch, and the grid covers every pixel. H and W are at least `side`.
    """
    rows, columns = (
        np.unique(np.clip(np.arange(-(offset % stride), n, stride), 0, n - side))
        for n in planes.shape[1:]
    )
    nearby = np.prod([min(reach, n - side) + 1 for n in planes.shape[1:]])
    span = np.arange(-reach, reach + 1)
    shifts = np.stack(np.meshgrid(span, span, indexing="ij"), -1).reshape(-1, 2)
    # Near patches are likelier to match, so trying them first spares most insertions.
    shifts = shifts[np.argsort((shifts**2).sum(1), kind="stable")]
    return _match(np.ascontiguousarray(planes), rows, columns, shifts, side, min(count, nearby))


@helper
def _column_distances(
    planes: np.ndarray, y: int, dy: int, dx: int, side: int, out: np.ndarray
) -> None:
    first = max(0, -dx)
    part = out[first : len(out) - max(0, dx)]
    part[:] = 0
    for band in range(len(planes)):
        for row in range(y, y + side):
            here, there = planes[band, row, first:], planes[band, row + dy, first + dx :]
            for x in range(len(part)):
                part[x] += (here[x] - there[x]) ** 2


@helper
def _match_row(
    planes: np.ndarray, y: int, columns: np.ndarray, shifts: np.ndarray, side: int, out: np.ndarray
) -> None:
    (_, height, width), count = planes.shape, out.shape[1]
    best = np.full((len(columns), count), np.inf, np.float32)
    chosen = np.zeros((len(columns), count), np.int32)
    sums, distances = np.zeros(width, np.float32), np.empty(width - side + 1, np.float32)
    for shift in range(len(shifts)):
        dy, dx = shifts[shift, 0], shifts[shift, 1]
        if not (0 <= y + dy <= height - side and abs(dx) <= width - side):
            continue
        _column_distances(planes, y, dy, dx, side, sums)
        distances[:] = 0
        for step in range(side):
            shifted = sums[step:]
            for x in range(len(distances)):
                distances[x] += shifted[x]
        for n in range(len(columns)):
            distance = distances[np.uint64(columns[n])]
            if distance < best[n, count - 1] and 0 <= columns[n] + dx <= width - side:
                rank = min(shift, count - 1)
                while rank > 0 and best[n, rank - 1] > distance:
                    best[n, rank], chosen[n, rank] = best[n, rank - 1], chosen[n, rank - 1]
                    rank -= 1
                best[n, rank], chosen[n, rank] = distance, shift
    for n in range(len(columns)):
        for rank in range(count):
            out[n, rank, 0] = y + shifts[chosen[n, rank], 0]
            out[n, rank, 1] = columns[n] + shifts[chosen[n, rank], 1]


@kernel
def _match(
    planes: np.ndarray,
    rows: np.ndarray,
    columns: np.ndarray,
    shifts: np.ndarray,
    side: int,
    count: int,
) -> np.ndarray:
    corners = np.empty((len(rows), len(columns), count, 2), np.int32)
    for row in prange(len(rows)):
        _match_row(planes, rows[row], columns, shifts, side, corners[row])
    return corners


def strips(corners: np.ndarray, side: int) -> list[np.ndarray]:
    """Two sets of (first, last) grid rows. The strips of one set touch no pixel in common.

    Threads can so add patches into one picture without locks, and in a fixed order.
    """
    tops = corners[:, 0, 0, 0]
    reach = max(int(np.abs(corners[..., 0] - tops[:, None, None]).max()), 1)
    strip = tops // (2 * reach + side)
    starts = np.searchsorted(strip, np.arange(strip[-1] + 2))
    bounds = np.stack([starts[:-1], starts[1:]], axis=1)
    return [np.ascontiguousarray(bounds[parity::2]) for parity in (0, 1)]
