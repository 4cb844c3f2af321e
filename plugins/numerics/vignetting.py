"""Lens shading (vignetting), as the gain that undoes it: by the cos⁴ law, or from a table."""

import numpy as np

from .resample import enlarge


def cos4_gain(
    height: int, width: int, corner: float, window: tuple[slice, slice] = np.s_[:, :]
) -> np.ndarray:
    """1 / cos⁴ of the field angle, for a lens that leaves `corner` of the light in the corners.

    That is (1 + r² tan² θ)², where r runs from 0 at the centre to 1 in the corners, and
    cos⁴ θ = `corner`. Only the `window` of the frame is computed.
    """
    y, x = (np.arange(n, dtype=np.float32) - (n - 1) / 2 for n in (height, width))
    off_axis = (y[window[0], None] ** 2 + x[window[1]] ** 2) / max(y[0] ** 2 + x[0] ** 2, 1)
    return (1 + (corner**-0.5 - 1) * off_axis) ** 2


def table_gain(table: np.ndarray, index: int, height: int, width: int) -> np.ndarray:
    """One filter's gain at every pixel, bilinear in the cells of table[row, column, filter]."""
    return enlarge(table[..., index].copy(), height, width, 0.0)
