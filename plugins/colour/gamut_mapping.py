"""Give colours a new luminance, and map them into the sRGB gamut at constant luminance and hue.

Tone mapping works on the luminance alone, and uses this to put the colour back.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numba import prange

from isp import Image
from isp.model import srgb

from ..numerics.compiler.buffers import pooled_empty
from ..numerics.compiler.jit import inlined, kernel

_RED, _GREEN, _BLUE = srgb.LUMINANCE
_ZERO = np.float32(0)
# The sRGB curve, tabulated at even steps of √value, over which it is nearly straight.
_SRGB_CURVE = srgb.encode(np.linspace(0, 1, 2049) ** 2).astype(np.float32)
# Between these linear luminances, where white is 1, a bright colour goes from being a surface that
# may be darkened to a light that is shown as white. Chosen by eye.
_SURFACE, _LIGHT = np.float32(2), np.float32(12)
# Between these saturations it goes from being a tint of white to a colour. Chosen by eye.
_TINT, _COLOUR = np.float32(0.5), np.float32(0.9)


def get_linear_rgb(image: Image) -> np.ndarray:
    """The R, G and B bands as linear values, H × W × 3; of a grey picture, H × W × 1."""
    values = np.ascontiguousarray(image.values[..., : 3 if len(image.bands) >= 3 else 1])
    return srgb.recode(values, image.encoding)


def make_display_image(image: Image, values: np.ndarray) -> Image:
    """`image` with new, display-encoded RGB or grey values.

    These are no longer a sensor's bands, so the sensor, the noise and the clipping map are dropped.
    """
    return replace(
        image, values=values, bands=(), encoding="display", noise=None, sensor=None, blown=None
    )


@inlined
def compute_luminance(red: float, green: float, blue: float) -> float:
    return _RED * red + _GREEN * green + _BLUE * blue


@inlined
def compute_display_luminance(red: float, green: float, blue: float) -> np.float32:
    """The luminance at which a linear sRGB colour is shown. Within the gamut, that is its own.

    A colour correction matrix can give deep blue a negative luminance. So the result is at least
    the luminance of the display's blue primary at the level of the colour's largest channel, which
    is the darkest colour with that channel that the display can show.
    """
    floor = _BLUE * max(red, green, blue, _ZERO)
    return np.float32(max(compute_luminance(red, green, blue), floor))


@inlined
def compute_pixel_luminance(values: np.ndarray, y: int, x: int) -> np.float32:
    """The display luminance of one pixel of H × W × bands. Fewer than three bands are grey."""
    if values.shape[2] < 3:
        return max(values[y, x, 0], _ZERO)
    return compute_display_luminance(values[y, x, 0], values[y, x, 1], values[y, x, 2])


def compute_luminance_plane(values: np.ndarray) -> np.ndarray:
    """The display luminance, H × W, of linear values, H × W × bands."""
    out = pooled_empty(values.shape[:2])
    _fill_luminance_plane(values, out)
    return out


@kernel
def _fill_luminance_plane(values: np.ndarray, out: np.ndarray) -> None:
    height, width = out.shape
    for y in prange(height):
        for x in range(width):
            out[y, x] = compute_pixel_luminance(values, y, x)


def apply_lightness(
    linear: np.ndarray, lightness: np.ndarray, saturation: float = 1.0, keep_colour: float = 0.0
) -> np.ndarray:
    """`apply_luminance` for a display-encoded luminance. A grey picture becomes `lightness`."""
    if linear.shape[2] == 1:
        return lightness
    return apply_luminance(linear, srgb.decode(lightness), saturation, keep_colour)


def apply_luminance(
    linear: np.ndarray, luminance: np.ndarray, saturation: float, keep_colour: float = 0.0
) -> np.ndarray:
    """Display-encoded sRGB with the hues of `linear` and a new luminance; see `gamut_map`.

    `linear` is H × W × 3 linear sRGB, and `luminance` is H × W, linear, from 0 to 1. For
    `keep_colour`, see `darken_to_fit`.
    """
    out = pooled_empty(linear.shape)
    rows = out.reshape(len(out), -1)
    _map_and_encode(
        linear, luminance, np.float32(saturation), np.float32(keep_colour), _SRGB_CURVE, rows
    )
    return out


@inlined
def compute_saturation(r: Any, g: Any, b: Any) -> Any:
    """HSV saturation, 1 − min / max, limited to 0..1."""
    top = max(r, g, b, np.float32(1e-30))
    return min((top - min(r, g, b)) / top, np.float32(1))


@inlined
def linear_ramp(value: Any, start: Any, end: Any) -> Any:
    """0 at `start` and 1 at `end`, linear between them and constant beyond."""
    return min(max((value - start) / (end - start), _ZERO), np.float32(1))


@inlined
def darken_to_fit(
    r: float, g: float, b: float, luminance: float, saturation: float, share: float
) -> float:
    """A lower luminance at which to show a colour whose largest channel would be p > 1.

    It is `luminance` / (1 + share · (p − 1)). A share of 1 makes the colour fit, so that
    `gamut_map` leaves its saturation. The share fades to 0 for pale colours and for lights.
    """
    tiny, one = np.float32(1e-30), np.float32(1)
    shown = compute_display_luminance(r, g, b)
    rise = luminance * saturation * (max(r, g, b) - compute_luminance(r, g, b))
    if rise <= (one - luminance) * shown:  # most colours fit, and need no division
        return luminance
    excess = rise / max(shown, tiny) + luminance - one
    fade = linear_ramp(shown, _LIGHT, _SURFACE) * linear_ramp(
        compute_saturation(r, g, b), _TINT, _COLOUR
    )
    return luminance / (one + share * fade * excess)


@inlined
def gamut_map(
    r: float, g: float, b: float, luminance: float, saturation: float
) -> tuple[float, float, float]:
    """One linear sRGB colour at a new luminance, and within the gamut.

    A colour C of luminance Y becomes Y′ + k·(C − Y), with k = saturation · Y′ / Y and the display
    luminance as that divisor. If a channel would leave 0..1, k is lowered until it fits, so the
    colour moves towards the grey of the same luminance.
    """
    tiny, one = np.float32(1e-30), np.float32(1)
    old, shown = compute_luminance(r, g, b), compute_display_luminance(r, g, b)
    r, g, b = r - old, g - old, b - old
    above, below = max(r, g, b, tiny), max(-r, -g, -b, tiny)
    gain = saturation * luminance / max(shown, tiny)
    gain = min(gain, (one - luminance) / above, luminance / below)
    gain = gain if shown > 0 else np.float32(0)
    return luminance + gain * r, luminance + gain * g, luminance + gain * b


@kernel
def _map_and_encode(
    linear: np.ndarray,
    luminance: np.ndarray,
    saturation: float,
    keep_colour: float,
    curve: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write `gamut_map` of each pixel into `out`, H × 3W, encoded by interpolating `curve`."""
    (height, width, _), last = linear.shape, len(curve) - 1
    for y in prange(height):
        row = out[y]
        for x in range(width):
            r, g, b = linear[y, x, 0], linear[y, x, 1], linear[y, x, 2]
            light = darken_to_fit(r, g, b, luminance[y, x], saturation, keep_colour)
            r, g, b = gamut_map(r, g, b, light, saturation)
            row[3 * x], row[3 * x + 1], row[3 * x + 2] = r, g, b
        for x in range(3 * width):
            index = np.sqrt(min(max(row[x], np.float32(0)), np.float32(1))) * np.float32(last)
            # NaN reads the first entry, and still gives NaN, for the engine to report.
            low = min(np.int32(index if index > 0 else np.float32(0)), np.int32(last - 1))
            row[x] = curve[low] + (index - np.float32(low)) * (curve[low + 1] - curve[low])
