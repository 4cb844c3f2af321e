"""The homography between a flat chart and its picture, from four corners."""

from collections.abc import Callable

import numpy as np
from skimage.transform import estimate_transform

from isp import IspError

Projection = Callable[[np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
# The sine of the flattest corner allowed, about 1°. Lower lets a slip of the hand through as a
# wild perspective; higher refuses charts that were really seen at a slant.
_LEAST_SINE = 0.02


def projection(source: np.ndarray, target: np.ndarray, label: object) -> Projection:
    """The map of arrays y and x that takes four (y, x) corners, in order around, to four others."""
    if not (_is_convex(source) and _is_convex(target)):
        raise IspError(
            f"{label}: these are not the corners of a flat chart: two coincide, three are in a "
            "line, or the sides cross. Give four corners in order around it."
        )
    transform = estimate_transform("projective", source.astype(float), target.astype(float))

    def project(y: np.ndarray, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        points = np.stack(np.broadcast_arrays(y, x), axis=-1)
        mapped = transform(points.reshape(-1, 2)).reshape(points.shape)
        return mapped[..., 0], mapped[..., 1]

    return project


def _is_convex(corners: np.ndarray) -> bool:
    """Whether the outline turns the same way at every corner, as any view of a rectangle does."""
    with np.errstate(all="ignore"):
        sides = np.roll(corners, -1, axis=0) - corners
        y, x = sides.T / np.hypot(*sides.T)
        sines = y * np.roll(x, -1) - x * np.roll(y, -1)
    return bool((sines > _LEAST_SINE).all() or (sines < -_LEAST_SINE).all())
