"""One plane that stands for a whole picture."""

import numpy as np
from numba import prange

from isp import Image
from isp.model import srgb
from isp.model.values import capture_of

from ..numerics.jit import inlined, kernel

_RED, _GREEN, _BLUE = srgb.LUMINANCE
_ZERO = np.float32(0)


def luminance(values: np.ndarray) -> np.ndarray:
    """Rec. 709 luminance of the first three bands, or the first band if there are fewer."""
    return values[..., :3] @ srgb.LUMINANCE if values.shape[2] >= 3 else values[..., 0]


@inlined
def shown_light(red: float, green: float, blue: float) -> float:
    """The luminance at which a linear sRGB colour is shown; within the gamut, its own.

    A matrix can give deep blue a luminance below zero. No colour of the display has less for its
    largest channel than the blue primary, so that is the floor.
    """
    return max(_RED * red + _GREEN * green + _BLUE * blue, _BLUE * max(red, green, blue, _ZERO))


@inlined
def shown_light_at(values: np.ndarray, y: int, x: int) -> float:
    """`shown_light` of a pixel of H×W×bands; with fewer than three bands, of the first as grey."""
    if values.shape[2] < 3:
        return max(values[y, x, 0], _ZERO)
    return shown_light(values[y, x, 0], values[y, x, 1], values[y, x, 2])


@kernel
def shown_luminance(values: np.ndarray) -> np.ndarray:
    """`shown_light` of every pixel."""
    out = np.empty(values.shape[:2], np.float32)
    for y in prange(len(out)):
        for x in range(out.shape[1]):
            out[y, x] = shown_light_at(values, y, x)
    return out


def grey(guide: Image) -> Image:
    """The guide's IR band, or its luminance."""
    plane = guide.band("I") if "I" in guide.bands else luminance(guide.values)
    return Image(plane, encoding=guide.encoding, **capture_of(guide))
