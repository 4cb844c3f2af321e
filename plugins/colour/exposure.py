"""Automatic exposure."""

from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import Field

from isp import Image, Positive, stage
from isp.model import srgb

from ..numerics.resample import thumbnail
from .grey import luminance

_MOST_GAIN = 2.0**40


@stage
def auto_exposure(
    image: Image,
    *,
    stops: Annotated[float, Field(ge=-20, le=20)] = 0.0,
    gain: Positive | None = None,
) -> Image:
    """Scale a linear picture so that its mid-tones are mid-grey. Nothing is clipped.

    `stops` brightens or darkens the result. A fixed `gain` replaces the measurement, which keeps
    a series of frames comparable. A display-encoded picture is taken to be exposed already.
    """
    is_linear = image.encoding == "linear"
    if gain is None:
        gain = measure_gain(thumbnail(image.values)) if is_linear else 1.0
    factor = np.float32(gain * 2**stops)
    if not is_linear:
        exposed = srgb.encode(srgb.decode(image.values) * factor)
        return image if factor == 1 else replace(image, values=exposed, noise=None)
    noise = None if image.noise is None else image.noise * factor
    return replace(image, values=image.values * factor, noise=noise)


def measure_gain(values: np.ndarray) -> float:
    """Meter the log-average or the median luminance, held back a little by the highlights."""
    light = luminance(values).astype(float)
    bright = np.percentile(light, 95)
    bright = bright if bright > 0 else light.max()
    if bright <= 0:
        return 1.0
    logarithms = np.log(np.maximum(light, bright / 3000))
    for_mid_tones = 0.17 / np.exp(max(np.mean(logarithms), np.median(logarithms)))
    gain = for_mid_tones * min(1, 0.8 / (bright * for_mid_tones)) ** 0.25
    return float(min(gain, _MOST_GAIN))
