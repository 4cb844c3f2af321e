"""Values as 8-bit pixels, for notebooks, reports and the tuning page."""

import math

import numpy as np

from . import srgb

MID_GREY = 0.18
# The mean is taken over about this many pixels. More is slower; fewer may miss small lights.
_METERED = 100_000


def brightening(values: np.ndarray) -> int:
    """The stops that bring linear values to mid-grey: whole, so close variants get the same."""
    step = math.isqrt(math.prod(values.shape[:2]) // _METERED) | 1  # odd, to meet each CFA filter
    sample = values[::step, ::step]
    mean = float(np.abs(np.where(np.isfinite(sample), sample, 0)).mean(dtype=float))
    return round(math.log2(MID_GREY / mean)) if mean > 0 else 0


def eight_bit(values: np.ndarray, stops: int | None) -> np.ndarray:
    """`stops` brighten linear values, and are None for those that are encoded already."""
    if stops is not None:
        with np.errstate(over="ignore"):  # what overflows is white
            values = srgb.encode(np.ldexp(values, stops))
    return np.rint(np.fmin(np.fmax(values, 0), 1) * 255).astype(np.uint8)  # fmax drops NaN
