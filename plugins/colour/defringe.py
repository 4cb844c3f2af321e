"""Suppress false colour and dark ringing in and beside highlights."""

from dataclasses import replace

import numpy as np
from numba import prange

from isp import Fraction, Image, stage

from ..numerics.compiler.buffers import pooled_empty
from ..numerics.compiler.jit import helper, inlined, kernel, row_index
from .gamut_mapping import (
    compute_display_luminance,
    compute_luminance_plane,
    compute_saturation,
    linear_ramp,
)
from .to_srgb import fade_to_white

_TILE = 32  # pixels along a side of the tiles that are skipped without a highlight; only for speed
_BRIGHTEST = np.float32(1e18)  # keeps a luminance's square finite in float32
# The others were chosen by eye.
_SIGMA, _RADIUS = 2.0, 6  # pixels, of the Gaussian window; it spans a 4×4 CFA tile's aliasing
_WINDOW = np.exp(-0.5 * (np.arange(-_RADIUS, _RADIUS + 1) / _SIGMA) ** 2).astype(np.float32)
_WINDOW /= _WINDOW.sum()
# The correction fades in between these luminances, where white is 1.
_SURFACE, _HIGHLIGHT = np.float32(0.8), np.float32(1.5)
_FLOOR = np.float32(0.06)  # the least luminance of a pixel, over the window's mean
# A highlight counts as a glint as the window's mean(L²) / mean(L)² rises between these.
_EVEN, _GLINT = np.float32(1.1), np.float32(1.4)
# The saturation, 1 − min / max, that aliasing and defocused far red may give a white glint.
_GLINT_TINT = np.float32(0.55)


@stage
def defringe(image: Image, *, strength: Fraction = 1.0) -> Image:
    """Remove coloured rims, dark ringing and tinted glints from an exposed picture's highlights.

    Demosaicing and deblurring err by a few per cent of the brightest light nearby. Beside a window
    or a glint, that is more than a pixel's own light. So a pixel takes the mean chromaticity of a
    Gaussian window (σ = 2 pixels), and at least 6% of its mean luminance. This fades in as that
    mean, or the pixel's own luminance, rises from 0.8 to 1.5 times white. A highlight that varies
    much within the window has too few samples to show a pale colour, so it fades to white unless it
    is saturated. The method is ours. A grey or a display-encoded picture is unchanged.

    strength [fraction]: How much of the correction is applied. 0 changes nothing.
    """
    if not strength or image.bands != ("R", "G", "B") or image.encoding != "linear":
        return image
    light = compute_luminance_plane(image.values)
    if light.max() <= _SURFACE:
        return image
    values = pooled_empty(image.values.shape)
    values[:] = image.values
    _correct_tiles(image.values, light, _WINDOW, np.float32(strength), values)
    return replace(image, values=values)


@kernel
def _correct_tiles(
    values: np.ndarray, light: np.ndarray, window: np.ndarray, strength: float, out: np.ndarray
) -> None:
    """Correct `out`, a copy of the H × W × 3 `values`, whose luminance is the H × W `light`."""
    height, width = light.shape
    for index in prange(-(-height // _TILE)):
        top = row_index(index) * _TILE
        for left in range(0, width, _TILE):
            if _has_highlight(light, top, left):
                means = _average_windows(values, light, window, top, left)
                for y in range(top, min(top + _TILE, height)):
                    for x in range(left, min(left + _TILE, width)):
                        _correct_pixel(means, y - top, x - left, light[y, x], strength, out[y, x])


@helper
def _has_highlight(light: np.ndarray, top: int, left: int) -> bool:
    """Whether any window of a tile holds a pixel that is bright enough to matter."""
    found = False
    for y in range(max(top - _RADIUS, 0), min(top + _TILE + _RADIUS, len(light))):
        row = light[y, max(left - _RADIUS, 0) : left + _TILE + _RADIUS]
        for x in range(len(row)):
            found |= row[x] > _SURFACE
    return found


@helper
def _average_windows(
    values: np.ndarray, light: np.ndarray, window: np.ndarray, top: int, left: int
) -> np.ndarray:
    """4 × rows × columns from a tile's corner: the local means of R, G, B and luminance²."""
    (height, width), side = light.shape, _TILE + 2 * _RADIUS
    planes = np.empty((4, side, side), np.float32)
    for row in range(side):
        y = min(max(top + row - _RADIUS, 0), height - 1)
        for column in range(side):
            x = min(max(left + column - _RADIUS, 0), width - 1)
            for band in range(3):
                planes[band, row, column] = values[y, x, band]
            planes[3, row, column] = min(light[y, x], _BRIGHTEST) ** 2
    # Flattened, each pass is one long loop that vectorises. What wraps round is outside the tile.
    source = planes.ravel()
    for step in (side, 1):
        blurred = np.zeros(len(source), np.float32)
        for tap in range(len(window)):
            shifted, weight = source[tap * step :], window[tap]
            for n in range(len(shifted)):
                blurred[n] += weight * shifted[n]
        source = blurred
    return source.reshape(planes.shape)


@inlined
def _correct_pixel(
    means: np.ndarray, y: int, x: int, light: float, strength: float, pixel: np.ndarray
) -> None:
    r, g, b = means[0, y, x], means[1, y, x], means[2, y, x]
    mean, one = compute_display_luminance(r, g, b), np.float32(1)
    share = strength * linear_ramp(max(mean, light), _SURFACE, _HIGHLIGHT)
    if share > 0 and mean > 0:
        tint = _GLINT_TINT * linear_ramp(means[3, y, x] / (mean * mean), _EVEN, _GLINT)
        tint *= linear_ramp(light, np.float32(0), _SURFACE)  # a dark rim is no glint
        saturation = max(compute_saturation(r, g, b), np.float32(1e-6))
        kept = max(saturation - tint, np.float32(0)) / (one - tint)
        r, g, b = fade_to_white(r, g, b, one - kept / saturation)
        gain = max(light, _FLOOR * mean) / compute_display_luminance(r, g, b)
        for band, target in enumerate((r, g, b)):
            pixel[band] += share * (gain * target - pixel[band])
