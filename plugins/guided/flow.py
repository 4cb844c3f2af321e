"""Dense optical flow."""

import numpy as np
from scipy import ndimage

from ..numerics.resample import enlarge, halved
from ..numerics.warping import warp

_WINDOW, _STEPS, _COARSEST = 11, 4, 32


def dense_flow(frame: np.ndarray, other: np.ndarray, flow: np.ndarray | None = None) -> np.ndarray:
    """The (dy, dx) at which `other` shows each pixel of `frame` (Lucas and Kanade 1981).

    It refines `flow`, or works from coarse to fine without one.
    """
    if flow is None and min(frame.shape) < 2 * _COARSEST:
        flow = np.zeros((2, *frame.shape), np.float32)
    elif flow is None:
        coarse = ndimage.median_filter(dense_flow(halved(frame), halved(other)), (1, 3, 3))
        flow = np.stack([2 * enlarge(part, *frame.shape, 2.0) for part in coarse])

    def means(planes: np.ndarray) -> np.ndarray:
        return ndimage.uniform_filter(planes, (1, _WINDOW, _WINDOW))

    slopes = np.array(np.gradient(frame))
    yy, yx, xx = means(slopes[[0, 0, 1]] * slopes[[0, 1, 1]])
    damping = np.float32(0.02 * np.median(yy + xx) + 1e-7)  # blank places keep the coarser flow
    yy, xx = yy + damping, xx + damping
    for _ in range(_STEPS):
        along = (slopes * flow).sum(0) + frame - warp(other[None], flow)[0]
        down, across = means(slopes * along) + damping * flow
        flow = np.stack([xx * down - yx * across, yy * across - yx * down]) / (yy * xx - yx**2)
    return flow
