"""A Wiener filter on groups of similar patches, all bands together (after Lebrun et al. 2013).

A group's covariance is that of its K pilot patches. K is smaller than a patch, so the filter is
solved K×K: with centred patches as rows, out = data·Pᵀ·(pilot·Pᵀ + K·variance)⁻¹·pilot, where P is
the pilot times the inverse of the noise's correlation.
"""

import numpy as np
from numba import prange

from .jit import helper, kernel, row_index
from .matching import strips

_LANES = 32  # groups whose matrices are inverted side by side, one per vector lane


def group_wiener(
    data: np.ndarray,
    pilot: np.ndarray,
    corners: np.ndarray,
    side: int,
    variance: np.ndarray,
    precision: np.ndarray | None = None,
    mean_share: float = 1.0,
) -> np.ndarray:
    """Filter bands × H × W `data`, whose noise has `variance` (H × W), on the groups `corners`.

    The noise is white, or a patch's (y, x, band) values have the inverse correlation `precision`.
    The group's mean is not filtered; `mean_share` of it is the data's, and the rest the pilot's.
    """
    is_own_pilot = data is pilot
    data = _interleaved(data)
    pilot = data if is_own_pilot else _interleaved(pilot)
    precision = np.zeros((0, 0)) if precision is None else precision
    precision = np.ascontiguousarray(precision, np.float32)
    inputs = (data, pilot, is_own_pilot, variance, precision, np.float32(mean_share))
    total, hits = np.zeros_like(data), np.zeros(variance.shape, np.float32)
    for bounds in strips(corners, side):
        _filter_strips(*inputs, corners, side, bounds, total, hits)
    return _averaged(total, hits, side)


@kernel
def _interleaved(planes: np.ndarray) -> np.ndarray:
    """H × (W·bands), in which a patch's row is one run of memory."""
    bands, height, width = planes.shape
    out = np.empty((height, width * bands), np.float32)
    for y in prange(height):
        for band in range(bands):
            for x in range(width):
                out[y, x * bands + band] = planes[band, y, x]
    return out


@kernel
def _averaged(total: np.ndarray, hits: np.ndarray, side: int) -> np.ndarray:
    """Back to planes. `hits` counts the patches by their corner."""
    height, width = hits.shape
    bands = total.shape[1] // width
    out = np.empty((bands, height, width), np.float32)
    for y in prange(height):
        cover = np.zeros(width + side, np.float32)
        for row in range(max(0, row_index(y) - side + 1), row_index(y) + 1):
            for step in range(side):
                shifted = cover[step:]
                for x in range(width):
                    shifted[x] += hits[row, x]
        for band in range(bands):
            for x in range(width):
                out[band, y, x] = total[y, x * bands + band] / cover[x]
    return out


@helper
def _gather(
    image: np.ndarray, group: np.ndarray, side: int, out: np.ndarray, mean: np.ndarray
) -> None:
    """The group's patches as rows, less their mean."""
    count, size = out.shape
    run = np.uint64(size // side)
    bands, source, target = run // np.uint64(side), image.ravel(), out.ravel()
    at, stride = np.uint64(0), np.uint64(image.shape[1])
    for k in range(count):
        start = np.uint64(group[k, 0]) * stride + np.uint64(group[k, 1]) * bands
        for _ in range(side):
            for n in range(run):
                target[at + n] = source[start + n]
            at, start = at + run, start + stride
    mean[:] = 0
    share = np.float32(1 / count)
    for k in range(count):
        for n in range(size):
            mean[n] += share * out[k, n]
    for k in range(count):
        for n in range(size):
            out[k, n] -= mean[n]


@helper
def _scatter(
    patches: np.ndarray, mean: np.ndarray, group: np.ndarray, side: int, total: np.ndarray
) -> None:
    count, size = patches.shape
    for k in range(count):
        for n in range(size):
            patches[k, n] += mean[n]
    run = np.uint64(size // side)
    bands, source, target = run // np.uint64(side), patches.ravel(), total.ravel()
    at, stride = np.uint64(0), np.uint64(total.shape[1])
    for k in range(count):
        start = np.uint64(group[k, 0]) * stride + np.uint64(group[k, 1]) * bands
        for _ in range(side):
            for n in range(run):
                target[start + n] += source[at + n]
            at, start = at + run, start + stride


@helper
def _negated_inverses(matrices: np.ndarray) -> None:
    """Sweep the lower triangles of K × K × lanes symmetric matrices into minus their inverses."""
    count, _, lanes = matrices.shape
    column, scaled = np.empty((count, lanes), np.float32), np.empty((count, lanes), np.float32)
    for k in range(count):
        for i in range(count):
            low, high = min(i, k), max(i, k)
            for lane in range(lanes):
                column[i, lane] = matrices[high, low, lane]
        for i in range(count):
            for lane in range(lanes):
                scaled[i, lane] = column[i, lane] / column[k, lane]
        for i in range(count):
            for j in range(i + 1):
                for lane in range(lanes):
                    matrices[i, j, lane] -= scaled[i, lane] * column[j, lane]
        for i in range(count):
            low, high = min(i, k), max(i, k)
            for lane in range(lanes):
                matrices[high, low, lane] = scaled[i, lane]
        for lane in range(lanes):
            matrices[k, k, lane] = np.float32(-1) / column[k, lane]


@helper
def _filter_groups(
    data: np.ndarray,
    pilot: np.ndarray,
    is_own_pilot: bool,
    variance: np.ndarray,
    precision: np.ndarray,
    mean_share: float,
    groups: np.ndarray,
    side: int,
    total: np.ndarray,
    hits: np.ndarray,
) -> None:
    count, size = groups.shape[1], side * side * (data.shape[1] // variance.shape[1])
    pilots = np.empty((_LANES, count, size), np.float32)
    crosses = np.empty((_LANES, count, count), np.float32)
    systems = np.empty((count, count, _LANES), np.float32)
    means, ridges = np.empty((_LANES, size), np.float32), np.empty(_LANES, np.float32)
    patches, weighted = np.empty_like(pilots[0]), np.empty_like(pilots[0])
    square, mix = np.empty_like(crosses[0]), np.empty_like(crosses[0])
    mean = np.empty(size, np.float32)
    for first in range(0, len(groups), _LANES):
        batch = groups[first : first + _LANES]
        systems[:] = 1
        for lane in range(len(batch)):
            group, own = batch[lane], pilots[lane]
            _gather(pilot, group, side, own, means[lane])
            probes = np.dot(own, precision, weighted) if precision.size else own
            np.dot(own, probes.T, square)
            if not is_own_pilot:
                _gather(data, group, side, patches, mean)
                for n in range(size):
                    means[lane, n] += mean_share * (mean[n] - means[lane, n])
                np.dot(patches, probes.T, crosses[lane])
            ridge = trace = np.float32(0)
            for k in range(count):
                ridge += variance[group[k, 0] + side // 2, group[k, 1] + side // 2]
                trace += square[k, k]
                hits[group[k, 0], group[k, 1]] += 1
            # The floor keeps the matrix within what float32 can invert.
            ridges[lane] = ridge = max(ridge, np.float32(2e-5) * trace, np.float32(1e-30))
            for i in range(count):
                for j in range(i + 1):
                    systems[i, j, lane] = square[i, j] / ridge
                systems[i, i, lane] += 1
        _negated_inverses(systems)
        for lane in range(len(batch)):
            scale = np.float32(1) if is_own_pilot else np.float32(-1) / ridges[lane]
            for i in range(count):
                for j in range(i + 1):
                    square[i, j] = square[j, i] = scale * systems[i, j, lane]
                square[i, i] += np.float32(is_own_pilot)
            np.dot(
                square if is_own_pilot else np.dot(crosses[lane], square, mix),
                pilots[lane],
                patches,
            )
            _scatter(patches, means[lane], batch[lane], side, total)


@kernel
def _filter_strips(
    data: np.ndarray,
    pilot: np.ndarray,
    is_own_pilot: bool,
    variance: np.ndarray,
    precision: np.ndarray,
    mean_share: float,
    corners: np.ndarray,
    side: int,
    bounds: np.ndarray,
    total: np.ndarray,
    hits: np.ndarray,
) -> None:
    _, columns, count, _ = corners.shape
    groups = corners.reshape(-1, count, 2)
    for strip in prange(len(bounds)):
        own = groups[bounds[strip, 0] * columns : bounds[strip, 1] * columns]
        _filter_groups(
            data, pilot, is_own_pilot, variance, precision, mean_share, own, side, total, hits
        )
