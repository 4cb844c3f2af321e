"""Automatic exposure."""

from dataclasses import replace
from typing import Annotated

import numpy as np
from pydantic import Field

from isp import Image, Positive, stage
from isp.model import srgb

from ..numerics.resample import thumbnail
from .grey import luminance

_MOST_GAIN = 2.0**40  # keeps a nearly black frame finite in float32
# Where the mid-tones go. Higher is brighter, and leaves the tone stage more to compress.
_MID_GREY = 0.17
# Pixels darker than the 95th percentile by more than this ratio count as that dark. Higher lets
# black borders and noise brighten the picture; lower ignores real shadows.
_METERED_RANGE = 3000
# The gain gives up this share of the stops by which the 95th percentile would pass that level.
# A larger share, or a lower level, saves more highlights and darkens backlit subjects.
_HIGHLIGHT_SHARE, _HIGHLIGHT_LEVEL = 0.25, 0.8


@stage
def auto_exposure(
    image: Image,
    *,
    stops: Annotated[float, Field(ge=-20, le=20)] = 0.0,
    gain: Positive | None = None,
) -> Image:
    """Automatic exposure: scale a picture so that its log-average luminance is mid-grey.

    The gain is 0.17 / L, the key-value scaling of Reinhard et al. 2002. Ours: L is the median if
    that is above the log-average, so that deep shadows do not brighten the rest, and bright
    highlights hold the gain back a little. Nothing is clipped. A display-encoded picture is taken
    to be exposed already, and is not metered.

    stops [stops]: Exposure compensation. Each stop doubles the light in the result.
    gain [ratio]: A fixed factor in place of the metered one, which keeps a series of frames
        comparable.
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
    logarithms = np.log(np.maximum(light, bright / _METERED_RANGE))
    for_mid_tones = _MID_GREY / np.exp(max(np.mean(logarithms), np.median(logarithms)))
    gain = for_mid_tones * min(1, _HIGHLIGHT_LEVEL / (bright * for_mid_tones)) ** _HIGHLIGHT_SHARE
    return float(min(gain, _MOST_GAIN))
