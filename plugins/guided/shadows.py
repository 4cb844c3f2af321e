"""Find the shadows that a flash casts in the guide alone (Shen et al. 2015, section 3)."""

import numpy as np
from scipy import ndimage, special

from isp import Fraction, Image, Positive, stage
from isp.model.sizes import check_same_size

from ..colour.grey import grey
from ..numerics.differences import differences
from ..numerics.resample import block_means, enlarge
from .graph_cut import label_by_cut
from .nonlocal_smooth import nonlocal_smooth
from .pairs import Perceptual

_WORKING_SIDE = 256
_DARK = 0.02  # added before taking logarithms
_SAME_COLOUR = 0.025  # σ_I
_SMALL_STRUCTURE = 0.2  # difference of Gaussians
_LEAST_AREA = 30  # working pixels


@stage
def detect_shadows(
    image: Image, guide: Image, *, reach: Fraction = 0.2, depth: Positive = 0.45
) -> Image:
    """Mark with 1 where `guide` lies in a flash's shadow and `image` does not (Shen et al. 2015).

    A shadow is where the guide is darker than at other places of the same visible colour, within
    `reach` (σx′, a share of the picture's side). Its core must be darker by `depth`, a natural
    logarithm of display values: 0.45 leaves about a third of the light.
    """
    check_same_size(image.values.shape, guide.values.shape, "guide")
    shape = image.values.shape[:2]
    cell = max(1, round(max(shape) / _WORKING_SIDE))
    colours, flash = (
        np.moveaxis(block_means(np.dstack(list(Perceptual(p).planes[:3])), cell), 2, 0).copy()
        for p in (image, grey(guide))
    )
    lit = np.ones_like(flash[0])
    colours = nonlocal_smooth(colours, flash, lit, 1.4, 0.05, 1.0, 48)  # Eq. 15
    logarithm, spread = _logarithm(flash[0]), max(reach * max(lit.shape), 1)
    both = np.concatenate([logarithm[None], colours])
    # Shadows darken their own reference, so each round leaves out those that the last one found.
    for _ in range(3):
        expected = nonlocal_smooth(both, colours, lit, spread, _SAME_COLOUR, 100.0, 300)  # Eq. 16
        rough = np.maximum(expected[0] - logarithm, 0)  # Eq. 18
        lit = special.expit((0.55 * depth - rough) * 25).astype(np.float32)
    visible = colours.mean(0)
    small = np.abs(ndimage.gaussian_filter(visible, 0.6) - ndimage.gaussian_filter(visible, 2))
    mask = ndimage.median_filter(_label(rough, logarithm, depth) & (small < _SMALL_STRUCTURE), 3)
    mask = _without_objects(mask, _logarithm(visible), logarithm, colours - expected[1:])
    return Image(enlarge(mask.astype(np.float32), *shape, float(cell)) > 0.5, encoding="display")


def _logarithm(plane: np.ndarray) -> np.ndarray:
    return np.log(np.maximum(plane, 0) + np.float32(_DARK))


def _label(rough: np.ndarray, logarithm: np.ndarray, depth: float) -> np.ndarray:
    """Eqs. 19 and 20. Seeds are set by depth: a fixed share would find shadow in every picture."""
    seeds = ndimage.minimum_filter(rough, 3) > depth
    clear = rough <= min(np.percentile(rough, 20), depth / 2)
    if not seeds.any() or not clear.any():
        return np.zeros_like(seeds)
    inside, outside = np.median(rough[seeds]), rough[clear].mean()
    preference = (np.abs(rough - outside) - np.abs(rough - inside)) / (inside - outside)
    preference = np.where(seeds, 2, np.where(clear, -2, preference))
    left, up = (0.2 + 2 * np.exp(-10 * np.abs(step)) for step in differences(logarithm))
    return label_by_cut(preference, left, up)


def _without_objects(
    mask: np.ndarray, visible: np.ndarray, flash: np.ndarray, tints: np.ndarray
) -> np.ndarray:
    """Drop regions that are things which absorb infrared.

    Part of a shadow's rim is an edge in the flash picture alone, and a shadow has no colour of its
    own: `tints`, each pixel's difference from the lit pixels like it, averages to nothing there.
    """
    labels, count = ndimage.label(mask)

    def means(values: np.ndarray, regions: np.ndarray) -> np.ndarray:
        sizes = np.bincount(regions.ravel(), minlength=count + 1)
        return np.bincount(regions.ravel(), values.ravel(), count + 1) / np.maximum(sizes, 1)

    seen, edge = (ndimage.gaussian_gradient_magnitude(plane, 1) for plane in (visible, flash))
    rims = labels * ~ndimage.binary_erosion(mask, border_value=1)
    keep = means((edge > 0.12) & (seen < edge / 2), rims) > 0.25
    keep &= np.mean([means(tint, labels) ** 2 for tint in tints], 0) < (0.55 * _SAME_COLOUR) ** 2
    keep &= np.bincount(labels.ravel()) >= _LEAST_AREA
    return mask & keep[labels]
