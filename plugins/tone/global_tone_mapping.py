"""Global tone mapping: the curve of Reinhard et al. 2002, above a knee."""

from typing import Any

import numpy as np

from isp import Fraction, Image, NonNegative, stage
from isp.model import srgb
from isp.model.sizes import split_into_strips
from isp.support.auto_parameters import record_used

from ..colour.gamut_mapping import (
    apply_luminance,
    compute_luminance_plane,
    get_linear_rgb,
    make_display_image,
)
from ..numerics.block_means import make_thumbnail
from ..numerics.compiler.jit import inlined

_KNEE = 0.25  # linear luminance below this is unchanged; chosen by eye
WHITE_PERCENTILE = 99.9  # the percentile of luminance that becomes white; chosen by eye


@stage
def tone_curve(
    image: Image, *, saturation: NonNegative = 1.0, keep_colour: Fraction = 0.0
) -> Image:
    """Roll the highlights off with a global curve (Reinhard et al. 2002), and encode for display.

    Luminance L becomes L·(1 + L / W²) / (1 + L), where W is white, the 99.9th percentile. We apply
    the curve only to the part of L above a knee at 0.25, and not at all if W is at most 1. A colour
    that the display cannot show moves towards grey, at constant luminance and hue.

    saturation [ratio]: A multiple of each colour's distance from grey. 1 keeps the input's
        chromaticity where it fits the display, and 0 gives grey.
    keep_colour [fraction]: How far a colour that is too bright for the display is darkened, and not
        moved towards grey. At 1 a bright orange stays orange, but loses its shading. Pale
        colours, and lights far above white, still move towards white.
    """
    linear = get_linear_rgb(image)
    light = compress_highlights(compute_luminance_plane(linear))
    is_grey = linear.shape[2] == 1
    return make_display_image(
        image,
        srgb.encode(light) if is_grey else apply_luminance(linear, light, saturation, keep_colour),
    )


def compress_highlights(light: np.ndarray) -> np.ndarray:
    """Compress linear luminance, H×W, above the knee so that its white percentile becomes 1."""
    white = float(np.percentile(make_thumbnail(light[..., None], 512), WHITE_PERCENTILE))
    record_used(white=max(white, 1.0))
    out = np.empty_like(light)
    for rows in split_into_strips(light.shape):
        part = light[rows]
        out[rows] = np.minimum(reinhard_curve(part, np.float32(white)) if white > 1 else part, 1)
    return out


@inlined
def reinhard_curve(light: Any, white: float) -> Any:
    """Apply Reinhard's curve above the knee to a number or an array. `white` ≥ 1 maps to 1."""
    knee, one = np.float32(_KNEE), np.float32(1)
    excess = np.maximum(light - knee, np.float32(0))
    steepening = excess * ((one - knee) / (white - knee) ** 2)
    return np.minimum(light, knee) + excess * (one + steepening) / (
        one + excess * (one / (one - knee))
    )
