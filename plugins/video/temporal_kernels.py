"""The kernels of `denoise_temporal`: warp the last result, test it, and blend the new frame in.

Pictures are H × W × 4, with sides that are multiples of a cell, so one SIMD vector holds two
pixels. All steps run on one row of cells before the next, so the frame is read from memory once.
"""

from typing import Any

import numpy as np
from numba import prange

from ..numerics.compiler.jit import helper, inlined, kernel, row_index
from ..numerics.simd.vectors import LANES, Vector, load, prefetch, store, sum_each_vector, sum_lanes
from ..registration.block_motion import BLOCK, PAD
from .cell_grid import CELL  # the pixels of a cell share one Kalman gain

# The effective number of pixels in the tests' binomial window of 3×3 cells: 16 · (16 / 6)².
WINDOW_PIXELS = 114
_CELLS_IN_BLOCK = 2 * BLOCK // CELL  # along a side of a block of motion
# Both were chosen by trial, for speed, and do not change the result.
_CELL_ROWS = 27  # rows of cells in a thread's task, which also warps one row above and one below
_PREFETCH_DISTANCE = 256  # values by which the last result is fetched ahead
_NO_HISTORY = np.float32(1e6)  # the variance given to a prediction from outside the frame

# Indices into the kernels' array `parameters`.
_LIGHT_CHANGE, _SHOT, _READ, _FINE_NOISE, _LEAST_GAIN = range(5)
_COARSE_LIMIT, _COARSE_SLOPE, _FINE_LIMIT, _FINE_SLOPE = range(5, 9)


@inlined
def _compute_cubic_weights(fraction: float) -> tuple[Any, ...]:
    """Catmull–Rom weights of four pixels, for a place between the middle two."""
    t = np.float32(fraction)
    half, one = np.float32(0.5), np.float32(1)
    first, last = -half * t * (one - t) ** 2, -half * t * t * (one - t)
    third = t + first - last - last
    return first, one - first - third - last, third, last


@inlined
def _filter_row(source: np.ndarray, at: int, taps: tuple[float, ...]) -> Vector:
    """Interpolate two neighbouring pixels along a row, from the five that begin at `at`."""
    near = taps[1] * load(source, at + 4) + taps[2] * load(source, at + 8)
    return near + taps[0] * load(source, at) + taps[3] * load(source, at + 12)


@inlined
def _warp_pair(
    source: np.ndarray, at: int, stride: int, down: tuple[float, ...], across: tuple[float, ...]
) -> tuple[Vector, ...]:
    """Interpolate two pixels in each of four rows, from the 7×5 pixels that begin at `at`."""
    a, b = _filter_row(source, at, across), _filter_row(source, at + stride, across)
    c, d = (
        _filter_row(source, at + 2 * stride, across),
        _filter_row(source, at + 3 * stride, across),
    )
    e, f = (
        _filter_row(source, at + 4 * stride, across),
        _filter_row(source, at + 5 * stride, across),
    )
    g = _filter_row(source, at + 6 * stride, across)
    p, q, r, s = down
    return (
        p * a + q * b + r * c + s * d,
        p * b + q * c + r * d + s * e,
        p * c + q * d + r * e + s * f,
        p * d + q * e + r * f + s * g,
    )


@helper
def _warp_cells(
    old: np.ndarray,
    variance: np.ndarray,
    flow: np.ndarray,
    gain: float,
    row: int,
    warped: np.ndarray,
    past_variance: np.ndarray,
    needed_next: np.ndarray,
) -> None:
    """Warp one row of cells of the last result `old` onto this frame, and multiply by `gain`.

    This fills `warped`, which is CELL × (4·W), and each cell's `past_variance`. Meanwhile it
    prefetches the same cells of the picture `needed_next`.
    """
    (height, width, _), cells, length = old.shape, variance.shape[1], warped.shape[1]
    edge = np.empty((CELL + 3, CELL + 3, 4), np.float32)
    vectors = flow[min(row // _CELLS_IN_BLOCK, len(flow) - 1)]
    for block in range(len(vectors)):
        dy, dx = 2.0 * vectors[block, 0], 2.0 * vectors[block, 1]
        if not abs(dy) + abs(dx) < 2.0**31:  # NaN or huge, so no index: point outside the picture
            dy = dx = 2.0**31
        whole_y, whole_x = int(np.floor(dy)), int(np.floor(dx))
        down, across = _compute_cubic_weights(dy - whole_y), _compute_cubic_weights(dx - whole_x)
        down = (gain * down[0], gain * down[1], gain * down[2], gain * down[3])
        top = row * CELL + whole_y - 1
        past = variance[min(max((top + 3) // CELL, 0), len(variance) - 1)]
        for cell in range(block * _CELLS_IN_BLOCK, min((block + 1) * _CELLS_IN_BLOCK, cells)):
            left = cell * CELL + whole_x - 1
            past_variance[cell] = past[min(max((left + 3) // CELL, 0), cells - 1)]
            if 0 <= top <= height - len(edge) and 0 <= left <= width - len(edge):
                at = 4 * (top * width + left)
                for y in range(3, len(edge)):  # the upper rows were read for the last cells
                    prefetch(old, min(at + 4 * y * width + _PREFETCH_DISTANCE, old.size - 1))
                first = _warp_pair(old, at, 4 * width, down, across)
                second = _warp_pair(old, at + LANES, 4 * width, down, across)
            else:
                if not (-2 <= top <= height - CELL - 1 and -2 <= left <= width - CELL - 1):
                    past_variance[cell] = _NO_HISTORY
                for y in range(len(edge)):
                    for x in range(len(edge)):
                        there = min(max(top + y, 0), height - 1), min(max(left + x, 0), width - 1)
                        for band in range(4):
                            edge[y, x, band] = old[there[0], there[1], band]
                first = _warp_pair(edge, 0, 4 * len(edge), down, across)
                second = _warp_pair(edge, LANES, 4 * len(edge), down, across)
            for y in range(CELL):
                prefetch(needed_next, 4 * ((row * CELL + y) * width + cell * CELL))
                store(warped, y * length + 2 * LANES * cell, first[y])
                store(warped, y * length + 2 * LANES * cell + LANES, second[y])


@kernel
def warp_picture(picture: np.ndarray, flow: np.ndarray, out: np.ndarray) -> None:
    """Fill `out` with the H × W × 4 `picture`, each block from where the `BlockMotion` points."""
    rows, cells = len(out) // CELL, out.shape[1] // CELL
    variance, strips = np.ones((rows, cells), np.float32), out.reshape(rows, CELL, -1)
    for row in prange(rows):
        unused = np.empty(cells, np.float32)
        _warp_cells(
            picture, variance, flow, np.float32(1), row_index(row), strips[row], unused, out
        )


@inlined
def _subtract_rows(new: np.ndarray, at: int, warped: np.ndarray, x: int) -> tuple[Vector, ...]:
    """new − warped, for two pixels in each of a cell's four rows."""
    length = warped.shape[1]
    return (
        load(new, at + x) - load(warped, x),
        load(new, at + length + x) - load(warped, length + x),
        load(new, at + 2 * length + x) - load(warped, 2 * length + x),
        load(new, at + 3 * length + x) - load(warped, 3 * length + x),
    )


@helper
def _compare_cells(
    new: np.ndarray,
    row: int,
    warped: np.ndarray,
    luma: np.ndarray,
    out: np.ndarray,
    needed_next: np.ndarray,
) -> None:
    """Compare one row of cells of the new frame with their prediction `warped`.

    `out[:4, 1 + cell]` becomes each band's mean difference, and `out[4, 1 + cell]` the mean square
    of the luma difference of pixel pairs. The first and last columns repeat their neighbours.
    Meanwhile this prefetches the same cells of the picture `needed_next`.
    """
    at, weights, cells = row * warped.size, load(luma, 0), out.shape[1] - 2
    totals = np.empty((cells, LANES), np.float32)
    for cell in range(cells):
        for y in range(CELL):
            prefetch(needed_next, at + y * warped.shape[1] + 2 * LANES * cell)
        a, b, c, d = _subtract_rows(new, at, warped, 2 * LANES * cell)
        e, f, g, h = _subtract_rows(new, at, warped, 2 * LANES * cell + LANES)
        store(totals, LANES * cell, ((a + b) + (c + d)) + ((e + f) + (g + h)))
        w = weights
        pairs = sum_each_vector((w * a, w * b, w * c, w * d, w * e, w * f, w * g, w * h))
        out[4, cell + 1] = sum_lanes(pairs * pairs) * np.float32(1 / (4 * LANES))
    for band in range(4):
        for cell in range(cells):
            total = totals[cell, band] + totals[cell, band + 4]
            out[band, cell + 1] = total * np.float32(1 / CELL**2)
    for n in range(5):
        out[n, 0], out[n, -1] = out[n, 1], out[n, -2]


@helper
def _compute_kalman_gains(
    above: np.ndarray,
    own: np.ndarray,
    below: np.ndarray,
    past_variance: np.ndarray,
    noise: np.ndarray,
    tests: np.ndarray,
    parameters: np.ndarray,
    gains: np.ndarray,
    fine: np.ndarray,
) -> None:
    """Fill `gains` with the new frame's weight in each cell of a row.

    `above`, `own` and `below` are three rows from `_compare_cells`, and `noise` is a raw sample's
    variance in each cell. `fine` becomes the luma's squared difference over that noise.
    """
    cells, zero, one, two = len(gains), np.float32(0), np.float32(1), np.float32(2)
    column, means = np.empty(cells + 2, np.float32), np.empty((5, cells), np.float32)
    for n in range(5):
        for x in range(cells + 2):
            column[x] = above[n, x] + two * own[n, x] + below[n, x]
        middle, right = column[1:], column[2:]
        for x in range(cells):
            means[n, x] = (column[x] + two * middle[x] + right[x]) * np.float32(1 / 16)
    coarse = np.zeros(cells, np.float32)
    for n in range(len(tests)):
        r, g, b, i = tests[n, 0], tests[n, 1], tests[n, 2], tests[n, 3]
        for x in range(cells):
            coarse[x] += (
                r * means[0, x] + g * means[1, x] + b * means[2, x] + i * means[3, x]
            ) ** 2
    fine_noise, least = parameters[_FINE_NOISE], parameters[_LEAST_GAIN]
    coarse_limit, coarse_slope = parameters[_COARSE_LIMIT], parameters[_COARSE_SLOPE]
    fine_limit, fine_slope = parameters[_FINE_LIMIT], parameters[_FINE_SLOPE]
    for x in range(cells):
        scale = one / (noise[x] * (one + min(past_variance[x], one)))
        fine[x] = means[4, x] * scale
        change = coarse_slope * max(coarse[x] * scale - coarse_limit, zero) ** 2
        change += fine_slope * max(fine[x] / fine_noise - fine_limit, zero) ** 2
        gains[x] = max(one - one / (one + past_variance[x] + change), least)


@helper
def _halve_luma_rows(picture: np.ndarray, top: int, luma: np.ndarray, plane: np.ndarray) -> None:
    """Write the half-size luma of rows `top` and `top` + 1 into the padded `plane`."""
    length, weights = 4 * picture.shape[1], load(luma, 0) * 0.25
    at, target = top * length, (PAD + top // 2) * plane.shape[1] + PAD

    def pair(x: int) -> Vector:
        x = min(x, length - LANES)  # the surplus falls into the padding
        return weights * (load(picture, at + x) + load(picture, at + length + x))

    for x in range(0, length, 8 * LANES):
        eight = (
            pair(x),
            pair(x + 8),
            pair(x + 16),
            pair(x + 24),
            pair(x + 32),
            pair(x + 40),
            pair(x + 48),
            pair(x + 56),
        )
        store(plane, target + x // LANES, sum_each_vector(eight))


@kernel
def compute_half_luma(picture: np.ndarray, luma: np.ndarray, plane: np.ndarray) -> None:
    """Fill the padded `plane`, except for its border, with the picture's luma at half size."""
    for y in prange(len(picture) // 2):
        _halve_luma_rows(picture, 2 * row_index(y), luma, plane)


@helper
def _blend_cells(
    new: np.ndarray, row: int, warped: np.ndarray, gains: np.ndarray, out: np.ndarray
) -> None:
    length = warped.shape[1]
    for y in range(CELL):
        at = (row * CELL + y) * length
        for x in range(0, length, LANES):
            past = load(warped, y * length + x)
            gain = gains[np.uint64(x // (2 * LANES))]
            store(out, at + x, past + gain * (load(new, at + x) - past))


# Inlined, so that there is only one compiled copy. A helper's own copy fused other multiplications
# than the kernel's, so the process that compiled it rounded differently from later ones.
@inlined
def _filter_rows(
    start: int, inputs: tuple[np.ndarray, ...], outputs: tuple[np.ndarray, ...]
) -> None:
    """One task of `filter_frame`. Warping runs a row ahead, since the tests need the row below."""
    new, plane, shading, old, variance, flow, luma, tests, parameters = inputs
    out, out_plane, out_variance, fine = outputs
    (rows, cells), light = variance.shape, parameters[_LIGHT_CHANGE]
    # Ring buffers, indexed by the row of cells.
    warped = np.empty((2, CELL, 4 * new.shape[1]), np.float32)
    past, compared = np.empty((2, cells), np.float32), np.empty((3, 5, cells + 2), np.float32)
    noise, end = np.empty(cells, np.float32), min(start + _CELL_ROWS, rows)
    for ahead in range(max(start - 1, 0), end + 1):
        if ahead < rows:
            _warp_cells(old, variance, flow, light, ahead, warped[ahead % 2], past[ahead % 2], new)
            _compare_cells(new, ahead, warped[ahead % 2], luma, compared[ahead % 3], out)
        if ahead > start:
            row = ahead - 1
            first, second = plane[PAD + 2 * row, PAD:], plane[PAD + 2 * row + 1, PAD:]
            for x in range(cells):
                level = np.float32(0.5) * (first[np.uint64(2 * x)] + second[np.uint64(2 * x + 1)])
                gain = shading[row, x] if shading.size else np.float32(1)
                noise[x] = gain * (
                    parameters[_SHOT] * max(level, np.float32(0)) + parameters[_READ] * gain
                )
            above, below = compared[max(row - 1, 0) % 3], compared[min(ahead, rows - 1) % 3]
            # With a frame's variance of 1, the result's variance equals the Kalman gain.
            own, gains = compared[row % 3], out_variance[row]
            _compute_kalman_gains(
                above, own, below, past[row % 2], noise, tests, parameters, gains, fine[row]
            )
            _blend_cells(new, row, warped[row % 2], gains, out)
            for y in range(row * CELL, ahead * CELL, 2):
                _halve_luma_rows(out, y, luma, out_plane)


@kernel
def filter_frame(
    new: np.ndarray,
    plane: np.ndarray,
    shading: np.ndarray,
    old: np.ndarray,
    variance: np.ndarray,
    flow: np.ndarray,
    luma: np.ndarray,
    tests: np.ndarray,
    parameters: np.ndarray,
    out: np.ndarray,
    out_plane: np.ndarray,
    out_variance: np.ndarray,
    fine: np.ndarray,
) -> None:
    """Blend the `new` frame with the last result `old`, into `out`. All three are H × W × 4.

    plane, out_plane: The padded half-size luma of `new` and of `out`.
    shading: The lens-shading gain of each cell, or an empty array.
    variance, out_variance: That of `old` and of `out` in each cell, where one frame's is 1.
    flow: As in `BlockMotion`.
    luma: The four bands' weights in the luma, twice over to fill a vector.
    tests: Filters × 4. A row turns the bands' mean differences into one filter's term of the coarse
        test, whose squares sum to a raw sample's variance if the difference is only noise.
    fine: Becomes the fine test's value in each cell, from which its noise level is measured.
    """
    for task in prange(-(-len(variance) // _CELL_ROWS)):
        inputs = new, plane, shading, old, variance, flow, luma, tests, parameters
        _filter_rows(row_index(task) * _CELL_ROWS, inputs, (out, out_plane, out_variance, fine))
