"""Register a guide from another band or camera that is a few pixels off."""

import itertools
from dataclasses import replace

import numpy as np
import scipy.fft
from scipy import ndimage

from isp import Count, Image, stage

from .pairs import Perceptual, check_same_size

_TILE, _MOST_TILES = 128, 6
# A correlation peak counts when it is this many deviations above the other shifts.
_CONFIDENT = 6.0
_NEGLIGIBLE = 0.2  # pixels


@stage
def register_guide(guide: Image, image: Image, *, reach: Count = 12) -> Image:
    """Warp `guide` onto `image` by the shift, rotation and zoom that line their edges up.

    Edges may have opposite signs in the two. `reach` is the largest offset sought, in pixels. A
    guide that is in place already, or that has nothing in common with the image, is left as it is.
    """
    check_same_size(image.values.shape, guide.values.shape, "guide")
    planes = (Perceptual(picture).planes.mean(0) for picture in (image, guide))
    motion = estimate_affine(*planes, reach=reach)
    height, width, bands = guide.values.shape
    corners = np.array([[0, 0, 1], [0, width, 1], [height, 0, 1], [height, width, 1]])
    if np.abs(corners @ motion).max() < _NEGLIGIBLE:
        return guide
    matrix = np.eye(2) + motion[:2].T
    warped = [
        ndimage.affine_transform(guide.values[..., band], matrix, motion[2], mode="nearest")
        for band in range(bands)
    ]
    return replace(guide, values=np.dstack(warped), noise=None, blown=None)


def estimate_affine(fixed: np.ndarray, moving: np.ndarray, *, reach: int) -> np.ndarray:
    """The 3×2 matrix that takes (y, x, 1) in `fixed` to the offset of the same point in `moving`."""
    motion, side = np.zeros((3, 2)), min(max(_TILE, 6 * reach), *fixed.shape)
    if side < 32:
        return motion
    starts = [
        np.linspace(0, n - side, min(n // side + 1, _MOST_TILES), dtype=int) for n in fixed.shape
    ]
    places, offsets = [], []
    for top, left in sorted(set(itertools.product(*starts))):
        window = np.s_[top : top + side, left : left + side]
        offset = _offset(fixed[window], moving[window], min(reach, side // 4))
        if offset is not None:
            places.append([top + side / 2, left + side / 2, 1])
            offsets.append(offset)
    if len(places) < max(1, len(starts[0]) * len(starts[1]) // 5):
        return motion
    points, found = np.array(places), np.array(offsets)
    centre = points.mean(0) * [1, 1, 0]
    points -= centre
    motion[2] = np.median(found, axis=0)
    prior = np.diag([side**2 / 4, side**2 / 4, 0])  # few or aligned tiles give no rotation or zoom
    for tolerance in (4, 2, 1, 0.5, 0.5):
        trust = 1 / (1 + ((points @ motion - found) ** 2).sum(1, keepdims=True) / tolerance**2) ** 2
        motion = np.linalg.solve(points.T @ (trust * points) + prior, points.T @ (trust * found))
    motion[2] -= centre @ motion
    return motion


def _orientations(plane: np.ndarray) -> np.ndarray:
    """Edge directions as doubled angles, which makes an edge and its negative alike."""
    down, across = (ndimage.gaussian_filter(plane, 1.0, order) for order in ((1, 0), (0, 1)))
    power = down**2 + across**2
    field = (across + 1j * down) ** 2 / (power + 2 * power.mean() + 1e-20)
    window = np.hanning(len(plane)) ** 0.25
    return scipy.fft.fft2((field - field.mean()) * np.outer(window, window).astype(np.float32))


def _offset(fixed: np.ndarray, moving: np.ndarray, reach: int) -> np.ndarray | None:
    surface = scipy.fft.ifft2(_orientations(moving) * _orientations(fixed).conj()).real
    near = np.roll(surface, (reach + 1, reach + 1), (0, 1))[: 2 * reach + 3, : 2 * reach + 3]
    y, x = np.unravel_index(near.argmax(), near.shape)
    if min(y, x) == 0 or max(y, x) == len(near) - 1 or near[y, x] <= _CONFIDENT * surface.std():
        return None
    offset = np.array([y, x]) - reach - 1.0
    for axis, (before, peak, after) in enumerate((near[y - 1 : y + 2, x], near[y, x - 1 : x + 2])):
        offset[axis] += (after - before) / (2 * (2 * peak - before - after) + 1e-20)
    return offset
