"""A ColorChecker in everyday lights from 380 to 1100 nm, and the CCM that responses imply."""

from typing import Literal

import numpy as np
import scipy

from isp.model.values import WAVELENGTHS

from . import fitting

Light = Literal["daylight", "tungsten", "led"]


def rising(at: float, width: float) -> np.ndarray:
    """A logistic step from 0 to 1 over WAVELENGTHS; `at` and `width` are in nm."""
    return scipy.special.expit((WAVELENGTHS - at) / width)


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


def dyed(visible: np.ndarray | float, infrared: float) -> np.ndarray:
    """Most dyes and leaves turn pale beyond the red."""
    return visible + (infrared - visible) * rising(725, 14)


def colour_checker() -> np.ndarray:
    """The chart's visible spectra, continued by a model: colours pale in the NIR, greys stay."""
    visible = [np.interp(WAVELENGTHS, fitting.VISIBLE, patch) for patch in fitting.chart()]
    pale = [max(patch[-1], 0.55) if n < 18 else patch[-1] for n, patch in enumerate(visible)]
    return np.array([dyed(patch, level) for patch, level in zip(visible, pale, strict=True)])


def chart_in(power: np.ndarray, responses: np.ndarray) -> tuple[np.ndarray, np.ndarray] | None:
    """A balanced ColorChecker, and white before balancing; None if white lacks a colour.

    `responses` is WAVELENGTHS × R, G, B, so whatever infrared reaches those bands is counted.
    """
    weights = responses * (power * WAVELENGTHS)[:, None]  # sensors count photons
    white = weights.sum(0)
    return (colour_checker() @ weights / white, white) if white.min() > 0 else None


def matrix_from_responses(responses: np.ndarray, gains: np.ndarray) -> np.ndarray | None:
    """The CCM for the everyday light whose white needs about these gains, if any has a white."""
    lights = [light_power("daylight"), light_power("led")]
    lights += [fitting.blackbody(k, WAVELENGTHS) for k in (2400, 2856, 3400, 4200, 5200, 9000)]
    views = [view for light in lights if (view := chart_in(light, responses)) is not None]
    if not views:
        return None
    seen, _ = min(views, key=lambda view: np.ptp(np.log(view[1] * gains)))
    return fitting.matrix_from_chart(seen)
