"""Single-image denoising by block matching and 3-D filtering (Dabov et al. 2007)."""

from dataclasses import replace

import numpy as np

from isp import Image, Positive, stage, track

from ..numerics.matching import match_patches
from ..numerics.tiling import Window, in_tiles
from .collaborative import collaborative_filter
from .group_transform import SIDE
from .noise_field import ImageNoise, NoisyPlanes

_STRIDE, _REACH, _GROUP = 4, 18, 32
TILE, OVERLAP = (800, 800), 16


@stage
def bm3d(image: Image, *, sigma: Positive | None = None) -> Image:
    """Denoise without a guide, by colour BM3D (Dabov et al. 2007): the control for a dark flash.

    `sigma` is the deviation of white noise; without it, the noise is the one that the restoration
    reported, or an estimate.
    """
    whole = ImageNoise(image, sigma)

    def work(window: Window) -> np.ndarray:
        noisy = whole.within(window)
        return noisy.bands_of(two_passes(noisy, noisy.planes[:1])[0])

    return replace(image, values=in_tiles(work, image.values.shape, TILE, OVERLAP)[0], noise=None)


def two_passes(
    noisy: NoisyPlanes, likeness: np.ndarray, guide: np.ndarray | None = None
) -> tuple[np.ndarray, np.ndarray]:
    """Hard thresholding on groups matched in `likeness`, then Wiener filtering; and the scales."""
    spectrum, pilot = noisy.spectrum(), None
    for offset in track((0, _STRIDE // 2)):
        groups = match_patches(likeness, SIDE, _STRIDE, _REACH, _GROUP, offset)
        pilot, scales = collaborative_filter(
            noisy.planes, groups, spectrum, noisy.variance, pilot, guide
        )
        likeness = pilot[:1]
    assert pilot is not None
    return pilot, scales
