"""The infrared band as a finished grey picture."""

from dataclasses import replace
from typing import Annotated

import numpy as np
from numba import prange
from pydantic import Field

from isp import Image, IspError, Positive, stage
from isp.model.value_types import ABSENT_IMAGE
from isp.support.auto_parameters import record_used

from ..colour.gamut_mapping import make_display_image
from ..colour.srgb_curve import encode_srgb
from ..numerics.block_means import make_thumbnail
from ..numerics.compiler.buffers import as_read_only, pooled_empty
from ..numerics.compiler.jit import kernel
from .contrast_saturation import compute_black_point_terms, compute_contrast_terms, rational_gain
from .exposure import compute_exposure_gain
from .global_tone_mapping import WHITE_PERCENTILE, reinhard_curve

Stops = Annotated[float, Field(ge=-20, le=20)]
BlackPoint = Annotated[float, Field(ge=0, le=1)]
Contrast = Annotated[float, Field(ge=0.5, le=1.8)]
_BRIGHTEN, _DARKEN = 1.0, 1.5  # stops: the settings of `auto_exposure` in `develop`


@stage
def render_infrared(
    image: Image,
    *,
    stops: Stops = 0.0,
    gain: Positive | None = None,
    black: BlackPoint = 0.002,
    contrast: Contrast = 1.2,
) -> Image:
    """Expose and tone the I band, as a grey picture for a display.

    The formulas are those of `auto_exposure`, `set_black_point`, `adjust_contrast` and
    `tone_curve`. The metered gain is at least 1, so what clipped is white. Without an I band the
    result is empty, and a pipeline leaves that output out.

    stops [stops]: Exposure compensation. Each stop doubles the light in the result.
    gain [ratio]: A fixed exposure gain in place of the metered one.
    black [fraction]: The level of `set_black_point`. Higher deepens the shadows.
    contrast [ratio]: The slope of `adjust_contrast`. 1 changes nothing.
    """
    if "I" not in image.bands:
        return ABSENT_IMAGE
    band = replace(image, values=image.band("I"), bands=("I",), noise=None, blown=None)
    metered, white = meter_infrared(band)
    record_used(gain=gain or metered)
    gain = (gain or metered) * 2**stops
    return tone_infrared(band, gain, gain * white, black, contrast)


def meter_infrared(band: Image) -> tuple[float, float]:
    """The exposure gain for a linear picture of one band, and its white before that gain."""
    white = float(np.percentile(make_thumbnail(band.values, 512), WHITE_PERCENTILE))
    least = 1 / max(white, 1)  # a bracket's highlights lie above 1
    return max(compute_exposure_gain(band, _BRIGHTEN, _DARKEN), least), white


def compute_tone_terms(white: float, black: float, contrast: float) -> np.ndarray:
    """Three terms each of `rational_gain` for the black point and the contrast, then the white.

    `white` is the exposed luminance that is to become white; the result's is after those curves.
    """
    curves = compute_black_point_terms(max(black, 1e-20)), compute_contrast_terms(contrast)
    for terms in curves:
        white *= rational_gain(white, *terms)
    return np.r_[*curves, max(white, 1)]


def tone_infrared(image: Image, gain: float, white: float, black: float, contrast: float) -> Image:
    """The display picture of an image's I band. `white` is the level that is white after `gain`."""
    if image.encoding != "linear":
        raise IspError("The infrared picture needs a linear I band. Connect a restore stage.")
    out, terms = pooled_empty(image.values.shape[:2]), compute_tone_terms(white, black, contrast)
    _tone_band(image.values, image.bands.index("I"), as_read_only(np.r_[gain, terms]), out)
    return replace(make_display_image(image, out), colour_space=None)


@kernel
def _tone_band(bands: np.ndarray, band: int, numbers: np.ndarray, out: np.ndarray) -> None:
    for y in prange(len(out)):
        gain, toe, toe_above, toe_below, slope, above, below, white = numbers
        row = out[y]
        for x in range(len(row)):
            row[x] = bands[y, x, band]
        for x in range(len(row)):
            light = max(gain * row[x], np.float32(0))
            light *= rational_gain(light, toe, toe_above, toe_below)
            light *= rational_gain(light, slope, above, below)
            row[x] = encode_srgb(reinhard_curve(light, white))
