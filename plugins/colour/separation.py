"""The crosstalk matrix from spectral responses (Tang et al. 2015, Eqs. 11 and 12)."""

import numpy as np

from isp import Sensor
from isp.model.values import WAVELENGTHS

# Where each band may respond, in nm, from the paper's Figure 2.
SUPPORTS = {"R": (550, 800), "G": (400, 650), "B": (0, 600), "I": (800, 9999)}
# A band that lies within another's support leaves Eq. 11 open; this prefers the least
# unmixing among the colours, and leaves infrared to be taken from the IR filter.
_REGULARISATION = 1e-3


def with_crosstalk(sensor: Sensor) -> Sensor:
    """The sensor, with a missing crosstalk matrix derived from its responses where that can be."""
    if (
        sensor.crosstalk
        or sensor.responses is None
        or sensor.filters != sensor.bands
        or len(sensor.bands) < 4
    ):
        return sensor
    return sensor.updated("responses", crosstalk=crosstalk_rows(sensor))


def crosstalk_rows(sensor: Sensor) -> dict[str, tuple[float, ...]]:
    assert sensor.responses is not None
    nm = WAVELENGTHS
    matrix = crosstalk_from_responses(nm, sensor.responses.at(nm), sensor.bands).round(4) + 0
    return dict(zip(sensor.filters, map(tuple, matrix.tolist()), strict=True))


def separated(sensor: Sensor, wavelengths: np.ndarray) -> np.ndarray:
    """Wavelengths × bands: what each band responds to once the crosstalk is undone."""
    assert sensor.responses is not None
    return sensor.responses.at(wavelengths) @ np.linalg.pinv(sensor.mixing).T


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
