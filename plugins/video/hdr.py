"""HDR video from alternating exposures: merge each pair, and compress its range for a display."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import scipy
from numba import prange

from isp import Fraction, Image, IspError, Mosaic, stage
from isp.model import srgb
from isp.model.sizes import check_same_size
from isp.support.auto_parameters import record_used

from ..numerics.block_means import average_blocks
from ..numerics.compiler.buffers import as_read_only, pooled_empty
from ..numerics.compiler.jit import inlined, kernel
from ..numerics.resample import blur_wide, upsample_bilinear
from .cell_grid import CELL
from .metering import Metering
from .statistics import get_stated_exposure
from .temporal_denoising import BlockMotion, warp_by_blocks

# All were chosen by eye.
# The short frame's weight is the clipped share in a Gaussian window of this σ in pixels, times this
# factor. So it also replaces the ringing beside a highlight.
_CLIPPING_BLUR, _CLIPPING_FACTOR = 4.0, 10.0
# Beside a highlight the restoration rings to black. There a band keeps this share of what the long
# frame's sample would give it in the frame's mean colour.
_RINGING_FLOOR = 0.5
_KNEE = np.float32(0.25)  # the exposed luminance above which the base layer is compressed
_WINDOW = 0.04  # the side of the guided filter's window, as a fraction of the frame's longer side
_EDGE = 0.08  # a deviation of luminance^¼, over its mean, that counts as half edge and half detail


class Compressed(NamedTuple):
    image: Image
    metering: Metering


@stage
def merge_exposures(image: Image, short: Image, mosaic: Mosaic, motion: BlockMotion) -> Image:
    """Replace what clipped in the long exposure `image` by the `short` one that follows it.

    The short one is scaled by the ratio of their exposures, and warped back by half of `motion`,
    which is measured between successive short frames. It is used only in and beside the clipped
    samples of `mosaic`, the long frame. So what moves elsewhere leaves no ghost. The result is in
    the long frame's units, and exceeds 1.
    """
    for other, name in ((short, "short exposure"), (mosaic, "mosaic")):
        check_same_size(image.values.shape, other.values.shape, name)
    if image.bands != short.bands or "display" in (image.encoding, short.encoding):
        raise IspError("merge_exposures needs the same linear bands twice. Restore both alike.")
    ratio = get_stated_exposure(image) / get_stated_exposure(short)
    record_used(ratio=ratio)
    if not mosaic.clipped.any():
        return image
    near = blur_wide(mosaic.clipped.astype(np.float32), _CLIPPING_BLUR)
    aligned, out = (
        as_read_only(warp_by_blocks(short.values, motion, -0.5)),
        pooled_empty(image.values.shape),
    )
    colour = np.median(image.values[::17, ::17], (0, 1)) / max(
        np.median(mosaic.values[::17, ::17]), 1e-6
    )
    floors = as_read_only(_RINGING_FLOOR * colour.clip(0, 1))
    _blend_highlights(image.values, aligned, mosaic.values, near, np.float32(ratio), floors, out)
    return replace(image, values=out, noise=None, blown=short.blown)


@stage
def compress_range(
    image: Image, metering: Metering, short: Mosaic, *, strength: Fraction = 1.0
) -> Compressed:
    """Fast local tone mapping: compress the highlights' base layer, but not their detail.

    The base B is the exposed luminance after a guided filter (He et al. 2010) of its fourth root.
    Each pixel is multiplied by (1 + (B / 0.25)²)^(−3/8), which leaves the mid-tones and gives a
    highlight a quarter of its stops. The metering's white becomes the level at which the `short`
    exposure clips, so it does not flicker.

    strength [fraction]: A factor on B. Lower compresses less, and 0 leaves it to the tone curve.
    """
    height, width, count = image.values.shape
    if image.encoding != "linear" or count != len(metering.grey):
        raise IspError("compress_range needs the linear bands that were metered. Connect those.")
    weights = metering.grey.copy()
    if count >= 3:
        weights[:3] += srgb.LUMINANCE @ metering.matrix * metering.balance
    weights = as_read_only(strength * weights)
    root = (
        np.maximum(np.einsum("yxb,b->yx", average_blocks(image.values, CELL), weights), 0) ** 0.25
    )
    side = 2 * round(_WINDOW * max(root.shape) / 2) + 3

    def average(plane: np.ndarray) -> np.ndarray:
        return scipy.ndimage.uniform_filter(plane, side)

    mean = average(root)
    variance = np.maximum(average(root * root) - mean * mean, 0)
    slope = variance / (variance + (_EDGE * mean) ** 2 + 1e-12)
    slope, offset = (
        upsample_bilinear(average(plane), height, width, float(CELL))
        for plane in (slope, (1 - slope) * mean)
    )
    _compress_base(image.values, weights, slope, offset, out := pooled_empty(image.values.shape))
    ratio = max(get_stated_exposure(image) / get_stated_exposure(short), 1)
    white, (gain, infrared) = max(metering.white, 1) * ratio, metering.infrared
    white *= float(_compute_base_gain(np.float32(strength * white)))
    metering = replace(metering, white=white, infrared=(gain, infrared * ratio))
    return Compressed(replace(image, values=out, noise=None), metering)


@inlined
def _compute_base_gain(base: Any) -> Any:
    root = np.sqrt(np.sqrt(np.sqrt(np.float32(1) + (base / _KNEE) * (base / _KNEE))))
    return np.float32(1) / (root * root * root)


@kernel
def _blend_highlights(
    long: np.ndarray,
    short: np.ndarray,
    samples: np.ndarray,
    near: np.ndarray,
    ratio: float,
    floors: np.ndarray,
    out: np.ndarray,
) -> None:
    """`samples` is the long mosaic, `near` its blurred clipping, and `floors` one for each band."""
    for y in prange(len(out)):
        for x in range(out.shape[1]):
            weight = min(np.float32(_CLIPPING_FACTOR) * near[y, x], np.float32(1))
            for band in range(out.shape[2]):
                own, scaled = long[y, x, band], ratio * short[y, x, band]
                out[y, x, band] = own + weight * (max(scaled, floors[band] * samples[y, x]) - own)


@kernel
def _compress_base(
    bands: np.ndarray, weights: np.ndarray, slope: np.ndarray, offset: np.ndarray, out: np.ndarray
) -> None:
    """`slope` and `offset` are H × W, the guided filter's a and b in base^¼ = a·luminance^¼ + b."""
    height, width, count = bands.shape
    for y in prange(height):
        gains = np.zeros(width, np.float32)
        for x in range(width):
            for band in range(count):
                gains[x] += weights[band] * bands[y, x, band]
        for x in range(width):
            root = slope[y, x] * np.sqrt(np.sqrt(max(gains[x], np.float32(0)))) + offset[y, x]
            gains[x] = _compute_base_gain((root * root) * (root * root))
        for x in range(width):
            for band in range(count):
                out[y, x, band] = gains[x] * bands[y, x, band]
