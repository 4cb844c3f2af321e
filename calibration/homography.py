"""The projective map between a flat chart and its picture."""

import numpy as np


def fit_homography(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The 3×3 matrix that takes four (y, x) points to four others."""
    rows = []
    for (y, x), (v, u) in zip(source, target, strict=True):
        rows += [[y, x, 1, 0, 0, 0, -v * y, -v * x], [0, 0, 0, y, x, 1, -u * y, -u * x]]
    return np.r_[np.linalg.lstsq(np.array(rows, float), np.ravel(target))[0], 1].reshape(3, 3)


def project(matrix: np.ndarray, y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    down, across, scale = (row[0] * y + row[1] * x + row[2] for row in matrix)
    return down / scale, across / scale
