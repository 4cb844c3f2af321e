"""Weighted Laplacian systems on the pixel grid, matrix-free, with a multilevel preconditioner."""

import functools
from dataclasses import dataclass

import numpy as np
from numba import prange

from .jit import helper, kernel


@dataclass(eq=False)
class Laplacian:
    """The matrix of Σ anchor·u² + left·(u − u_left)² + up·(u − u_up)² + skew·(u_left − u_up)².

    All are H×W float32. `left` and `skew` are zero in the first column, `up` and `skew` in the
    first row.
    """

    anchor: np.ndarray
    left: np.ndarray
    up: np.ndarray
    skew: np.ndarray | None = None
    levels: int = 16

    def multiply(self, vector: np.ndarray, out: np.ndarray) -> float:
        skew = self.left[:0] if self.skew is None else self.skew
        return float(_multiply(self.anchor, self.left, self.up, skew, vector, out).sum())

    def coarser(self) -> "Laplacian":
        """The same energy for smooth u, on 2×2 blocks."""
        left, up = _crossing(self.left, self.up)
        return Laplacian(block_sums(self.anchor), left, up, levels=self.levels - 1)

    def precondition(self, vector: np.ndarray, out: np.ndarray) -> float:
        """Jacobi on every level, added up (Bramble et al. 1990)."""
        return float(_add_levels(vector, *self._inverse_diagonals, out).sum())

    @functools.cached_property
    def _inverse_diagonals(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """All levels end to end, their shapes, and room for a residual on each coarse one."""
        system, diagonals = self, [inverse_diagonal(self.anchor, self.left, self.up)]
        while system.levels > 1 and max(system.anchor.shape) > 2:
            system = system.coarser()
            diagonals.append(inverse_diagonal(system.anchor, system.left, system.up))
        joined = np.concatenate([diagonal.ravel() for diagonal in diagonals])
        return joined, np.array([diagonal.shape for diagonal in diagonals]), np.empty_like(joined)


@kernel
def _multiply(
    anchor: np.ndarray,
    left: np.ndarray,
    up: np.ndarray,
    skew: np.ndarray,
    u: np.ndarray,
    out: np.ndarray,
) -> np.ndarray:
    height, width = u.shape
    dots = np.empty(height)
    for index in prange(height):
        y = np.int64(index)
        lower = min(y + 1, height - 1)
        here, above, below, row = u[y], u[max(y - 1, 0)], u[lower], out[y]
        own, side, over, under = anchor[y], left[y], up[y], up[lower]
        for x in range(width):
            value = here[x]
            row[x] = own[x] * value + over[x] * (value - above[x]) + under[x] * (value - below[x])
        _add_links(row[1:], side[1:], here[1:], here)
        _add_links(row[:-1], side[1:], here, here[1:])
        if skew.size:
            _add_links(row[:-1], skew[y, 1:], here, above[1:])
            if y < lower:
                _add_links(row[1:], skew[lower, 1:], here[1:], below)
        dots[y] = _dot(here, row)
    return dots


@helper
def _add_links(row: np.ndarray, weight: np.ndarray, own: np.ndarray, other: np.ndarray) -> None:
    for x in range(len(row)):
        row[x] += weight[x] * (own[x] - other[x])


@helper
def _dot(a: np.ndarray, b: np.ndarray) -> float:
    total = np.float32(0)
    for x in range(len(a)):
        total += a[x] * b[x]
    return float(total)


@helper
def _sum_row(fine: np.ndarray, y: int, out: np.ndarray) -> None:
    height, width = fine.shape
    first, second = fine[2 * y], fine[min(2 * y + 1, height - 1)]
    count = np.float32(2 * y + 1 < height)
    for x in range(width // 2):
        out[x] = first[2 * x] + first[2 * x + 1] + count * (second[2 * x] + second[2 * x + 1])
    if width % 2:
        out[-1] = first[-1] + count * second[-1]


@helper
def _lift_row(fine: np.ndarray, scale: np.ndarray, coarse: np.ndarray, out: np.ndarray) -> None:
    for x in range(len(fine) // 2):
        first = fine[2 * x] * scale[2 * x] + coarse[x]
        second = fine[2 * x + 1] * scale[2 * x + 1] + coarse[x]
        out[2 * x], out[2 * x + 1] = first, second
    if len(fine) % 2:
        out[-1] = fine[-1] * scale[-1] + coarse[-1]


@helper
def _level(joined: np.ndarray, shapes: np.ndarray, level: int) -> np.ndarray:
    start = 0
    for finer in range(level):
        start += shapes[finer, 0] * shapes[finer, 1]
    height, width = shapes[level, 0], shapes[level, 1]
    return joined[start : start + height * width].reshape(height, width)


@helper
def _add_coarse_levels(inverse: np.ndarray, shapes: np.ndarray, room: np.ndarray) -> None:
    for level in range(2, len(shapes)):
        fine, coarse = _level(room, shapes, level - 1), _level(room, shapes, level)
        for y in range(len(coarse)):
            _sum_row(fine, y, coarse[y])
    coarse = np.zeros((shapes[-1, 0], shapes[-1, 1]), np.float32)
    for level in range(len(shapes) - 1, 0, -1):
        fine, scale = _level(room, shapes, level), _level(inverse, shapes, level)
        lifted = np.empty(fine.shape[1], np.float32)
        for y in range(len(fine)):
            _lift_row(fine[y], scale[y], coarse[y // 2], lifted)
            for x in range(len(lifted)):
                fine[y, x] = lifted[x]
        coarse = fine


@kernel
def _add_levels(
    vector: np.ndarray, inverse: np.ndarray, shapes: np.ndarray, room: np.ndarray, out: np.ndarray
) -> np.ndarray:
    height, width = vector.shape
    if len(shapes) > 1:
        coarse = _level(room, shapes, 1)
        for y in prange(len(coarse)):
            _sum_row(vector, np.int64(y), coarse[y])
        _add_coarse_levels(inverse, shapes, room)
    else:
        coarse = np.zeros((1, width), np.float32)
    scale, dots = _level(inverse, shapes, 0), np.empty(height)
    for y in prange(height):
        _lift_row(vector[y], scale[y], coarse[min(np.int64(y) // 2, len(coarse) - 1)], out[y])
        dots[y] = _dot(vector[y], out[y])
    return dots


@helper
def block_sums(plane: np.ndarray) -> np.ndarray:
    out = np.empty(((plane.shape[0] + 1) // 2, (plane.shape[1] + 1) // 2), np.float32)
    for y in range(len(out)):
        _sum_row(plane, y, out[y])
    return out


@helper
def _crossing(left: np.ndarray, up: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean weight of the two links between neighbouring blocks."""
    height, width = left.shape
    across = np.empty(((height + 1) // 2, (width + 1) // 2), np.float32)
    down = np.empty_like(across)
    for y in range(across.shape[0]):
        for x in range(across.shape[1]):
            across[y, x] = (left[2 * y, 2 * x] + left[min(2 * y + 1, height - 1), 2 * x]) / 2
            down[y, x] = (up[2 * y, 2 * x] + up[2 * y, min(2 * x + 1, width - 1)]) / 2
    return across, down


@helper
def inverse_diagonal(anchor: np.ndarray, left: np.ndarray, up: np.ndarray) -> np.ndarray:
    height, width = anchor.shape
    out = np.empty((height, width), np.float32)
    for y in range(height):
        # The first row and column hold zeros, which stand in for the links past the last.
        under, row = up[(y + 1) % height], out[y]
        for x in range(width):
            row[x] = anchor[y, x] + left[y, x] + up[y, x] + under[x]
        right = left[y, 1:]
        for x in range(width - 1):
            row[x] += right[x]
        for x in range(width):
            row[x] = np.float32(1) / max(row[x], np.float32(1e-20))
    return out
