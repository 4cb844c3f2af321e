"""A node's result for the eye: its picture, its histogram and the values at a pixel."""

import io
import math
from typing import Any

import numpy as np
import PIL.Image

from ..model.eight_bit import brightening, eight_bit
from ..model.value_types import preview_of
from ..model.values import Image, Mosaic

Picture = Image | Mosaic
_BINS = 96
_COUNTED = 60_000  # samples of each band, at the least, that a histogram is made from


def picture_of(value: Any) -> Picture | None:
    return value if isinstance(value, Mosaic) else preview_of(value)


def bands_of(picture: Picture) -> list[str]:
    return list(picture.sensor.filters if isinstance(picture, Mosaic) else picture.bands)


def stops_for(picture: Picture) -> int | None:
    """The brightening of a linear picture."""
    if isinstance(picture, Mosaic):
        return brightening(picture.values)
    return brightening(picture.values[..., :3]) if picture.encoding == "linear" else None


def bitmap(picture: Picture, band: str, stops: int | None) -> bytes:
    """One band, or else all. It is a BMP, since compressing takes longer than sending."""
    bands, values = bands_of(picture), picture.values
    if isinstance(picture, Mosaic):
        if band in bands:
            values = np.where(picture.filter_map == bands.index(band), values, 0)
    elif band in bands or len(bands) < 3:
        values = picture.band(band if band in bands else bands[0])
    else:
        values = values[..., :3]
    buffer = io.BytesIO()
    PIL.Image.fromarray(eight_bit(values, stops)).save(buffer, "bmp")
    return buffer.getvalue()


def histogram(picture: Picture) -> dict[str, Any]:
    """Counts by band from 0 to `top`. The end bins also hold what lies beyond them."""
    bands = bands_of(picture)
    if isinstance(picture, Mosaic):
        filters = picture.filter_map
        samples = [picture.values[filters == index] for index in range(len(bands))]
    else:
        step = max(1, math.isqrt(picture.values[..., 0].size // _COUNTED))
        samples = [picture.band(band)[::step, ::step].ravel() for band in bands]
    samples = [each[np.isfinite(each)] for each in samples]
    top = 1.0
    if isinstance(picture, Mosaic) or picture.encoding == "linear":
        highest = max(float(np.percentile(each, 99.9)) if each.size else 0 for each in samples)
        top = 2.0 ** math.ceil(math.log2(highest)) if highest > 0 else 1.0
    counts = [np.histogram(each.clip(0, top), _BINS, (0, top))[0].tolist() for each in samples]
    return {"top": top, "counts": list(zip(bands, counts, strict=True))}


def values_at(picture: Picture, x: int, y: int) -> list[tuple[str, float]]:
    height, width = picture.values.shape[:2]
    if not (0 <= x < width and 0 <= y < height):
        return []
    if isinstance(picture, Image):
        return list(zip(picture.bands, picture.values[y, x].tolist(), strict=True))
    row = picture.cfa[y % len(picture.cfa)]
    return [(row[x % len(row)], float(picture.values[y, x]))]
