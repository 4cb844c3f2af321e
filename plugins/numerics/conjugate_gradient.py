"""The one conjugate-gradient solver. Sums go row by row, so threads do not change the result."""

from typing import Protocol

import numpy as np
from numba import prange

from .jit import kernel


class System(Protocol):
    """A symmetric positive definite matrix. Both methods return the dot product `vector · out`."""

    def multiply(self, vector: np.ndarray, out: np.ndarray) -> float: ...

    def precondition(self, vector: np.ndarray, out: np.ndarray) -> float: ...


def conjugate_gradient(
    system: System, residual: np.ndarray, tolerance: float, most_steps: int
) -> np.ndarray:
    """Solve system · x = residual, until the preconditioned residual falls by `tolerance`.

    Callers pass the residual of their best guess and add the result to it: float32 holds a small
    correction far better than a whole solution. `residual` is used up.
    """
    solution = np.zeros_like(residual)
    direction, scratch = np.empty_like(residual), np.empty_like(residual)
    rows = [a.reshape(-1, a.shape[-1]) for a in (solution, residual, direction, scratch)]
    size = system.precondition(residual, direction)
    goal = size * tolerance**2
    for _ in range(most_steps):
        if size <= goal or (curvature := system.multiply(direction, scratch)) <= 0:
            break
        step = np.float32(size / curvature)
        _subtract_scaled(rows[1], step, rows[3])
        size, last = system.precondition(residual, scratch), size
        _advance(rows[0], rows[2], rows[3], step, np.float32(size / last))
    return solution


@kernel
def _subtract_scaled(target: np.ndarray, factor: float, term: np.ndarray) -> None:
    for y in prange(target.shape[0]):
        for x in range(target.shape[1]):
            target[y, x] -= factor * term[y, x]


@kernel
def _advance(
    solution: np.ndarray, direction: np.ndarray, descent: np.ndarray, step: float, keep: float
) -> None:
    for y in prange(solution.shape[0]):
        for x in range(solution.shape[1]):
            old = direction[y, x]
            solution[y, x] += step * old
            direction[y, x] = descent[y, x] + keep * old
