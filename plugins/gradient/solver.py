"""Gradient-domain reconstruction with range and base constraints (Shibata et al. 2016, section 3).

Without the constraints this is a weighted screened Poisson equation. With them it is solved by
FISTA, the accelerated proximal gradient method (Beck and Teboulle 2009). The paper takes plain
proximal steps. Ours are the acceleration, a step size for each pixel, the coarse-to-fine start,
and the screening term, here called the anchor.
"""

from dataclasses import dataclass

import numpy as np
from numba import prange

from ..numerics.differences import differences, differences_adjoint
from ..numerics.jit import kernel
from ..numerics.lanes import dot
from ..numerics.laplacian import Laplacian
from ..numerics.resample import block_sums, enlarge, halved

Field = tuple[np.ndarray, np.ndarray]
# The side of the coarsest grid, and the most steps on the finest; coarser grids may take more.
_COARSEST, _MOST_STEPS = 16, 300


@dataclass(frozen=True, eq=False)
class BaseStructure:
    """Eq. 7: stay within `reach` (ε) of `values` (u_B), and pay `slope` (λ) per unit away."""

    values: np.ndarray
    reach: np.ndarray | float
    slope: np.ndarray | float = 0.0


def residual_weights(source: np.ndarray, target: Field, sensitivity: float) -> Field:
    """Eq. 3, for 0..1: w = (255·|∇source − target| + 1)^−sensitivity.

    A target gradient counts less the further it is from the input's.
    """
    across, down = (
        np.exp(np.float32(-sensitivity) * np.log1p(255 * np.abs(own - wanted)))
        for own, wanted in zip(differences(source), target, strict=True)
    )
    return across, down


def reconstruct(
    target: Field,
    start: np.ndarray,
    *,
    weights: Field | None = None,
    bounds: tuple[float, float] = (0.0, 1.0),
    base: BaseStructure | None = None,
    anchor: np.ndarray | float = 1e-6,
    tolerance: float = 1e-4,
) -> np.ndarray:
    """Minimise Σ weights·(∇u − target)² + anchor·(u − start)² + the base term, within `bounds`.

    Gradients are backward differences (across, down). The anchor settles the brightness, which
    gradients leave open. Iteration ends when no row moves by `tolerance` (RMS) in a step.
    """

    def plane(value: np.ndarray | float) -> np.ndarray:
        return np.array(np.broadcast_to(value, start.shape), np.float32)

    start = np.asarray(start, np.float32)
    left, up = (plane(weight) for weight in weights or (1.0, 1.0))
    left[:, 0] = up[0] = 0
    gaps = zip((left, up), target, differences(start), strict=True)
    pull = differences_adjoint(*(weight * (plane(wanted) - own) for weight, wanted, own in gaps))
    del gaps  # a large frame's planes are the peak of a pipeline's memory
    lower, upper = (np.array(bound, np.float32) for bound in bounds)
    kink = left[:0], left[:0]
    if base is not None:
        # Where the base lies outside the range, the range wins.
        lower, upper = (plane(np.clip(base.values + s * base.reach, *bounds)) for s in (-1, 1))
        kink = plane(base.values - start), plane(base.slope)
    system = Laplacian(plane(anchor), left, up)
    below, above = (np.subtract(bound, start, order="C") for bound in (lower, upper))
    change = _Problem(system, pull, below, above, *kink).solve(tolerance, _MOST_STEPS)
    return np.clip(start + change, lower, upper)


@dataclass(frozen=True, eq=False)
class _Problem:
    """Minimise d·system·d − 2·pull·d + slope·|d − centre| over changes d in lower..upper."""

    system: Laplacian
    pull: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    centre: np.ndarray
    slope: np.ndarray

    def solve(self, tolerance: float, most_steps: int) -> np.ndarray:
        """FISTA with adaptive restart, started from the solution on a grid of half the size."""
        system, shape = self.system, self.pull.shape
        if max(shape) > _COARSEST:
            coarse = self._coarser().solve(tolerance / 2, round(most_steps * 1.5))
            change = enlarge(coarse, *shape, 2.0)
        else:
            change = np.zeros(shape, np.float32)
        change = np.clip(change, self.lower, self.upper)
        steps = system.inverse_diagonal() / np.float32(2)
        ahead, product, age = change.copy(), np.empty_like(change), 0
        terms = (steps, self.pull, self.lower, self.upper, self.centre, self.slope)
        for _ in range(most_steps):
            system.multiply(ahead, product)
            moved, uphill = _step(change, ahead, product, *terms, np.float32(age / (age + 3)))
            if age > 8 and moved.max() < tolerance:
                break
            # Momentum restarts when it points uphill (O'Donoghue and Candès 2015).
            age = 0 if uphill.sum() > 0 else age + 1
        return change

    def _coarser(self) -> "_Problem":
        lower, upper = halved(self.lower), halved(self.upper)
        kink = self.centre, self.slope
        if self.slope.size:
            kink = halved(self.centre), block_sums(self.slope)
        return _Problem(self.system.coarser(), block_sums(self.pull), lower, upper, *kink)


@kernel
def _step(
    change: np.ndarray,
    ahead: np.ndarray,
    product: np.ndarray,
    steps: np.ndarray,
    pull: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    centre: np.ndarray,
    slope: np.ndarray,
    momentum: float,
) -> Field:
    """One FISTA step in place: descend (Eq. 11), soft-threshold and clip (Eq. 15), extrapolate.

    Returns each row's RMS move, and how far it went against the descent.
    """
    height, width = change.shape
    moved, uphill = np.empty(height), np.empty(height)
    for y in prange(height):
        new, guess, old = product[y], ahead[y], change[y]
        for x in range(width):
            new[x] = guess[x] + steps[y, x] * (pull[y, x] - new[x])
        if slope.size:
            for x in range(width):
                shrink = steps[y, x] * slope[y, x] * np.float32(0.5)
                new[x] -= min(max(new[x] - centre[y, x], -shrink), shrink)
        for x in range(width):
            new[x] = min(max(new[x], lower[y, x]), upper[y, x])
        move, overshoot = np.empty(width, np.float32), np.empty(width, np.float32)
        for x in range(width):
            move[x], overshoot[x] = new[x] - old[x], guess[x] - new[x]
        for x in range(width):
            guess[x], old[x] = new[x] + momentum * move[x], new[x]
        moved[y], uphill[y] = np.sqrt(dot(move, move) / width), dot(overshoot, move)
    return moved, uphill
