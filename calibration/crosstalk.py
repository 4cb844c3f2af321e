"""The crosstalk matrix from spectral responses (Tang et al. 2015, Eqs. 11 and 12)."""

import numpy as np

# Where each band may respond, in nm, from the paper's Figure 2.
SUPPORTS = {"R": (550, 800), "G": (400, 650), "B": (0, 600), "I": (800, 1100)}
# A band that lies within another's support leaves Eq. 11 open; this prefers the least
# unmixing among the colours, and leaves infrared to be taken from the IR filter.
_REGULARISATION = 1e-3


def crosstalk_from_responses(
    wavelengths: np.ndarray, responses: np.ndarray, bands: tuple[str, ...]
) -> np.ndarray:
    """Filters × bands, for responses[wavelength, filter] with one filter per band, in its order."""
    unmixing = np.eye(len(bands))
    costs = _REGULARISATION * np.sum(responses**2, 0) * [1e-3 if b == "I" else 1 for b in bands]
    for index, band in enumerate(bands):
        low, high = SUPPORTS[band]
        outside = responses[(wavelengths < low) | (wavelengths > high)]
        others = np.delete(outside, index, axis=1)
        ridge = np.diag(np.delete(costs, index))
        shares = np.linalg.solve(others.T @ others + ridge, -others.T @ outside[:, index])
        unmixing[index] = np.insert(shares, index, 1)
    crosstalk = np.linalg.inv(unmixing)
    return crosstalk / np.diag(crosstalk)
