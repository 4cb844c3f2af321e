"""Restoration in one Fourier solve."""

import functools

from isp import Image, Mosaic, Positive, stage

from ..numerics.mosaic_noise import noise_model, with_noise
from .formation import Formation, Inverse
from .patches import in_patches
from .shared_steps import restored_image, typical_level, unless_demosaiced

# The spread of a photograph's gradients, as a share of its mean level.
_TYPICAL_GRADIENT = 0.18
# No PSF or crosstalk matrix is exact, so even a noise-free frame is regularised this much.
_LEAST_WEIGHT = 6e-3


@stage
@unless_demosaiced
def restore_direct(mosaic: Mosaic, *, smoothness: Positive = 1.0) -> Image:
    """Demosaic, separate and deblur in one Fourier solve (Tang et al. 2015, section 4.1).

    `smoothness` multiplies the weight of the Gaussian gradient prior (w), which is set from the
    noise.
    """
    mosaic = with_noise(mosaic)
    weight = smoothness * gradient_weight(mosaic)
    inverse = functools.lru_cache(maxsize=1)(lambda formation: direct_inverse(formation, weight))
    return restored_image(mosaic, *in_patches(mosaic, lambda p: inverse(p.formation)(p.samples)))


def gradient_weight(mosaic: Mosaic) -> float:
    """The noise's variance over that of the gradients."""
    level = typical_level(mosaic)
    variance = float(noise_model(mosaic).variance(level))
    return min(variance / (_TYPICAL_GRADIENT * level) ** 2 + _LEAST_WEIGHT, 100.0)


def direct_inverse(formation: Formation, weight: float) -> Inverse:
    return Inverse(formation, 1 / (weight * formation.gradient_power()))
