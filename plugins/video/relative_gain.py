"""Measure how much brighter a frame is than another, from the frames and not from their tags."""

import numpy as np

from ..numerics.compiler.jit import helper

# All were chosen by trial; no script refits them. Gains are natural logarithms.
DARK = 2e-4  # a fraction of white; a darker mean may be an error of the black level
_LEAST_SHARE = 0.1  # of the cells; with fewer usable ones, the frames' means are compared
# The search starts at no change if this share of the cells lies on each side of that. So what
# happens to half of the frame, as in a torn one, is not taken for a change of the light.
_UNCHANGED_SHARE = 0.3
_WINDOW, _ROUNDS = 0.1, 5  # the standard deviation of the mean shift's Gaussian, and its steps
_SIGNIFICANCE = 2.0  # standard errors at which a gain is halved, so that a steady light gives 0


@helper
def measure_log_gain(new: np.ndarray, old: np.ndarray, floor: np.ndarray) -> float:
    """The logarithm of the commonest ratio new / old, over cells that show the same places.

    The arrays are flat, and float64. A cell that is NaN, as for clipping, or under its `floor` in
    either frame, is left out. The mode ignores moving things, and is found by mean shift.
    """
    ratios, count, new_total, old_total = np.empty(len(new)), 0, DARK, DARK
    for n in range(len(new)):
        if np.isfinite(new[n] + old[n]):
            new_total += max(new[n], floor[n])
            old_total += max(old[n], floor[n])
            if min(new[n], old[n]) > floor[n]:
                ratios[count] = np.log(new[n] / old[n])
                count += 1
    if count <= _LEAST_SHARE * len(new):
        return float(np.log(new_total / old_total))
    ratios, rank = ratios[:count], int(_UNCHANGED_SHARE * count)
    ratios.sort()
    gain, error = min(max(0.0, ratios[rank]), ratios[-1 - rank]), 0.0
    for _ in range(_ROUNDS):
        total, shift, squares = 1e-9, 0.0, 0.0
        for ratio in ratios:
            weight = np.exp(-0.5 * ((ratio - gain) / _WINDOW) ** 2)
            total, shift = total + weight, shift + weight * (ratio - gain)
            squares += weight * (ratio - gain) ** 2
        gain, error = gain + shift / total, squares / total**2
    return float(gain**3 / (gain**2 + _SIGNIFICANCE**2 * error + 1e-20))


def measure_mean_gain(new: np.ndarray, old: np.ndarray, weights: np.ndarray) -> float:
    """`measure_log_gain` of a weighted sum of the filters. `new` and `old` are cells × filters.

    Negative weights subtract the infrared. A sum under 1% of what is subtracted is not trusted.
    """
    subtracted = np.fmax(new, old) @ np.maximum(-weights, 0)
    return measure_log_gain(new @ weights, old @ weights, DARK + 0.01 * np.fmax(subtracted, 0))
