"""Automatic exposure."""

import functools
from dataclasses import replace
from typing import Annotated, NamedTuple

import numpy as np
from pydantic import Field

from isp import Image, Mosaic, Positive, stage
from isp.model import srgb
from isp.support.auto_parameters import record_used

from ..colour.clipped_highlights import compute_clipping_mask, raise_picture_to_white
from ..numerics.block_means import make_thumbnail
from ..numerics.compiler.buffers import pooled_empty
from ..numerics.elementwise import smoothstep
from ..numerics.luminance import compute_luminance
from ..numerics.noise.snr import measure_signal_and_noise
from .global_tone_mapping import WHITE_PERCENTILE

_MAX_GAIN = 2.0**40  # keeps a nearly black frame finite in float32
# The constants from here on were chosen by eye.
MID_GREY = 0.17  # the linear luminance to which the mid-tones are brought
# Luminance is floored at the 95th percentile divided by this ratio, so that black borders and noise
# do not dominate the log-average.
_METERED_RANGE = 3000
# If the 95th percentile would exceed the linear level by n stops, the gain is cut by share · n.
_HIGHLIGHT_SHARE, _HIGHLIGHT_LEVEL = 0.25, 0.8
# The metered gain fades in between these signal-to-noise ratios of one sample.
_NO_SIGNAL, _CLEAR_SIGNAL = 0.3, 1.6
# `brighten` fades in between these ratios of the 99th to the 1st percentile of luminance.
_EVEN, _VARIED = 2.0, 6.0
_BRIGHTEN_TARGET = 0.6  # the linear level to which `brighten` raises the 99th percentile
# For `darken`, a pixel is overexposed by the stops that its largest channel is above this linear
# level, and by at most this many, so that a small lamp counts for little.
_OVEREXPOSED_LEVEL, _MAX_OVEREXPOSURE = 0.6, 1.5
_OVEREXPOSURE_COST = 12.0  # stops of darkening that are worth one stop of mean overexposure
_CENTRE_SIGMA = 0.3  # of the Gaussian centre weighting, as a fraction of the height and the width
# Between these clipped shares of the frame, the gain comes to be at least the one that shows a
# surface as white just before it clips.
_FEW_CLIPPED, _MUCH_CLIPPED = 0.02, 0.4


class Clipping(NamedTuple):
    """Where a picture is clipped. Both are thumbnails of it, h × w.

    `shares` is the mean of `compute_clipping_mask`, and `levels` the mean sample over its ceiling.
    """

    shares: np.ndarray
    levels: np.ndarray


@stage
def auto_exposure(
    image: Image,
    mosaic: Mosaic | None = None,
    *,
    stops: Annotated[float, Field(ge=-20, le=20)] = 0.0,
    gain: Positive | None = None,
    brighten: Annotated[float, Field(ge=0, le=4)] = 0.0,
    darken: Annotated[float, Field(ge=0, le=4)] = 0.0,
) -> Image:
    """Automatic exposure: scale a picture so that its log-average luminance is mid-grey.

    The gain is 0.17 / L, the key-value scaling of Reinhard et al. 2002. We make two changes: L is
    the median if that is above the log-average, so that deep shadows do not brighten the rest, and
    bright highlights reduce the gain a little. Nothing is clipped. A display-encoded picture is
    taken to be exposed already, and is not metered.

    A camera's frame is amplified only if it holds more than noise. As the signal-to-noise ratio of
    its highlights falls from 1.6 to 0.3, the gain fades to 1, so a lens-cap frame stays dark. If
    only the highlights are above the noise, they alone are metered.

    Given the `mosaic` that the picture was made from, whatever clipped its colour filters is
    metered as a bright surface, and raised to the picture's white.

    stops [stops]: Exposure compensation. Each stop doubles the light in the result.
    gain [ratio]: A fixed factor in place of the metered one, which keeps a series of frames
        comparable.
    brighten [stops]: The most that is added to the metered gain of a scene without highlights, to
        bring its 99th percentile up to 0.6. An even field, such as a grey card, gets none.
    darken [stops]: The most that is taken from the metered gain, so that a bright subject on a dark
        ground is not overexposed. The middle of the frame counts most, and small lights little.
    """
    is_linear = image.encoding == "linear"
    mask = clipping = None
    if is_linear and mosaic is not None and mosaic.values.shape == image.values.shape[:2]:
        mask = compute_clipping_mask(mosaic)
        if mask is not None and gain is None:
            planes = mask, np.minimum(mosaic.values / mosaic.ceiling, 1)
            clipping = Clipping(*map(make_thumbnail, planes))
    if gain is None:
        gain = compute_exposure_gain(image, brighten, darken, clipping) if is_linear else 1.0
    record_used(gain=gain, stops=stops)
    factor = np.float32(gain * 2**stops)
    if not is_linear:
        exposed = srgb.encode(srgb.decode(image.values) * factor)
        return image if factor == 1 else replace(image, values=exposed, noise=None)

    def scale(values: np.ndarray) -> np.ndarray:
        return np.multiply(values, factor, out=pooled_empty(values.shape))

    noise = None if image.noise is None else scale(image.noise)
    values = scale(image.values)
    if mask is not None:
        white = np.percentile(compute_luminance(make_thumbnail(values, 512)), WHITE_PERCENTILE)
        raise_picture_to_white(values, np.float32(max(white, 1)), mask)
    return replace(image, values=values, noise=noise)


def compute_exposure_gain(
    image: Image, brighten: float, darken: float = 0.0, clipping: Clipping | None = None
) -> float:
    """The gain of `auto_exposure` for a linear image: metered, adjusted and limited by noise."""
    small = make_thumbnail(image.values)
    if clipping is None or not clipping.shares.any():
        return _limit_by_noise(image, _meter_picture(small, brighten, darken))
    level = _estimate_clipping_level(small, clipping)
    # A lower gain would recover nothing of what clipped, so it counts only as a bright surface.
    unclipped = compute_luminance(small)[clipping.shares == 0]
    bright = min(np.percentile(unclipped, 95), level) if unclipped.size else level
    small += clipping.shares[..., None] * (np.float32(bright) - small)
    gain = _limit_by_noise(image, _meter_picture(small, brighten, darken))
    weight = float(smoothstep(clipping.shares.mean(), _FEW_CLIPPED, _MUCH_CLIPPED))
    return gain * max(min(1 / level, _MAX_GAIN) / gain, 1) ** weight


def _estimate_clipping_level(small: np.ndarray, clipping: Clipping) -> float:
    """The luminance at which the scene's unclipped surfaces would clip, if their light grew.

    It is about 1 without infrared, and less with it. A frame that is all clipped gives 1.
    """
    weights, prior = (clipping.shares == 0) * np.float32(1), 1e-3
    light, samples = ((weights * x).sum() for x in (compute_luminance(small), clipping.levels))
    return float((max(light, 0) + prior) / (max(samples, 0) + prior))


def _meter_picture(small: np.ndarray, brighten: float, darken: float) -> float:
    """The gain for a linear thumbnail, h × w × bands, whatever its noise."""
    gain = meter_mid_tones(small)
    shadows, highlights = np.percentile(compute_luminance(small), (1, 99)).tolist()
    if brighten and highlights > 0:
        extra_gain = min(max(_BRIGHTEN_TARGET / (gain * highlights), 1), 2**brighten)
        contrast = highlights / max(shadows, highlights / _VARIED)
        gain *= extra_gain ** float(smoothstep(contrast, _EVEN, _VARIED))
    if darken:
        gain /= 2 ** _meter_overexposure(gain * small, darken)
    return gain


def _limit_by_noise(image: Image, gain: float) -> float:
    """Fade a gain above 1 to 1 as the picture sinks into its noise."""
    if image.sensor is None or gain <= 1:
        return gain
    (median, highlight), noise = measure_signal_and_noise(image)
    median_weight, highlight_weight = (
        smoothstep(level / deviation, _NO_SIGNAL, _CLEAR_SIGNAL)
        for level, deviation in zip((median, highlight), noise, strict=True)
    )
    for_highlights = min(gain, _HIGHLIGHT_LEVEL / max(highlight, 1 / _MAX_GAIN))
    record_used(unbounded_gain=gain, highlight_snr=highlight / noise[1])
    return float((gain**median_weight * for_highlights ** (1 - median_weight)) ** highlight_weight)


def _meter_overexposure(values: np.ndarray, most: float) -> float:
    """The stops s, up to `most`, by which to darken exposed linear H×W×bands values.

    s = cost · E(s), where E is the centre-weighted mean of the overexposure that is left, in stops.
    E falls as s rises, so there is one solution, and it follows the picture continuously.
    """
    peak = functools.reduce(np.maximum, np.moveaxis(values[..., :3], 2, 0))
    down, across = (
        np.exp(-0.5 * (np.linspace(-0.5, 0.5, n) / _CENTRE_SIGMA) ** 2) for n in peak.shape
    )
    is_over = peak > _OVEREXPOSED_LEVEL
    weights = np.outer(down / down.sum(), across / across.sum())[is_over]
    excess, trials = np.log2(peak[is_over] / _OVEREXPOSED_LEVEL), np.linspace(0, most, 17)
    left = np.array([(weights * np.clip(excess - s, 0, _MAX_OVEREXPOSURE)).sum() for s in trials])
    return float(np.interp(0, trials - _OVEREXPOSURE_COST * left, trials))


def meter_mid_tones(values: np.ndarray) -> float:
    """The gain that brings the mid-tones of linear H×W×bands values to mid-grey.

    The mid-tone is the greater of the log-average and the median luminance. Bright highlights
    reduce the gain a little.
    """
    light = compute_luminance(values).astype(float)
    bright = np.percentile(light, 95)
    bright = bright if bright > 0 else light.max()
    if bright <= 0:
        return 1.0
    logarithms = np.log(np.maximum(light, bright / _METERED_RANGE))
    for_mid_tones = MID_GREY / np.exp(max(np.mean(logarithms), np.median(logarithms)))
    gain = for_mid_tones * min(1, _HIGHLIGHT_LEVEL / (bright * for_mid_tones)) ** _HIGHLIGHT_SHARE
    return float(min(gain, _MAX_GAIN))
