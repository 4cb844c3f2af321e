"""Gradient-domain edits that cannot leave the range (Shibata et al. 2016, section 4)."""

from typing import Annotated, Literal

import numpy as np
from pydantic import Field
from scipy import ndimage

from isp import Count, Fraction, Image, IspError, Positive, stage, track
from isp.model import srgb
from isp.model.sizes import check_same_size
from isp.support.limits import KERNEL_SIDE

from ..colour.grey import luminance
from ..numerics.bilateral import bilateral
from ..numerics.differences import differences
from ..numerics.wiener import wiener_deconvolve
from .recolour import linear_light, recoloured
from .solver import BaseStructure, reconstruct, residual_weights

Sensitivity = Annotated[float, Field(ge=0, le=8)]
# λ of Eq. 7 is this over the squared distance of the input from the base, in steps of 1/255.
_SLOPE = 0.004


def _filtered_base(light: np.ndarray, radius: float, reach: float) -> BaseStructure:
    """Eq. 8: stay within `reach` of an edge-preserving smoothing."""
    base = bilateral(light[None], radius, 0.08)[0]
    return BaseStructure(base, reach, _slope(light, base))


def _local_range_base(light: np.ndarray, window: int) -> BaseStructure:
    """Eq. 9: stay between the darkest and the brightest pixel nearby."""
    low, high = ndimage.minimum_filter(light, window), ndimage.maximum_filter(light, window)
    return BaseStructure((high + low) / 2, (high - low) / 2, _slope(light, (high + low) / 2))


def _slope(light: np.ndarray, base: np.ndarray) -> np.ndarray:
    return _SLOPE / (1 + (255 * (light - base)) ** 2)


def _lightness(linear: np.ndarray) -> np.ndarray:
    return srgb.encode(luminance(linear).clip(0, 1))


@stage
def enhance_detail(
    image: Image,
    *,
    gain: Positive = 2.5,
    reach: Fraction = 0.12,
    radius: Positive = 5.0,
    base: Literal["filtered", "local_range"] = "filtered",
    sensitivity: Sensitivity = 0.5,
) -> Image:
    """Amplify fine detail without halos, reversed edges or clipping (Shibata et al. 2016).

    Fine gradients are multiplied by `gain` (α). The result stays within `reach` (ε₀) of the picture
    smoothed over `radius` pixels or, with `base: local_range`, within that neighbourhood's own
    range. `sensitivity` (b) is how much less a large change of gradient is insisted on.
    """
    linear = linear_light(image)
    light = _lightness(linear)
    structure = _filtered_base(light, radius, reach)
    # The base's own edges are left as they are; steepening them would only press against the bound.
    target = differences(light + (gain - 1) * (light - structure.values))
    if base == "local_range":
        structure = _local_range_base(light, 2 * round(radius) + 1)
    weights = residual_weights(light, target, sensitivity)
    # The anchor leaves structure much larger than the radius as it is.
    result = reconstruct(target, light, weights=weights, base=structure, anchor=0.3 / radius**2)
    return recoloured(linear, result)


@stage
def seamless_clone(
    target: Image, source: Image, mask: Image, *, top: int = 0, left: int = 0
) -> Image:
    """Paste the part of `source` that is white in `mask` into `target`, with no seam or clipping.

    `top` and `left` place the source's corner in the target. Where the pasted part would leave the
    range, its surroundings give way (Shibata et al. 2016, section 4.1).
    """
    check_same_size(source.values.shape, mask.values.shape, "mask", "source")
    below, above = (srgb.encode(linear_light(image).clip(0, 1)) for image in (target, source))
    places = np.ix_(
        *(np.arange(size) - start for size, start in zip(below.shape, (top, left), strict=False))
    )
    rows, columns = (p.clip(0, size - 1) for p, size in zip(places, above.shape, strict=False))
    inside = (luminance(mask.values) > 0.5)[rows, columns]
    inside &= (rows == places[0]) & (columns == places[1])
    if not inside.any():
        raise IspError("No white part of the mask falls on the target. Check it, `top` and `left`.")
    anchor = np.where(inside, 1e-8, 2e-3)
    planes = []
    for old, new in track(list(zip(*_planes(below, above[rows, columns]), strict=True))):
        # Across the mask's rim the gentler gradient is taken, so neither picture leaves a ghost.
        field = []
        for axis, kept, pasted in zip((1, 0), differences(old), differences(new), strict=True):
            other = np.roll(inside, 1, axis)
            takes = (inside & other) | ((inside ^ other) & (np.abs(pasted) < np.abs(kept)))
            field.append(np.where(takes, pasted, kept))
        start = np.where(inside, new, old)
        planes.append(reconstruct((field[0], field[1]), start, anchor=anchor, tolerance=1e-5))
    return Image(np.dstack(planes), encoding="display")


def _planes(*pictures: np.ndarray) -> list[np.ndarray]:
    return [np.moveaxis(picture, 2, 0) for picture in np.broadcast_arrays(*pictures)]


@stage
def deconvolve(
    image: Image,
    kernel: Image | None = None,
    *,
    blur: Annotated[float, Field(gt=0, le=16)] = 1.5,
    smoothness: Positive = 0.003,
    window: Count = 7,
) -> Image:
    """Sharpen with a kernel that may be wrong, without ringing (Shibata et al. 2016, section 4.4).

    Without a `kernel`, it is a Gaussian of deviation `blur` pixels. A Wiener deconvolution, held by
    `smoothness`, gives the gradients; no pixel may leave the input's range within `window` pixels.
    """
    linear = linear_light(image)
    light = _lightness(linear)
    if kernel is None:
        taps = np.exp(-0.5 * (np.arange(-int(4 * blur), int(4 * blur) + 1) / blur) ** 2)
        psf = np.outer(taps, taps)
    else:
        psf = luminance(kernel.values)
        psf = np.pad(psf, [(0, 1 - side % 2) for side in psf.shape])
    if psf.sum() <= 0 or max(psf.shape) > KERNEL_SIDE:
        raise IspError(f"The kernel must be bright on black, {KERNEL_SIDE} pixels a side at most.")
    target = differences(wiener_deconvolve(light, psf / psf.sum(), smoothness))
    weights = residual_weights(light, target, 0.5)
    base = _local_range_base(light, window)
    return recoloured(linear, reconstruct(target, light, weights=weights, base=base, anchor=1e-3))
