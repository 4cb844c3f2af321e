"""White balance and colour matrices, from spectral responses or from a camera's XYZ matrix."""

import functools
import warnings
from typing import Any

import numpy as np

WAVELENGTHS = np.arange(380.0, 781.0, 5.0)


@functools.cache
def colour_science() -> Any:
    """The library, imported late: that is slow, and it changes NumPy's print options."""
    with warnings.catch_warnings(), np.printoptions():
        warnings.simplefilter("ignore")
        import colour
    return colour


def matrix_from_xyz(from_xyz: np.ndarray) -> np.ndarray:
    """From balanced camera bands to sRGB, given the matrix from XYZ to the camera's bands."""
    from_srgb = from_xyz @ colour_science().RGB_COLOURSPACES["sRGB"].matrix_RGB_to_XYZ
    return np.linalg.inv(from_srgb / from_srgb.sum(1, keepdims=True))


def srgb_of(reflectances: np.ndarray) -> np.ndarray:
    """Linear sRGB, in daylight, of reflectances[sample, wavelength] at WAVELENGTHS."""
    colour = colour_science()
    observer = colour.MSDS_CMFS["CIE 1931 2 Degree Standard Observer"][WAVELENGTHS]
    weights = observer * daylight()[:, None]
    xyz = reflectances @ weights / weights[:, 1].sum()
    return xyz @ colour.RGB_COLOURSPACES["sRGB"].matrix_XYZ_to_RGB.T


def daylight() -> np.ndarray:
    return colour_science().SDS_ILLUMINANTS["D65"][WAVELENGTHS]


def matrix_from_responses(responses: np.ndarray) -> np.ndarray:
    """The matrix that best takes balanced bands to sRGB on a ColorChecker, and keeps grey grey.

    `responses` is WAVELENGTHS × the separated R, G and B bands.
    """
    chart = colour_science().SDS_COLOURCHECKERS["BabelColor Average"].values()
    patches = np.array([np.interp(WAVELENGTHS, p.wavelengths, p.values) for p in chart])
    weights = responses * daylight()[:, None]
    seen, wanted = patches @ weights / weights.sum(0), srgb_of(patches)
    # Fitting differences from green makes each row sum to 1. Dark patches count as they are seen.
    visibility = wanted.mean(1, keepdims=True) ** -0.6
    green = seen[:, 1:2]
    sides = np.linalg.lstsq(
        (seen[:, ::2] - green) * visibility, (wanted - green) * visibility, rcond=None
    )[0].T
    return np.insert(sides, 1, 1 - sides.sum(1), axis=1)
