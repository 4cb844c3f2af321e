"""The crosstalk matrix from spectral responses (Tang et al. 2015, Eqs. 11 and 12)."""

import numpy as np

from .spectra import WAVELENGTHS, Spectra

# Where each band may respond, in nm, from the paper's Figure 2.
SUPPORTS = {"R": (550, 800), "G": (400, 650), "B": (0, 600), "I": (800, 9999)}
# Unmixing amplifies noise by up to the condition number. Above this, a matrix counts as singular.
WORST_CONDITION = 1e4
# The ridge weight λ, as a share of a filter's energy. Higher leaves more light out of band; lower
# subtracts more of the other filters, and with them their noise.
_REGULARISATION = 1e-3
# The IR filter's λ is this much smaller, so that infrared is taken from it and not from a colour.
_INFRARED_DISCOUNT = 1e-3


def crosstalk_from_responses(
    wavelengths: np.ndarray, responses: np.ndarray, bands: tuple[str, ...]
) -> np.ndarray:
    """Filters × bands, for responses[wavelength, filter] with one filter per band, in its order.

    Band b is its own filter plus shares u of the others, which minimise ‖r_b + Σ u_f r_f‖² over
    the wavelengths outside its support, plus Σ λ_f u_f². The crosstalk is the inverse of that
    unmixing, scaled to a diagonal of 1. The ridge term is ours: Eq. 11 has no single answer for a
    band that lies within another's support, and this prefers the least unmixing.
    """
    unmixing = np.eye(len(bands))
    discounts = [_INFRARED_DISCOUNT if band == "I" else 1 for band in bands]
    costs = _REGULARISATION * np.sum(responses**2, 0) * discounts
    for index, band in enumerate(bands):
        low, high = SUPPORTS[band]
        outside = responses[(wavelengths < low) | (wavelengths > high)]
        others = np.delete(outside, index, axis=1)
        ridge = np.diag(np.delete(costs, index))
        shares = np.linalg.solve(others.T @ others + ridge, -others.T @ outside[:, index])
        unmixing[index] = np.insert(shares, index, 1)
    crosstalk = np.linalg.inv(unmixing)
    return crosstalk / np.diag(crosstalk)


def usable_crosstalk(
    responses: Spectra, bands: tuple[str, ...]
) -> dict[str, tuple[float, ...]] | None:
    """The matrix as a profile's rows; None if these curves cannot tell the bands apart."""
    curves = responses.at(WAVELENGTHS)
    # The ridge term gives an answer even for two equal curves, so the curves are checked too.
    if curves.shape[1] != len(bands) or _is_singular(curves):
        return None
    try:
        matrix = crosstalk_from_responses(WAVELENGTHS, curves, bands).round(4) + 0  # no -0.0
    except np.linalg.LinAlgError:
        return None
    if _is_singular(matrix):
        return None
    return dict(zip(bands, map(tuple, matrix.tolist()), strict=True))


def _is_singular(matrix: np.ndarray) -> bool:
    return not (np.isfinite(matrix).all() and np.linalg.cond(matrix) < WORST_CONDITION)
