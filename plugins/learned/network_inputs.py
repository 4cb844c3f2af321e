"""What the network sees of a first estimate, and how its output becomes bands again.

A band x is divided by its local level L and compressed: y = f(x / L), where
f(u) = 2·sign(u)·(√(|u| + c) − √c). So the network does not see the exposure or the white balance,
and errors in shadows and highlights count about as they do on a display. It works on cells of 2×2
pixels, with two inputs:

    detail    differences from the local mean of y, and the noise's deviation, for each pixel
    context   ratios of levels, the lens's sharpness and the filters, which only scale features
"""

from typing import NamedTuple

import numpy as np

from ..numerics import fourier
from ..numerics.compiler.buffers import as_read_only, pooled_empty
from ..numerics.compiler.jit import helper, inlined
from ..numerics.resample import blur_wide
from .first_estimate import FirstEstimate

BANDS = 4  # R, G, B and I. A sensor without I has zeros there.
# A pixel's detail: 4 bands each of the denoised estimate, of the data step's change to it and of
# the linear estimate; then the sample, its residual, its deviation, and whether it is clipped.
DETAIL_PLANES = 16
DETAIL_CHANNELS, CONTEXT_CHANNELS, OUTPUT_CHANNELS = 4 * DETAIL_PLANES, 24, 4 * BANDS

# All of these were chosen by trial, and the shipped weights depend on them.
_MEAN_BLUR = 6.0  # σ in pixels, of the local mean
_TOE = np.float32(0.1)  # c; it keeps f's slope finite at 0
# A level is the local mean plus these multiples of the visible mean, of the noise's deviation and,
# for R, G and B, of the infrared mean. They keep it above the estimate's own errors.
_FLOOR_VISIBLE, _FLOOR_NOISE, _FLOOR_INFRARED = np.float32(0.1), np.float32(0.7), np.float32(0.02)
_LOCAL_CHANNELS = 7  # of the context; the rest repeat with the tile


class NetworkInputs(NamedTuple):
    """For h × w cells, `detail` and `context` are h × w × channels, and the others BANDS × 2h × 2w.

    `levels` is L. `start` is y of the denoised estimate, to which the network's output is added.
    """

    detail: np.ndarray
    context: np.ndarray
    levels: np.ndarray
    start: np.ndarray


def compute_network_inputs(
    first: FirstEstimate, origin: tuple[int, int], shape: tuple[int, int]
) -> NetworkInputs:
    """The inputs for the pixels of `shape` from `origin` on. Both sides must be even."""
    cells = (shape[0] // 2, shape[1] // 2)
    inputs = NetworkInputs(
        pooled_empty((*cells, DETAIL_CHANNELS)),
        pooled_empty((*cells, CONTEXT_CHANNELS)),
        *np.empty((2, BANDS, *shape), np.float32),
    )
    gains = np.roll(_pad_bands(first.gains.T).T, (-origin[0], -origin[1]), (0, 1))
    if len(first.linear) == 1:
        gains = gains / 3
    means = np.stack([blur_wide(band, _MEAN_BLUR) for band in first.linear])
    stacks = (means, first.denoised, first.measured, first.linear)
    planes = (first.samples, first.residual, first.deviation, first.clipped)
    _fill_inputs(
        tuple(as_read_only(_pad_bands(stack)) for stack in stacks),
        tuple(as_read_only(plane) for plane in planes),
        as_read_only(gains),
        as_read_only(_describe_sensor(first, gains)),
        origin,
        *inputs,
    )
    return inputs


def apply_correction(inputs: NetworkInputs, correction: np.ndarray, bands: int) -> np.ndarray:
    """bands × 2h × 2w: L·f⁻¹(y + correction), for the network's output of h × w × channels."""
    out = np.empty_like(inputs.start)
    _expand_corrected(inputs.start, inputs.levels, as_read_only(correction), out)
    return out[:3].mean(0, keepdims=True) if bands == 1 else out[:bands]


def compute_ideal_correction(inputs: NetworkInputs, truth: np.ndarray) -> np.ndarray:
    """The output, h × w × channels, for which `apply_correction` gives `truth`, bands × 2h × 2w."""
    out = np.empty((*inputs.detail.shape[:2], OUTPUT_CHANNELS), np.float32)
    _subtract_start(as_read_only(_pad_bands(truth)), inputs.levels, inputs.start, out)
    return out


def _pad_bands(stack: np.ndarray) -> np.ndarray:
    """Make BANDS of the first axis: one band stands for R, G and B, and a missing I is zero."""
    if len(stack) == BANDS:
        return stack
    return np.concatenate([np.broadcast_to(stack, (3, *stack.shape[1:])), np.zeros_like(stack[:1])])


def _describe_sensor(first: FirstEstimate, gains: np.ndarray) -> np.ndarray:
    """P × Q × channels: the context that is the same in every tile, for each first pixel of a cell.

    The offsets and factors bring each number to about 0 ± 1.
    """
    frequencies = np.array([0, 0.125, 0.25, 0.5])  # cycles per pixel
    otf = np.abs(fourier.compute_otf(first.kernels, frequencies, frequencies))
    mtf = _pad_bands((otf[:, 0] + otf[:, :, 0]) / 2)
    visible, infrared, scales = mtf[:3].mean(0), mtf[3], first.schedule.band_scales
    has_infrared = len(scales) == BANDS
    constants = [
        np.log(first.schedule.snr / 40) / 2,
        *(2 * visible[2:] - [1.4, 1]),
        has_infrared * np.log(scales[-1] / scales[:3].mean()),
        *(has_infrared * (2 * infrared[1:] - [1.4, 1, 0.7])),
        has_infrared * (2 * gains[..., 3].mean() - 1.7),
        1 - has_infrared,
    ]
    colours = (
        gains[..., :3] / np.maximum(gains[..., :3].sum(2), gains[..., 3]).clip(1e-6)[..., None]
    )
    filters = np.dstack([colours[..., 0] - colours[..., 2], colours[..., 1] - 0.5])
    cell = [np.roll(filters, (-y, -x), (0, 1)) for y, x in np.ndindex(2, 2)]
    return np.dstack([np.broadcast_to(constants, (*gains.shape[:2], len(constants))), *cell])


@inlined
def _compress(ratio: np.float32) -> np.float32:
    return np.copysign(np.float32(2) * (np.sqrt(abs(ratio) + _TOE) - np.sqrt(_TOE)), ratio)


@helper
def _fill_inputs(
    stacks: tuple,
    planes: tuple,
    gains: np.ndarray,
    sensor: np.ndarray,
    origin: tuple,
    detail: np.ndarray,
    context: np.ndarray,
    levels: np.ndarray,
    start: np.ndarray,
) -> None:
    """Fill the last four arrays. It works on whole rows, so that the square roots vectorise."""
    (height, width), (top, left) = levels.shape[1:], origin
    row, mixing = np.empty((DETAIL_PLANES, width), np.float32), np.empty((BANDS, width), np.float32)
    for y in range(height):
        for band in range(BANDS):
            for first in range(gains.shape[1]):
                mixing[band, first :: gains.shape[1]] = gains[y % len(gains), first, band]
        _compute_levels(stacks[0], planes[2], top + y, left, levels, y)
        _compress_bands(stacks, top + y, left, levels, y, start, row)
        _compress_samples(stacks[0], planes, mixing, top + y, left, levels, y, row)
        cells = detail[y // 2]
        for x in range(width):
            at = np.uint64((2 * (y & 1) + (x & 1)) * DETAIL_PLANES)
            for plane in range(DETAIL_PLANES):
                cells[np.uint64(x >> 1), at + np.uint64(plane)] = row[plane, x]
        if y % 2:
            _fill_context(stacks[0], planes, sensor, origin, levels, y - 1, context[y // 2])


@helper
def _compute_levels(
    means: np.ndarray, deviation: np.ndarray, source: int, left: int, levels: np.ndarray, y: int
) -> None:
    """Row y of the levels, from the row `source` of the local means, from the column `left` on."""
    red, green, blue = means[0, source, left:], means[1, source, left:], means[2, source, left:]
    infrared, noise, zero = means[3, source, left:], deviation[source, left:], np.float32(0)
    for band in range(BANDS):
        own, out = means[band, source, left:], levels[band, y]
        leak = _FLOOR_INFRARED if band < 3 else zero
        for x in range(len(out)):
            visible = (max(red[x], zero) + max(green[x], zero) + max(blue[x], zero)) / np.float32(3)
            floor = (
                _FLOOR_VISIBLE * visible + _FLOOR_NOISE * noise[x] + leak * max(infrared[x], zero)
            )
            out[x] = max(own[x], zero) + floor


@helper
def _compress_bands(
    stacks: tuple,
    source: int,
    left: int,
    levels: np.ndarray,
    y: int,
    start: np.ndarray,
    row: np.ndarray,
) -> None:
    """The first twelve planes of one row's detail, and row y of `start`."""
    for band in range(BANDS):
        level, first = levels[band, y], start[band, y]
        for n, out in enumerate((first, row[band], row[BANDS + band], row[2 * BANDS + band])):
            values = stacks[n][band, source, left:]
            for x in range(len(level)):
                out[x] = _compress(values[x] / level[x])
        denoised, measured, linear = row[band], row[BANDS + band], row[2 * BANDS + band]
        for x in range(len(level)):
            mean, first[x] = first[x], denoised[x]
            measured[x] -= denoised[x]
            denoised[x] -= mean
            linear[x] -= mean


@helper
def _compress_samples(
    means: np.ndarray,
    planes: tuple,
    mixing: np.ndarray,
    source: int,
    left: int,
    levels: np.ndarray,
    y: int,
    row: np.ndarray,
) -> None:
    """The last four planes of one row's detail. `mixing` is BANDS × w, each pixel's crosstalk."""
    samples, residual = planes[0][source, left:], planes[1][source, left:]
    deviation, clipped = planes[2][source, left:], planes[3][source, left:]
    for x in range(row.shape[1]):
        at, mean, visible = np.uint64(left + x), np.float32(0), np.float32(1e-20)
        for band in range(3):
            mean += mixing[band, x] * means[band, source, at]
            visible += abs(mixing[band, x]) * levels[band, y, x]
        mean += mixing[3, x] * means[3, source, at]
        level = visible + abs(mixing[3, x]) * levels[3, y, x]
        # A colour sample's errors count against its visible part, however much infrared it has.
        is_infrared = mixing[0, x] + mixing[1, x] + mixing[2, x] < np.float32(0.5) * mixing[3, x]
        own = level if is_infrared else visible
        row[12, x] = _compress(samples[x] / level) - _compress(mean / level)
        row[13, x] = _compress(residual[x] / own)
        row[14, x] = deviation[x] / own
        row[15, x] = np.float32(0.25) * clipped[x]


@helper
def _fill_context(
    means: np.ndarray,
    planes: tuple,
    sensor: np.ndarray,
    origin: tuple,
    levels: np.ndarray,
    y: int,
    out: np.ndarray,
) -> None:
    """The context of the cells that begin in row y, each taken at its first pixel."""
    source, deviation, clipped = origin[0] + y, planes[2], planes[3]
    for cell in range(len(out)):
        x, at = 2 * cell, origin[1] + 2 * cell
        red, green, blue = levels[0, y, x], levels[1, y, x], levels[2, y, x]
        visible, infrared = (red + green + blue) / np.float32(3), levels[3, y, x]
        mean = (means[0, source, at] + means[1, source, at] + means[2, source, at]) / 3
        out[cell, 0] = np.log(red / green)
        out[cell, 1] = np.log(blue / green)
        out[cell, 2] = np.log(infrared / visible) / 2
        out[cell, 3] = (np.log(deviation[source, at] / visible) + 3) / 2
        out[cell, 4] = 2 * max(mean / visible, -1) - 1.5
        out[cell, 5] = 2 * max(means[3, source, at] / infrared, -1) - 1.5
        upper = clipped[source, at] + clipped[source, at + 1]
        out[cell, 6] = (upper + clipped[source + 1, at] + clipped[source + 1, at + 1]) / 2
        repeating = sensor[y % len(sensor), x % sensor.shape[1]]
        for channel in range(len(repeating)):
            out[cell, _LOCAL_CHANNELS + channel] = repeating[channel]


@helper
def _expand_corrected(
    start: np.ndarray, levels: np.ndarray, correction: np.ndarray, out: np.ndarray
) -> None:
    for y in range(out.shape[1]):
        for band in range(BANDS):
            for x in range(out.shape[2]):
                change = correction[y >> 1, x >> 1, (2 * (y & 1) + (x & 1)) * BANDS + band]
                value = start[band, y, x] + change
                ratio = value * (abs(value) / np.float32(4) + np.sqrt(_TOE))  # f⁻¹
                out[band, y, x] = ratio * levels[band, y, x]


@helper
def _subtract_start(
    truth: np.ndarray, levels: np.ndarray, start: np.ndarray, out: np.ndarray
) -> None:
    for band, y, x in np.ndindex(truth.shape):
        change = _compress(truth[band, y, x] / levels[band, y, x]) - start[band, y, x]
        out[y >> 1, x >> 1, (2 * (y & 1) + (x & 1)) * BANDS + band] = change
