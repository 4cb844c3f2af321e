"""The one conjugate-gradient solver. Sums go row by row, so threads do not change the result."""

from typing import Protocol

import numpy as np
from numba import prange

from .jit import kernel


class System(Protocol):
    """A symmetric positive definite matrix."""

    def multiply(self, vector: np.ndarray, out: np.ndarray) -> float:
        """Write the product to `out`, and return `vector · out`."""

    def inverse_diagonal(self) -> np.ndarray: ...


def conjugate_gradient(
    system: System, residual: np.ndarray, tolerance: float, most_steps: int
) -> np.ndarray:
    """Solve system · x = residual with Jacobi scaling, until the residual falls by `tolerance`.

    Callers pass the residual of their best guess and add the result to it: float32 holds a small
    correction far better than a whole solution. `residual` is used up.
    """
    scales = np.full(residual.shape, system.inverse_diagonal(), np.float32)
    solution, direction, product = np.zeros_like(residual), residual * scales, residual * 0
    x, r, d, q, s = (
        array.reshape(-1, array.shape[-1])
        for array in (solution, residual, direction, product, scales)
    )
    size = _lessen(r, np.float32(0), q, s).sum()
    goal = size * tolerance**2
    for _ in range(most_steps):
        if size <= goal or (curvature := system.multiply(direction, product)) <= 0:
            break
        step = np.float32(size / curvature)
        size, last = _lessen(r, step, q, s).sum(), size
        _advance(x, d, r, s, step, np.float32(size / last))
    return solution


@kernel
def _lessen(
    residual: np.ndarray, step: float, product: np.ndarray, scales: np.ndarray
) -> np.ndarray:
    sizes = np.empty(len(residual))
    for y in prange(len(residual)):
        size = np.float32(0)
        for x in range(residual.shape[1]):
            value = residual[y, x] - step * product[y, x]
            residual[y, x] = value
            size += value * value * scales[y, x]
        sizes[y] = size
    return sizes


@kernel
def _advance(
    solution: np.ndarray,
    direction: np.ndarray,
    residual: np.ndarray,
    scales: np.ndarray,
    step: float,
    keep: float,
) -> None:
    for y in prange(len(solution)):
        for x in range(solution.shape[1]):
            old = direction[y, x]
            solution[y, x] += step * old
            direction[y, x] = residual[y, x] * scales[y, x] + keep * old
