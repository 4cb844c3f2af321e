"""Linear maps across the bands of bands × H × W planes."""

import numpy as np
from numba import prange

from .jit import kernel


def mixed(matrix: np.ndarray, planes: np.ndarray) -> np.ndarray:
    """matrix · planes at every pixel."""
    planes = np.ascontiguousarray(planes, np.float32)
    return _mixed(np.ascontiguousarray(matrix, np.float32), planes)


@kernel
def _mixed(matrix: np.ndarray, planes: np.ndarray) -> np.ndarray:
    _, height, width = planes.shape
    out = np.empty((len(matrix), height, width), np.float32)
    for y in prange(height):
        for row in range(len(matrix)):
            total = out[row, y]
            total[:] = 0
            for band in range(len(planes)):
                share, values = matrix[row, band], planes[band, y]
                for x in range(width):
                    total[x] += share * values[x]
    return out


def colour_basis(bands: int, correlation: float) -> np.ndarray:
    """A square root of the covariance in which R, G and B correlate and other bands do not."""
    covariance = np.eye(bands)
    covariance[:3, :3] += correlation * (1 - covariance[:3, :3])
    strengths, directions = np.linalg.eigh(covariance)
    return directions * np.sqrt(strengths)
