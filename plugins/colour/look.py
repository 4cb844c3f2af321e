"""Black point, contrast and saturation, in linear light before the tone stage.

None is metered, so frames with one exposure gain stay comparable. The defaults are by taste.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Annotated

import numpy as np
from numba import prange
from pydantic import Field

from isp import Image, stage
from isp.model import srgb
from isp.support.used import record_used

from ..numerics.jit import kernel
from .exposure import MID_GREY
from .gamut import shown_light_at

# What stands in for a missing colour matrix. Higher shows more colour noise and any error in the
# white balance; lower is pale.
_WITHOUT_MATRIX = 1.8


def in_linear_light(image: Image, change: Callable[..., np.ndarray], *numbers: float) -> Image:
    """Apply a kernel to linear values, in either encoding. The noise draw cannot follow it."""
    values = change(srgb.recode(image.values, image.encoding), *map(np.float32, numbers))
    return replace(image, values=srgb.recode(values, "linear", image.encoding), noise=None)


@stage
def set_black_point(image: Image, *, level: Annotated[float, Field(ge=0, le=1)] = 0.002) -> Image:
    """Black point: take a veil of flare out of the shadows, with a soft toe that clips nothing.

    Luminance L becomes (1 + b)·L² / (L + b), which is about L − b well above b, and keeps white.
    All bands are scaled alike, so chromaticity is kept.

    level [fraction]: b, in linear light after exposure, where mid-grey is 0.17 and white is 1.
        Higher deepens the shadows, and 0 changes nothing.
    """
    return in_linear_light(image, _scale, 1 + level, 0, level) if level else image


@stage
def adjust_contrast(image: Image, *, slope: Annotated[float, Field(ge=0.5, le=1.8)] = 1.2) -> Image:
    """Contrast: an S-curve in log luminance about mid-grey.

    Luminance L becomes L·(c·L + m) / (L + c·m), where m is 0.17 and c = s / (2 − s). So the deepest
    shadows are divided by c and the brightest highlights multiplied by it. All bands are scaled
    alike, so chromaticity is kept.

    slope [ratio]: s, the stops out for each stop in at mid-grey. 1 changes nothing.
    """
    if slope == 1:
        return image
    most = slope / (2 - slope)
    return in_linear_light(image, _scale, most, MID_GREY, most * MID_GREY)


@stage
def adjust_saturation(
    image: Image, *, amount: Annotated[float, Field(ge=0, le=4)] | None = None
) -> Image:
    """Saturation: move colours from or towards grey, at constant luminance and hue.

    A colour C of luminance Y becomes Y + g·(C − Y). Below 1, g is the amount a. Above,
    g = 1 + (a − 1)·min(C) / Y: pale colours gain most, and up to a = 2 none leaves the gamut.

    amount [ratio]: a. 0 gives grey, and 1 changes nothing. By default it is 1, but 1.8 where
        `to_srgb` knew no colour matrix, since a sensor's own bands look pale.
    """
    if image.bands[:3] != ("R", "G", "B"):
        return image
    if amount is None:
        is_pale = image.sensor is not None and image.sensor.origins.get("colour_matrix") == "ideal"
        amount = _WITHOUT_MATRIX if is_pale else 1.0
    record_used(amount=amount)
    return image if amount == 1 else in_linear_light(image, _saturate, amount, *srgb.LUMINANCE)


@kernel
def _scale(values: np.ndarray, slope: float, above: float, below: float) -> np.ndarray:
    """Multiply each pixel of luminance L by (slope·L + above) / (L + below)."""
    height, width, bands = values.shape
    out = np.empty((height, width, bands), np.float32)
    for y in prange(height):
        for x in range(width):
            light = shown_light_at(values, y, x)
            gain = (slope * light + above) / max(light + below, np.float32(1e-30))
            for band in range(bands):
                out[y, x, band] = gain * values[y, x, band]
    return out


@kernel
def _saturate(
    values: np.ndarray, amount: float, red: float, green: float, blue: float
) -> np.ndarray:
    height, width, bands = values.shape
    out = np.empty((height, width, bands), np.float32)
    one = np.float32(1)
    for y in prange(height):
        for x in range(width):
            r, g, b = values[y, x, 0], values[y, x, 1], values[y, x, 2]
            light, least = red * r + green * g + blue * b, min(r, g, b)
            paleness = least / light if least > 0 and light > 0 else np.float32(0)
            gain = one + (amount - one) * paleness if amount > one else amount
            for band in range(bands):
                value = values[y, x, band]
                out[y, x, band] = light + gain * (value - light) if band < 3 else value
    return out
