"""Iterative solvers hold dozens of planes, so they take a large frame in tiles."""

from collections.abc import Callable

import numpy as np

from .tiling import Window, in_tiles

# The most pixels that are solved at once. Higher takes more memory; lower spends time on overlaps.
WHOLE_PIXELS = 1_200_000
# The side of a larger frame's tiles, which trades the same two. Several are solved at once.
TILE = 640


def is_large(shape: tuple[int, ...]) -> bool:
    return shape[0] * shape[1] > WHOLE_PIXELS


def whole_or_tiled(
    work: Callable[[Window], np.ndarray],
    shape: tuple[int, ...],
    overlap: int,
    align: int = 1,
    parts: int = 1,
) -> list[np.ndarray]:
    """As `in_tiles`, with one window unless the frame is large."""
    sides = (TILE, TILE) if is_large(shape) else (shape[0], shape[1])
    return in_tiles(work, shape, sides, overlap, (align, align), parts)
