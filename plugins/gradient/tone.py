"""Tone mapping: a global curve, and local contrast restored under the range constraint."""

import numpy as np
from scipy import ndimage

from isp import Image, NonNegative, Positive, stage
from isp.model import srgb

from ..colour.grey import luminance
from ..numerics.differences import differences
from ..numerics.resample import thumbnail
from .recolour import linear_light, recoloured
from .solver import Field, reconstruct

_KNEE = 0.25  # luminance below this is left as it is
# A step in log luminance of this much per pixel is an edge, to be compressed, and no longer detail.
_EDGE = 0.25
# Brightness may drift from the curve over about this share of the picture's side.
_REACH = 0.03


@stage
def tone_curve(image: Image, *, saturation: NonNegative = 1.0) -> Image:
    """Roll the highlights off with one global curve, and encode for display."""
    linear = linear_light(image)
    return recoloured(linear, curve(np.maximum(luminance(linear), 0)), saturation)


@stage
def tone_map(image: Image, *, detail: Positive = 1.0, saturation: NonNegative = 1.0) -> Image:
    """Fit any dynamic range to the display, keeping local contrast (Shibata et al. 2016).

    `detail` (α) scales the fine gradients. The result lies in 0..1 by construction, and a picture
    that fits already comes back as it was.
    """
    linear = linear_light(image)
    light = np.maximum(luminance(linear), 0)
    start = curve(light)
    target, weights = target_gradients(light, start, detail)
    anchor = (_REACH * max(*light.shape, 200)) ** -2
    return recoloured(
        linear, reconstruct(target, start, weights=weights, anchor=anchor), saturation
    )


def curve(light: np.ndarray) -> np.ndarray:
    """Display-encoded luminance: unchanged up to the knee, then bent so that white just fits."""
    white = float(np.percentile(thumbnail(light[..., None], 512), 99.9))
    if white > 1:
        over, span = np.maximum(light - _KNEE, 0) / (1 - _KNEE), (white - _KNEE) / (1 - _KNEE)
        bent = over * (1 + over / span**2) / (1 + over)  # Reinhard et al. 2002
        light = np.minimum(light, _KNEE) + (1 - _KNEE) * bent
    return srgb.encode(np.minimum(light, 1))


def target_gradients(light: np.ndarray, start: np.ndarray, detail: float) -> tuple[Field, Field]:
    """The gradients to aim for, and their weights.

    Detail gets the gradient of the encoded input, divided by the local maximum where that is over
    white. Edges keep the curve's gradient, and are held loosely, so that they give way first.
    """
    encoded = srgb.encode(light)
    local_maximum = np.maximum(ndimage.maximum_filter(encoded, 3), 1)
    logarithm = np.log(light + np.float32(0.01))
    targets, weights = [], []
    for full, bent, contrast in zip(*map(differences, (encoded, start, logarithm)), strict=True):
        is_detail = 1 / (1 + (contrast / _EDGE) ** 2)
        targets.append(bent + is_detail * (detail * full / local_maximum - bent))
        weights.append(np.maximum(is_detail, np.float32(0.05)))
    return (targets[0], targets[1]), (weights[0], weights[1])
