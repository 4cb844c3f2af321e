"""Modelled lights and materials from 380 to 1100 nm."""

from typing import Literal

import numpy as np
from scipy.special import expit

from isp.model.values import WAVELENGTHS
from isp.support.errors import warn

from ..colour import fitting

STEP = float(WAVELENGTHS[1] - WAVELENGTHS[0])
JOULES_PER_PHOTON = 1.98644586e-16 / WAVELENGTHS
Light = Literal["daylight", "tungsten", "led"]


def rising(at: float, width: float) -> np.ndarray:
    """A logistic step from 0 to 1 over WAVELENGTHS; `at` and `width` are in nm."""
    return expit((WAVELENGTHS - at) / width)


def bump(at: float, width: float) -> np.ndarray:
    """A Gaussian of height 1 over WAVELENGTHS; `width` is its deviation in nm."""
    return np.exp(-0.5 * ((WAVELENGTHS - at) / width) ** 2)


def light_power(name: Light) -> np.ndarray:
    """Relative power per nm."""
    if name == "tungsten":
        return fitting.blackbody(2856, WAVELENGTHS)
    if name == "led":
        return bump(450, 10) + 0.55 * bump(545, 42) + 0.4 * bump(615, 42)
    # D65 ends at 780 nm; beyond it, a hot body seen through water vapour.
    infrared = fitting.blackbody(6500, WAVELENGTHS) * (
        1 - 0.15 * bump(820, 12) - 0.6 * bump(942, 20)
    )
    visible = fitting.daylight()
    joint = visible[-4:].mean() / infrared[len(visible) - 4 : len(visible)].mean()
    return np.concatenate([visible, joint * infrared[len(visible) :]])


def lux_of(power: np.ndarray) -> float:
    """The illuminance of an irradiance in W/m²/nm."""
    eye = fitting.observer()[:, 1]
    return float(683 * STEP * power[: len(eye)] @ eye)


def resampled(nm: np.ndarray, curves: np.ndarray, label: str, needed: float) -> np.ndarray:
    """Curves[curve, nm] at WAVELENGTHS, averaged over each step and held level past their ends."""
    if nm[-1] < needed:
        warn(
            f"{label} ends at {nm[-1]:g} nm, but the sensor sees up to {needed:g} nm. Its last "
            "value is used from there on; extend it for a true infrared band."
        )
    fine = WAVELENGTHS[:, None] + np.linspace(-0.4, 0.4, 5) * STEP
    return np.array([np.interp(fine, nm, curve).mean(1) for curve in curves])


def dyed(visible: np.ndarray | float, infrared: float) -> np.ndarray:
    """Most dyes and leaves turn pale beyond the red."""
    return visible + (infrared - visible) * rising(725, 14)


MATERIALS = {
    "paper": dyed(0.82, 0.85),
    "grey": dyed(0.2, 0.2),
    "carbon": dyed(0.03, 0.03),
    "ink": dyed(0.04, 0.83),
    "plaster": dyed(0.28 + 0.14 * rising(540, 50), 0.45),
    "wood": dyed(0.05 + 0.25 * rising(600, 45), 0.5),
    "leaf": dyed(0.03 + 0.15 * bump(548, 32), 0.55),
    "young leaf": dyed(0.04 + 0.3 * bump(560, 42), 0.6),
    "clay": dyed(0.06 + 0.36 * rising(590, 22), 0.42),
    "red": dyed(0.035 + 0.6 * rising(605, 10), 0.7),
    "orange": dyed(0.05 + 0.65 * rising(572, 14), 0.72),
    "yellow": dyed(0.05 + 0.72 * rising(510, 13), 0.78),
    "green": dyed(0.05 + 0.32 * bump(528, 36), 0.2),
    "cyan": dyed(0.06 + 0.42 * bump(482, 45), 0.3),
    "blue": dyed(0.04 + 0.32 * bump(448, 34), 0.6),
    "magenta": dyed(0.07 + 0.3 * bump(430, 38) + 0.55 * rising(615, 15), 0.75),
}
