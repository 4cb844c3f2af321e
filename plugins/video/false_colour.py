"""False-colour suppression: find, place by place, how far a frame's colour is known."""

from typing import Annotated

import numpy as np
from numba import prange
from pydantic import Field

from isp import Image, Mosaic, Sensor, stage, value_type

from ..numerics.block_means import compute_filter_shares
from ..numerics.compiler.buffers import as_read_only, pooled_empty
from ..numerics.compiler.jit import helper, inlined, kernel, row_index
from ..numerics.noise.model import compute_typical_variance
from ..numerics.simd.vectors import LANES, Vector, broadcast, load, store
from .cell_grid import BANDS, MARGIN, blur_at, clip_at_zero, compute_cell_moments, fill_margins
from .metering import Metering

# All were chosen by trial, on photographs that the docs' figures do not use.
# A pixel's chroma error, as a variance, is these multiples of the local variance of G and of I,
# which alias, and of a raw sample's noise variance.
_ERROR_TERMS = (0.08, 0.38, 2.5)
_STEPS = (1, 2)  # cells between the taps of each pass of the bilateral filter
# A neighbour's weight falls with its squared difference in level, over the two squared levels, and
# with that in colour, over the two errors. These are the factors on them.
_LEVEL_EDGE, _COLOUR_EDGE = 25.0, 5.0
_SMOOTH_ERROR = 0.018  # the smoothed chroma's error variance, over a pixel's
_UNMIXING_ERROR = 0.025  # of the infrared: how much of it subtraction may leave in a colour
# Half of the luma's detail comes from the filters where its error is this fraction of the luma.
_LUMA_TOLERANCE = 0.28
_TINY = 1e-12

# The planes that are smoothed. All but the level are relative to it.
_LEVEL, _LUMA, _RED, _BLUE, _ERROR, _INFRARED = range(6)


@value_type
class ChromaMap:
    """What `render_stream` needs to suppress false colour. Y is (R + 2G + B) / 4, white-balanced.

    grid: Five planes on the `cell_grid`. The smooth (R − Y) / Y and (B − Y) / Y; the squared
        departure from those that may be false; and a and b in the luma a·Y + b·L.
    level: The four bands' weights in L, the mean of the raw samples.
    shape: The frame's height and width.
    """

    grid: np.ndarray
    level: np.ndarray
    shape: tuple[int, ...]


@stage
def map_chroma(
    image: Image,
    mosaic: Mosaic,
    metering: Metering,
    *,
    strength: Annotated[float, Field(ge=0, le=10)] = 1.0,
) -> ChromaMap:
    """Estimate a smooth chroma and its error, with which `render_stream` suppresses false colour.

    Sharp detail aliases in the mosaic, and subtracting the infrared adds its aliasing and its noise
    to every colour. So the error e² of a pixel's chroma is taken to follow the local variance of G
    and of I, and the noise of `mosaic`. The chroma is averaged over about 20 pixels by a bilateral
    filter, which stops at edges of the level and of the IR ratio, and trusts each place as 1 / e².
    It moves towards grey where its error nears the luma. A pixel then keeps the fraction
    1 − e² / d² of its departure d from that chroma. Where the infrared spoils even the luma, its
    detail is taken from the mean of the filters. The method is this project's own.

    strength [ratio]: A factor on e. Higher removes more false colour, and more fine colour detail.
        0 changes nothing.
    """
    level = np.pad(compute_filter_shares(mosaic.tile) @ mosaic.sensor.mixing, (0, BANDS))[:BANDS]
    if strength == 0 or len(image.bands) < 3:
        return ChromaMap(np.zeros((0, 0, 0), np.float32), level, image.values.shape[:2])
    read, at_white = compute_typical_variance(mosaic, np.array([0.0, 1.0]))
    balance = metering.balance
    green, infrared, noise = strength**2 * np.mean(balance**2) * np.array(_ERROR_TERMS)
    infrared *= level[3] ** 2 * _rate_infrared_sharpness(mosaic.sensor)
    terms = green, infrared, noise * (at_white - read), noise * read
    moments = compute_cell_moments(image.values)
    grid = pooled_empty((6, *moments.shape[1:]))
    _describe_cells(moments, as_read_only(np.r_[balance, level, terms, read**0.5 / 4]), grid)
    edges = as_read_only([_LEVEL_EDGE, _COLOUR_EDGE])
    for step in _STEPS:
        _filter_bilateral(grid, step, edges, smoothed := pooled_empty(grid.shape))
        grid = smoothed
    unmixing = (strength * _UNMIXING_ERROR) ** 2
    limits = as_read_only([_SMOOTH_ERROR, unmixing, _LUMA_TOLERANCE**2])
    _shrink_chroma(grid, limits, out := pooled_empty((5, *grid.shape[1:])))
    return ChromaMap(out, level, image.values.shape[:2])


def _rate_infrared_sharpness(sensor: Sensor) -> float:
    """The energy of the I band's PSF over that of G, up to 1. A blurred band aliases less."""
    if sensor.psf is None or len(sensor.bands) < BANDS:
        return 1.0
    energies = np.square(sensor.psf.field()).sum((0, 1, 3, 4))
    return min(float(energies[3] / energies[1]), 1.0)


@inlined
def correct_false_colour(
    r: float, g: float, b: float, level: float, planes: np.ndarray, x: int
) -> tuple[float, float, float]:
    """One white-balanced pixel, with its L, and `planes[:, x]` of the `ChromaMap` there."""
    half = np.float32(0.5)
    luma = half * (g + half * (r + b))
    red, blue = r - luma - planes[0, x] * luma, b - luma - planes[1, x] * luma
    power = red * red + blue * blue
    kept = max(power - planes[2, x], np.float32(0)) / (power + np.float32(1e-30))
    luma = planes[3, x] * luma + planes[4, x] * level
    red, blue = planes[0, x] * luma + kept * red, planes[1, x] * luma + kept * blue
    return luma + red, luma - half * (red + blue), luma + blue


@inlined
def _compute_local_variance(moments: np.ndarray, band: int, row: int, x: int) -> Vector:
    mean = blur_at(moments, band, row, x, 1)
    return clip_at_zero(blur_at(moments, BANDS + band, row, x, 1) - mean * mean)


@helper
def _describe_row(moments: np.ndarray, numbers: np.ndarray, row: int, out: np.ndarray) -> None:
    """`numbers` is the white balance, the weights in L, four terms of e², and a floor for L."""
    _, rows, columns = out.shape
    size, (of_green, of_infrared, shot, read, floor) = rows * columns, numbers[7:]
    for x in range(MARGIN, columns - MARGIN, LANES):
        at = row * columns + x
        r, g, b = load(moments, at), load(moments, at + size), load(moments, at + 2 * size)
        infrared = numbers[6] * load(moments, at + 3 * size)
        level = clip_at_zero(numbers[3] * r + numbers[4] * g + numbers[5] * b + infrared) + floor
        r, g, b, scale = numbers[0] * r, numbers[1] * g, numbers[2] * b, 1.0 / level
        luma = 0.25 * (r + b) + 0.5 * g
        error = of_green * _compute_local_variance(moments, 1, row, x) + shot * level + read
        error += of_infrared * _compute_local_variance(moments, 3, row, x)
        store(out, at + _LEVEL * size, level)
        store(out, at + _LUMA * size, luma * scale)
        store(out, at + _RED * size, (r - luma) * scale)
        store(out, at + _BLUE * size, (b - luma) * scale)
        store(out, at + _ERROR * size, error * scale * scale + _TINY)
        store(out, at + _INFRARED * size, infrared * scale)
    for plane in range(len(out)):
        fill_margins(out[plane, row], columns - 2 * MARGIN)


@kernel
def _describe_cells(moments: np.ndarray, numbers: np.ndarray, out: np.ndarray) -> None:
    for row in prange(out.shape[1]):
        _describe_row(moments, numbers, row_index(row), out)


@inlined
def _load_cells(grid: np.ndarray, at: int, size: int) -> tuple[Vector, ...]:
    """The level, luma, red, blue and error of eight cells. `size` is that of a plane."""
    return (
        load(grid, at),
        load(grid, at + _LUMA * size),
        load(grid, at + _RED * size),
        load(grid, at + _BLUE * size),
        load(grid, at + _ERROR * size),
    )


@helper
def _filter_row(grid: np.ndarray, step: int, edges: np.ndarray, row: int, out: np.ndarray) -> None:
    """One pass over 3×3 cells, on the luma and the chroma. The other planes are copied."""
    _, rows, columns = out.shape
    size = rows * columns
    for x in range(MARGIN, columns - MARGIN, LANES):
        at = row * columns + x
        level, luma, red, blue, error = _load_cells(grid, at, size)
        total, luma_change = 1.0 / error, broadcast(0)
        red_change = blue_change = broadcast(0)
        for dy in range(-1, 2):
            start = min(max(row + dy * step, 0), rows - 1) * columns + x
            for dx in range(-1, 2, 1 if dy else 2):
                other, y, r, b, other_error = _load_cells(grid, start + dx * step, size)
                y, r, b, rise = y - luma, r - red, b - blue, other - level
                distance = 1.0 + edges[0] * rise * rise / (level * level + other * other)
                distance += edges[1] * (y * y + r * r + b * b) / (error + other_error)
                weight = 1.0 / (other_error * distance * distance)
                total, luma_change = total + weight, luma_change + weight * y
                red_change, blue_change = red_change + weight * r, blue_change + weight * b
        scale = 1.0 / total
        store(out, at + _LUMA * size, luma + scale * luma_change)
        store(out, at + _RED * size, red + scale * red_change)
        store(out, at + _BLUE * size, blue + scale * blue_change)
        for plane in (_LEVEL, _ERROR, _INFRARED):
            store(out, at + plane * size, load(grid, at + plane * size))
    for plane in range(len(out)):
        fill_margins(out[plane, row], columns - 2 * MARGIN)


@kernel
def _filter_bilateral(grid: np.ndarray, step: int, edges: np.ndarray, out: np.ndarray) -> None:
    for row in prange(out.shape[1]):
        _filter_row(grid, step, edges, row_index(row), out)


@kernel
def _shrink_chroma(grid: np.ndarray, limits: np.ndarray, out: np.ndarray) -> None:
    """Fill the grid of a `ChromaMap`. `limits` is three variances, as `map_chroma` lists them."""
    size = grid[0].size
    for row in prange(out.shape[1]):
        for at in range(row_index(row) * out.shape[2], (row_index(row) + 1) * out.shape[2], LANES):
            level, luma, red, blue, error = _load_cells(grid, at, size)
            infrared, luma = load(grid, at + _INFRARED * size), clip_at_zero(luma)
            infrared = infrared * infrared
            doubt = limits[0] * error + limits[1] * infrared
            scale = luma / (luma * luma + doubt)  # 1 / luma, times the Wiener gain
            spoilt = error * infrared * infrared
            borrowed = spoilt / (spoilt + limits[2] * luma * luma + _TINY)
            borrowed = borrowed * borrowed
            store(out, at, scale * red)
            store(out, at + size, scale * blue)
            store(out, at + 2 * size, error * level * level)
            store(out, at + 3 * size, 1.0 - borrowed)
            store(out, at + 4 * size, borrowed * luma)
