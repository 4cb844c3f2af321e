"""The natural fall-off of a lens."""

import numpy as np


def cos4_gain(height: int, width: int, corner: float) -> np.ndarray:
    """1 / cos⁴ of the field angle, for a lens that leaves `corner` of the light in the corners."""
    y, x = (np.arange(n, dtype=np.float32) - (n - 1) / 2 for n in (height, width))
    off_axis = (y[:, None] ** 2 + x**2) / max(y[0] ** 2 + x[0] ** 2, 1)
    return (1 + (corner**-0.5 - 1) * off_axis) ** 2
