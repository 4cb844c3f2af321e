"""Colour correction matrices (CCM), from a chart or from a camera's XYZ matrix."""

import functools
import threading
import warnings
from typing import Any

import numpy as np

VISIBLE = np.arange(380.0, 781.0, 5.0)
# A patch's weight is its brightness to this power, about the slope of CIE lightness. Nearer 0
# neglects dark colours; nearer -1 fits their flare and noise.
_LIGHTNESS_SLOPE = -0.6
# Two threads within `catch_warnings` at once can leave all warnings off for good.
_importing = threading.Lock()


@functools.cache
def colour_science() -> Any:
    """The library, imported late: that is slow, and it changes NumPy's print options."""
    with _importing, warnings.catch_warnings(), np.printoptions():
        warnings.simplefilter("ignore")
        import colour
    return colour


def matrix_from_xyz(from_xyz: np.ndarray) -> np.ndarray:
    """From balanced camera bands to sRGB, given the matrix from XYZ to the camera's bands."""
    from_srgb = from_xyz @ colour_science().RGB_COLOURSPACES["sRGB"].matrix_RGB_to_XYZ
    return np.linalg.inv(from_srgb / from_srgb.sum(1, keepdims=True))


def observer() -> np.ndarray:
    """The CIE 1931 2° colour-matching functions, VISIBLE × X, Y, Z."""
    return colour_science().MSDS_CMFS["CIE 1931 2 Degree Standard Observer"][VISIBLE]


def daylight() -> np.ndarray:
    """The relative power of D65 at VISIBLE."""
    return colour_science().SDS_ILLUMINANTS["D65"][VISIBLE]


def blackbody(kelvin: float, nm: np.ndarray = VISIBLE) -> np.ndarray:
    """Planck's law, as relative power per nm."""
    return (nm / 560) ** -5 / np.expm1(1.438777e7 / (nm * kelvin))


def chart() -> np.ndarray:
    """The reflectances of a ColorChecker, row by row."""
    patches = colour_science().SDS_COLOURCHECKERS["BabelColor Average"].values()
    return np.array([np.interp(VISIBLE, patch.wavelengths, patch.values) for patch in patches])


def srgb_of(reflectances: np.ndarray) -> np.ndarray:
    """Linear sRGB, in daylight, of reflectances[sample, wavelength] at VISIBLE."""
    weights = observer() * daylight()[:, None]
    xyz = reflectances @ weights / weights[:, 1].sum()
    return xyz @ colour_science().RGB_COLOURSPACES["sRGB"].matrix_XYZ_to_RGB.T


def colour_errors(found: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """ΔE00 between linear sRGB colours."""
    colour = colour_science()
    to_xyz = colour.RGB_COLOURSPACES["sRGB"].matrix_RGB_to_XYZ.T
    return colour.delta_E(colour.XYZ_to_Lab(found @ to_xyz), colour.XYZ_to_Lab(wanted @ to_xyz))


def matrix_from_chart(seen: np.ndarray) -> np.ndarray:
    """The CCM from a balanced ColorChecker, by white-point-preserving least squares.

    Minimises Σ w² ‖M s − t‖² with each row of M summing to 1, so that grey stays grey. s is a patch
    as `seen`, t its linear sRGB in daylight, and w a weight that rises for dark patches.
    """
    wanted = srgb_of(chart())
    # Fitting differences from green makes each row sum to 1. Dark patches count as they are seen.
    visibility = wanted.mean(1, keepdims=True) ** _LIGHTNESS_SLOPE
    green = seen[:, 1:2]
    sides = np.linalg.lstsq((seen[:, ::2] - green) * visibility, (wanted - green) * visibility)[0].T
    return np.insert(sides, 1, 1 - sides.sum(1), axis=1)
