"""A low-pass filter over time, so that estimates follow the scene without flicker."""

from collections.abc import Mapping
from typing import Annotated

import numpy as np
from pydantic import Field

from isp import value_type

Delay = Annotated[float, Field(ge=1, le=10_000)]  # frames
# Changes of the light, as logarithms; chosen by trial. Above the first, every frame is measured.
# The second halves a filter's delay.
NOTICEABLE_CHANGE, _HALVING_CHANGE = 0.06, 0.1


@value_type
class Smoothed:
    """The state of two equal exponential filters in series, which are critically damped.

    `target` is their input and `value` their output. After a step it starts gently, and does not
    overshoot.
    """

    target: np.ndarray
    first_stage: np.ndarray
    value: np.ndarray


def shorten_delay(frames: float, change: float) -> float:
    """The delay to use just after the light has changed by this logarithm: 1 for a large change."""
    return 1 + (frames - 1) / (1 + (change / _HALVING_CHANGE) ** 2)


def update_smoothing(
    filters: Mapping[str, Smoothed], targets: Mapping[str, np.ndarray], frames: float
) -> dict[str, Smoothed]:
    """Advance each named filter by one frame, towards its new target or else its last one.

    A name that has no filter yet starts at its target. The mean delay is `frames` − 1.
    """
    rate = 2 / (frames + 1)
    updated = {name: Smoothed(target, target, target) for name, target in targets.items()}
    for name, last in filters.items():
        target = targets.get(name, last.target)
        first_stage = last.first_stage + rate * (target - last.first_stage)
        value = last.value + rate * (first_stage - last.value)
        updated[name] = Smoothed(target, first_stage, value)
    return updated
