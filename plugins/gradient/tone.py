"""Tone mapping: local contrast, restored in the gradient domain after the global curve."""

import numpy as np
from scipy import ndimage

from isp import Image, NonNegative, Positive, stage
from isp.model import srgb

from ..colour.gamut import shown_luminance
from ..numerics.differences import differences
from .curve import curve
from .recolour import for_display, linear_light, recoloured
from .solver import Field, reconstruct

# These are matters of taste: no score was fitted.
# A step in log luminance of this much per pixel is an edge, to be compressed, and no longer detail.
# Higher keeps more local contrast, and draws halos.
_EDGE = 0.25
# The least weight of an edge's gradient. Higher makes detail give way in its place; lower lets
# edges fade.
_EDGE_WEIGHT = 0.05
# Brightness may drift from the curve over about this share of the picture's side. Higher makes more
# room for detail, and shades even areas.
_REACH = 0.03


@stage
def tone_map(image: Image, *, detail: Positive = 1.0, saturation: NonNegative = 1.0) -> Image:
    """Fit any dynamic range to the display, keeping local contrast (Shibata et al. 2016).

    Gradient-domain tone mapping: the display luminance u minimises Σ w·|∇u − q|² + a·(u − c)²
    subject to 0 ≤ u ≤ 1, a screened Poisson problem with a range constraint. c is the result of
    `tone_curve`. For detail, the target q is α times the input's gradient over its local maximum;
    for edges it is ∇c, with a low weight w. A picture that fits already comes back as it was.

    Ours: the anchor a, the treatment of edges, and dividing the gradient by the local maximum. The
    paper divides the picture, which draws dark squares around bright windows.

    detail [ratio]: α, a multiple of the fine gradients. Above 1 raises local contrast and noise.
    saturation [ratio]: A multiple of each colour's distance from grey. 1 keeps the input's
        chromaticity where it fits the display, and 0 gives grey.
    """
    linear = linear_light(image)
    light = shown_luminance(linear)
    start = curve(light)
    target, weights = target_gradients(light, start, detail)
    anchor = (_REACH * max(*light.shape, 200)) ** -2
    lightness = reconstruct(target, start, weights=weights, anchor=anchor)
    return for_display(image, recoloured(linear, lightness, saturation))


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
        weights.append(np.maximum(is_detail, np.float32(_EDGE_WEIGHT)))
    return (targets[0], targets[1]), (weights[0], weights[1])
