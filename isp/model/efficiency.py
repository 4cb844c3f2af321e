"""Tell relative response curves from quantum efficiency (QE), which is in electrons per photon."""

from typing import Literal

import numpy as np

from .spectra import Spectra

Scale = Literal["absolute", "relative", "each"]

# From this peak on, curves count as relative. Higher misses a peak of 1 that was read off a plot;
# lower flags the best back-illuminated sensors, which reach about 0.95.
RELATIVE_PEAK = 0.98
# Peaks this close together were each scaled to 1. Wider flags dyes that happen to peak alike.
_ALIKE_PEAKS = 0.005


def as_fractions(values: np.ndarray) -> np.ndarray:
    """Responses in percent as fractions; others as they are."""
    return values / 100 if 1.5 < values.max() <= 100 else values


def scale_of(curves: Spectra) -> Scale:
    """For curves named by filter letter, before any filter: `each` if all have their own scale."""
    peaks = as_fractions(curves.values).max(0)
    if peaks.max() < RELATIVE_PEAK:
        return "absolute"
    # The IR curve is often modelled or added afterwards, so the colours decide.
    colours = peaks[[name != "I" for name in curves.names]]
    is_each = len(colours) > 1 and colours.min() >= (1 - _ALIKE_PEAKS) * peaks.max()
    return "each" if is_each else "relative"


def scale_warning(scale: Scale) -> str:
    """What is wrong with curves that are not absolute, and the fix."""
    if scale == "each":
        return (
            "each response curve is normalised to its own peak. That falsifies the crosstalk and "
            "the white balance, as well as electrons and SNR. Use curves on one scale, or state "
            "each filter's peak QE in the profile, as in `peak_efficiency: {R: 0.5, G: 0.6, ...}`."
        )
    return (
        "the responses peak at 100% or more, so they are relative. Taken as quantum efficiency, "
        "they give too many electrons and too high an SNR. State the datasheet's peak QE, as in "
        "`peak_efficiency: 0.6` in the profile or `isp sensor new --peak 0.6`."
    )
