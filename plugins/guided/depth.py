"""Depth refinement by the scale map (Shen et al. 2015, section 5)."""

from typing import Annotated

import numpy as np
from pydantic import Field
from scipy import ndimage

from isp import Count, Image, IspError, NonNegative, Positive, stage
from isp.model.sizes import check_same_size

from ..colour.grey import grey
from ..numerics.bilateral import bilateral
from ..numerics.differences import differences
from ..numerics.inpaint import inpaint
from .pairs import Perceptual
from .scale_map import ScaleMap


@stage
def refine_depth(
    depth: Image,
    guide: Image,
    *,
    hole: NonNegative = 0.0,
    rim: Annotated[int, Field(ge=0, le=50)] = 2,
    fidelity: Positive = 12.0,
    smoothness: Positive = 0.5,
    passes: Count = 5,
) -> Image:
    """Fill the holes of a depth map and clean its edges, along those of a picture.

    Depths at or below `hole` are missing, and those within `rim` pixels of a hole are not trusted.
    The other settings are those of `scale_map`.
    """
    check_same_size(depth.values.shape, guide.values.shape, "guide")
    values = grey(depth).values[..., 0]
    known = values > hole + 1e-6 * np.abs(values).max()
    if not known.any():
        raise IspError(f"The depth map has no value above {hole:g}. Check it, and `hole`.")
    if rim and (inner := ndimage.binary_erosion(known, None, rim, border_value=1)).any():
        known = inner
    farthest, colours = values.max(), Perceptual(guide).planes
    filled = _filled(values / farthest, known, colours)
    start = bilateral(ndimage.median_filter(filled, 7)[None], 4.0, 0.05, colours)[0]
    trust = fidelity * np.where(known, 1, 0.01)
    energy = ScaleMap(filled, Perceptual(grey(guide)).planes[0], trust, smoothness)
    return Image(energy.solve(passes, start=start)[0] * farthest, encoding=depth.encoding)


def _filled(depth: np.ndarray, known: np.ndarray, colours: np.ndarray) -> np.ndarray:
    """Depth flows into the holes along pixels of like colour."""
    smooth = ndimage.gaussian_filter(colours, (0, 0.7, 0.7))
    steps = np.mean([np.square(differences(plane)) for plane in smooth], axis=0)
    return inpaint(depth, known, np.exp(-steps / (2 * 0.012**2)) + 1e-4, 200)
