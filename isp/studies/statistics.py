"""Means and intervals over the things that are independent of each other."""

from collections.abc import Hashable, Sequence

import numpy as np
import scipy


def unit_means(values: Sequence[float] | np.ndarray, units: Sequence[Hashable]) -> np.ndarray:
    """One mean for each unit, such as a scene: repeats within it add no evidence about others."""
    groups: dict[Hashable, list[float]] = {}
    for unit, value in zip(units, values, strict=True):
        groups.setdefault(unit, []).append(value)
    return np.array([np.mean(group) for group in groups.values()])


def margin(samples: np.ndarray) -> float | None:
    """Half of the 95% confidence interval of their mean, by Student's t. It needs two."""
    if (count := len(samples)) < 2:
        return None
    return float(scipy.special.stdtrit(count - 1, 0.975) * samples.std(ddof=1) / np.sqrt(count))
