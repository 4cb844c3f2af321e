"""Local tone mapping: restore local contrast in the gradient domain after the global curve."""

import numpy as np
from numba import prange

from isp import Fraction, Image, NonNegative, Positive, stage
from isp.model import srgb

from ..colour.gamut_mapping import (
    apply_lightness,
    compute_luminance_plane,
    get_linear_rgb,
    make_display_image,
)
from ..gradient.reconstruction import GradientField, reconstruct_from_gradients
from ..numerics.compiler.jit import helper, kernel, row_index
from .global_tone_mapping import compress_highlights

_RowTriple = tuple[np.ndarray, np.ndarray, np.ndarray]

# A step in the natural logarithm of luminance of this much per pixel counts as half edge and half
# detail. Edges are compressed. Chosen by eye.
_EDGE = 0.25
_EDGE_WEIGHT = 0.05  # the least weight of an edge's gradient, where detail has 1; chosen by eye
# 1 / √a, as a fraction of the picture's longer side: the distance over which brightness may depart
# from the global curve. Chosen by eye.
_ANCHOR_LENGTH = 0.03
_SWEEPS = 24  # the solver's most sweeps at full size; chosen by trial, for speed


@stage
def tone_map(
    image: Image,
    *,
    detail: Positive = 1.0,
    saturation: NonNegative = 1.0,
    keep_colour: Fraction = 0.0,
) -> Image:
    """Fit any dynamic range to the display, keeping local contrast (Shibata et al. 2016).

    Gradient-domain tone mapping: the display luminance u minimises Σ w·|∇u − q|² + a·(u − c)²
    subject to 0 ≤ u ≤ 1, a screened Poisson problem with a range constraint. c is the result of
    `tone_curve`. For detail, the target q is α times the input's gradient over its local maximum;
    for edges it is ∇c, with a low weight w. A picture that already fits is unchanged.

    We add the anchor a and the treatment of edges, and divide the gradient by the local maximum.
    The paper divides the picture, which draws dark squares around bright windows.

    detail [ratio]: α, a multiple of the fine gradients. Above 1 raises local contrast and noise.
    saturation [ratio]: A multiple of each colour's distance from grey. 1 keeps the input's
        chromaticity where it fits the display, and 0 gives grey.
    keep_colour [fraction]: How far a colour that is too bright for the display is darkened, and not
        moved towards grey. At 1 a bright orange stays orange, but loses its shading. Pale
        colours, and lights far above white, still move towards white.
    """
    linear = get_linear_rgb(image)
    start = srgb.encode(compress_highlights(compute_luminance_plane(linear)))
    anchor = (_ANCHOR_LENGTH * max(*start.shape, 200)) ** -2
    # The fields are popped, so that the solver holds the only references and can free them.
    fields = list(compute_target_gradients(compute_luminance_plane(linear), start, detail))
    lightness = reconstruct_from_gradients(
        fields.pop(0), start, weights=fields.pop(), anchor=anchor, sweeps=_SWEEPS
    )
    return make_display_image(image, apply_lightness(linear, lightness, saturation, keep_colour))


def compute_target_gradients(
    light: np.ndarray, start: np.ndarray, detail: float
) -> tuple[GradientField, GradientField]:
    """The target gradients and their weights, each as (horizontal, vertical) H×W arrays.

    `light` is the linear luminance and `start` the display-encoded result of the global curve, both
    H×W. Detail gets the gradient of the encoded input, divided by the local maximum where that is
    above white. Edges get the gradient of `start` and a low weight, so the solver alters them
    first.
    """
    logarithm = np.log(light + np.float32(0.01))
    targets = np.zeros(light.shape, np.float32), np.zeros(light.shape, np.float32)
    weights = np.zeros(light.shape, np.float32), np.zeros(light.shape, np.float32)
    _fill_targets(srgb.encode(light), start, logarithm, np.float32(detail), *targets, *weights)
    return targets, weights


@helper
def _fill_target_row(
    here: _RowTriple, there: _RowTriple, gain: np.ndarray, target: np.ndarray, weight: np.ndarray
) -> None:
    """Fill one row of targets and weights from the differences `here` − `there`.

    Each of those is a row of the encoded input, of the global curve's result and of log luminance.
    """
    one = np.float32(1)
    for x in range(len(target)):
        contrast = (here[2][x] - there[2][x]) * np.float32(1 / _EDGE)
        weight[x] = one / (one + contrast * contrast)
    for x in range(len(target)):
        full, compressed = here[0][x] - there[0][x], here[1][x] - there[1][x]
        target[x] = compressed + weight[x] * (gain[x] * full - compressed)
    for x in range(len(target)):
        weight[x] = max(weight[x], np.float32(_EDGE_WEIGHT))


@kernel
def _fill_targets(
    encoded: np.ndarray,
    start: np.ndarray,
    logarithm: np.ndarray,
    detail: float,
    across: np.ndarray,
    down: np.ndarray,
    across_weights: np.ndarray,
    down_weights: np.ndarray,
) -> None:
    height, width = encoded.shape
    for index in prange(height):
        y = row_index(index)
        over, under = max(y - 1, 0), min(y + 1, height - 1)
        maxima, gain = np.zeros(width + 2, np.float32), np.empty(width, np.float32)
        for x in range(width):
            maxima[x + 1] = max(encoded[over, x], encoded[y, x], encoded[under, x])
        for x in range(width):  # α over the 3×3 maximum
            gain[x] = detail / max(maxima[x], maxima[x + 1], maxima[x + 2], np.float32(1))
        here = encoded[y], start[y], logarithm[y]
        _fill_target_row(
            here, (encoded[over], start[over], logarithm[over]), gain, down[y], down_weights[y]
        )
        right = encoded[y, 1:], start[y, 1:], logarithm[y, 1:]
        _fill_target_row(right, here, gain[1:], across[y, 1:], across_weights[y, 1:])
