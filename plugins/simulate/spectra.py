"""Modelled lights and materials from 380 to 1100 nm."""

import numpy as np
from scipy.special import expit

WAVELENGTHS = np.arange(380.0, 1101.0, 5.0)


def rising(at: float, width: float) -> np.ndarray:
    """A smooth step from 0 to 1."""
    return expit((WAVELENGTHS - at) / width)


def bump(at: float, width: float) -> np.ndarray:
    return np.exp(-0.5 * ((WAVELENGTHS - at) / width) ** 2)


def blackbody(kelvin: float) -> np.ndarray:
    """Planck's law in photons, 1 at 560 nm."""

    def photons(nm: np.ndarray | float) -> np.ndarray:
        return nm**-4.0 / np.expm1(1.438777e7 / (nm * kelvin))

    return photons(WAVELENGTHS) / photons(560.0)


def _dyed(visible: np.ndarray | float, infrared: float) -> np.ndarray:
    """Most dyes and leaves turn pale beyond the red."""
    return visible + (infrared - visible) * rising(725, 14)


MATERIALS = {
    "paper": _dyed(0.82, 0.85),
    "grey": _dyed(0.2, 0.2),
    "carbon": _dyed(0.03, 0.03),
    "ink": _dyed(0.04, 0.83),
    "plaster": _dyed(0.28 + 0.14 * rising(540, 50), 0.45),
    "wood": _dyed(0.05 + 0.25 * rising(600, 45), 0.5),
    "leaf": _dyed(0.03 + 0.15 * bump(548, 32), 0.55),
    "young leaf": _dyed(0.04 + 0.3 * bump(560, 42), 0.6),
    "clay": _dyed(0.06 + 0.36 * rising(590, 22), 0.42),
    "red": _dyed(0.035 + 0.6 * rising(605, 10), 0.7),
    "orange": _dyed(0.05 + 0.65 * rising(572, 14), 0.72),
    "yellow": _dyed(0.05 + 0.72 * rising(510, 13), 0.78),
    "green": _dyed(0.05 + 0.32 * bump(528, 36), 0.2),
    "cyan": _dyed(0.06 + 0.42 * bump(482, 45), 0.3),
    "blue": _dyed(0.04 + 0.32 * bump(448, 34), 0.6),
    "magenta": _dyed(0.07 + 0.3 * bump(430, 38) + 0.55 * rising(615, 15), 0.75),
}
