"""Dense optical flow, and warping by it."""

import numpy as np
from numba import prange
from scipy import ndimage

from ..numerics.jit import helper, kernel
from ..numerics.resample import block_means, enlarge

_WINDOW, _STEPS, _COARSEST = 11, 4, 32


def dense_flow(frame: np.ndarray, other: np.ndarray, flow: np.ndarray | None = None) -> np.ndarray:
    """The (dy, dx) at which `other` shows each pixel of `frame` (Lucas and Kanade 1981).

    It refines `flow`, or works from coarse to fine without one.
    """
    if flow is None and min(frame.shape) < 2 * _COARSEST:
        flow = np.zeros((2, *frame.shape), np.float32)
    elif flow is None:
        small = (block_means(picture[..., None], 2)[..., 0] for picture in (frame, other))
        coarse = ndimage.median_filter(dense_flow(*small), (1, 3, 3))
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


def warp(planes: np.ndarray, flow: np.ndarray) -> np.ndarray:
    return mean_warp(planes, flow[None], np.ones((1, *planes.shape[1:]), np.float32))


@helper
def _place(index: int, offset: float, count: int) -> tuple[int, int, np.float32]:
    place = min(max(np.float32(index) + offset, np.float32(0)), np.float32(count - 1))
    low = int(place)
    return low, min(low + 1, count - 1), np.float32(place - np.float32(low))


@kernel
def mean_warp(planes: np.ndarray, flows: np.ndarray, trust: np.ndarray) -> np.ndarray:
    """The mean over t of trust[t] times `planes` sampled at flows[t] from each pixel."""
    bands, height, width = planes.shape
    out, share = np.zeros(planes.shape, np.float32), np.float32(1 / len(flows))
    for y in prange(height):
        for t in range(len(flows)):
            for x in range(width):
                top, bottom, down = _place(np.int64(y), flows[t, 0, y, x], height)
                left, right, across = _place(x, flows[t, 1, y, x], width)
                for n in range(bands):
                    upper, lower = planes[n, top, left], planes[n, bottom, left]
                    upper += across * (planes[n, top, right] - upper)
                    lower += across * (planes[n, bottom, right] - lower)
                    out[n, y, x] += share * trust[t, y, x] * (upper + down * (lower - upper))
    return out


@kernel
def mean_warp_adjoint(planes: np.ndarray, flows: np.ndarray, trust: np.ndarray) -> np.ndarray:
    bands, height, width = planes.shape
    out, share = np.zeros(planes.shape, np.float32), np.float32(1 / len(flows))
    for n in prange(bands):
        for y in range(height):
            for t in range(len(flows)):
                for x in range(width):
                    top, bottom, down = _place(y, flows[t, 0, y, x], height)
                    left, right, across = _place(x, flows[t, 1, y, x], width)
                    value = share * trust[t, y, x] * planes[n, y, x]
                    upper, lower = value - down * value, down * value
                    out[n, top, left] += upper - across * upper
                    out[n, top, right] += across * upper
                    out[n, bottom, left] += lower - across * lower
                    out[n, bottom, right] += across * lower
    return out
