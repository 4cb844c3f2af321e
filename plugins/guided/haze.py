"""Haze removal by the dark channel (He et al. 2011)."""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from isp import Fraction, Image, IspError, stage

from ..numerics.resample import block_means, enlarge
from .pairs import Perceptual

_WORKING_SIDE, _PATCH = 400, 9
_LEAST_TRANSMISSION = 0.15


@stage
def remove_haze(image: Image, *, amount: Fraction = 0.8) -> Image:
    """Restore the contrast that haze took (He et al. 2011). This amplifies noise: denoise after it.

    `amount` below 1 leaves some haze, so that distance still shows.
    """
    if len(image.bands) < 3:
        raise IspError("Haze is found from colour. Give an RGB picture.")
    view = Perceptual(image, keep_linear=True)
    cell = max(1, round(max(image.values.shape) / _WORKING_SIDE))
    small = block_means(np.dstack(list(view.planes[:3])), cell)
    dark = ndimage.minimum_filter(small.min(2), _PATCH)
    airlight = np.maximum(small[dark >= np.percentile(dark, 99.9)].mean(0), 1e-3)
    haze = ndimage.grey_opening((small / airlight).min(2).clip(0, 1), _PATCH)
    # A guided filter (He et al. 2010) makes the haze follow the picture's outlines.
    light = small.mean(2)

    def mean(plane: np.ndarray) -> np.ndarray:
        return ndimage.uniform_filter(plane, 4 * _PATCH + 1)

    variance = np.maximum(mean(light**2) - mean(light) ** 2, 0)
    slope = (mean(light * haze) - mean(light) * mean(haze)) / (variance + 1e-3)
    slope, offset = (
        enlarge(mean(plane), *view.planes.shape[1:], float(cell))
        for plane in (slope, mean(haze) - slope * mean(light))
    )
    haze = slope * view.planes[:3].mean(0) + offset
    transmission = np.clip(1 - amount * haze, _LEAST_TRANSMISSION, 1)
    planes, veil = view.planes.copy(), airlight[:, None, None]
    # Far haze is bluer than the airlight, so restoring colour in full would turn distance blue.
    change = planes[:3] - veil
    brightness = change.mean(0)
    planes[:3] = veil + brightness / transmission + (change - brightness) / transmission**0.3
    return replace(image, values=view.restore(planes), noise=None)
