"""Random changes to a scene that real views have: uneven light, soft focus, lateral colour.

Every distribution here was chosen by eye.
"""

import numpy as np
import scipy.ndimage

from isp.plugins.numerics.resample import upsample_bilinear

from .textures import NOISE_TEXTURES, SIDE, make_textures

_SATURATED_SHARE = 0.22  # of the patches


def vary_scene(
    scene: np.ndarray, side: int, smooth_chroma: float, rng: np.random.Generator
) -> np.ndarray:
    """A random side × side part of H × W × (R, G, B, I), turned or mirrored, and changed.

    `smooth_chroma` is the probability of `_smooth_chroma_and_sharpen`, unless it is saturated.
    """
    top, left = (rng.integers(length - side + 1) for length in scene.shape[:2])
    part = np.rot90(scene[top : top + side, left : left + side], int(rng.integers(4)))
    bands = np.array(part[:: rng.choice([-1, 1])].transpose(2, 0, 1), np.float32, order="C")
    if is_saturated := rng.random() < _SATURATED_SHARE:
        _saturate_colours(bands, rng)
    is_smoothed = not is_saturated and rng.random() < smooth_chroma
    if is_smoothed:
        _smooth_chroma_and_sharpen(bands, rng)
    if rng.random() < 0.35:
        bands **= np.float32(rng.uniform(0.45, 1.25))  # the contrast
    if rng.random() < 0.4:
        _add_shadows(bands, rng)
    if rng.random() < 0.15:  # a flash falls off with distance
        bands[3] *= np.exp(_draw_smooth_field(side, rng) * np.float32(0.8) - 0.3)
    if rng.random() < 0.06:
        bands[:3] = bands[:3].mean(0)
    if rng.random() < 0.15:  # the light beyond 650 nm that the crosstalk matrix leaves in
        bands[:3] += rng.uniform(0, 0.15, (3, 1, 1)).astype(np.float32) * bands[3]
    if rng.random() < (0.1 if is_smoothed else 0.3):
        _blur_bands(bands, rng.uniform(0.35, 0.7) if rng.random() < 0.7 else rng.uniform(0.7, 2.5))
    if rng.random() < 0.4:
        _blur_bands(bands[3:], rng.uniform(0.3, 1.1))
    if rng.random() < 0.6:
        _shift_band(bands[3], rng.normal(0, 0.4, 2))
    if rng.random() < (0.03 if is_smoothed else 0.15):
        shift = rng.normal(0, 0.2, 2)
        _shift_band(bands[0], shift)
        _shift_band(bands[2], -shift)
    return np.maximum(bands, 0)


def _saturate_colours(bands: np.ndarray, rng: np.random.Generator) -> None:
    """Give the bands strong colours with detail of their own, as stained glass and signs have."""
    logarithms = np.log(bands[:3] + np.float32(0.003))
    grey = logarithms.mean(0)
    chroma = logarithms - grey
    chroma -= np.float32(rng.uniform(0.5, 1)) * chroma.mean((1, 2), keepdims=True)
    chroma /= max(chroma.std(), 0.03)
    if rng.random() < 0.5:  # each band also gets the detail of the scene, turned another way
        turned = np.stack([np.rot90(grey - grey.mean(), n) for n in rng.permutation(3) + 1])
        chroma += np.float32(rng.uniform(0.5, 1.5) / max(grey.std(), 0.1)) * turned
    chroma *= np.float32(rng.uniform(0.4, 1.3) / max(chroma.std(), 0.3))
    bands[:3] = bands[:3].max(0) * np.exp(chroma - chroma.max(0))


def _smooth_chroma_and_sharpen(bands: np.ndarray, rng: np.random.Generator) -> None:
    """Blur the colour differences of the display-encoded bands, and sharpen their luma and I.

    In sharp photographs from the ground, the finest detail of R − G and B − G is about 0.14 of
    that of G. In the modelled scenes and in aerial pictures it is 0.3 to 0.4.
    """
    encoded = np.maximum(bands, 0) ** np.float32(1 / 2.2)
    luma_and_infrared = np.stack([encoded[:3].mean(0), encoded[3]])
    chroma = encoded[:3] - luma_and_infrared[0]
    smooth, soft = chroma.copy(), luma_and_infrared.copy()
    _blur_bands(smooth, rng.uniform(0.7, 2))
    _blur_bands(soft, 0.7)
    luma_and_infrared += np.float32(rng.uniform(0, 1.3)) * (luma_and_infrared - soft)
    encoded[:3] = (
        luma_and_infrared[0] + smooth + np.float32(rng.uniform(0, 0.45)) * (chroma - smooth)
    )
    encoded[3] = luma_and_infrared[1]
    bands[:] = np.maximum(encoded, 0) ** np.float32(2.2)


def _draw_smooth_field(side: int, rng: np.random.Generator) -> np.ndarray:
    """side × side values with a deviation of about 1, that vary over half the side."""
    return upsample_bilinear(rng.standard_normal((3, 3), np.float32), side, side, side / 3)


def _add_shadows(bands: np.ndarray, rng: np.random.Generator) -> None:
    """Darken parts of the scene. Skylight fills shadows, so they are bluer and poorer in I."""
    side = bands.shape[1]
    rows, columns = ((rng.integers(SIDE) + np.arange(side)) % SIDE for _ in range(2))
    outline = make_textures()[rng.integers(NOISE_TEXTURES)][rows][:, columns]
    field = _draw_smooth_field(side, rng) + np.float32(rng.uniform(0, 0.3)) * outline
    shadow = np.clip(field * np.float32(np.exp(rng.uniform(-0.5, 3))), 0, 1)
    depth = rng.uniform(0.3, 2.2) * (1 + rng.uniform(0, 0.2) * np.array([1, 0, -1, 2]))
    bands *= np.exp(-depth.astype(np.float32)[:, None, None] * shadow)


def _blur_bands(bands: np.ndarray, deviation: float) -> None:
    bands[:] = scipy.ndimage.gaussian_filter(bands, (0, deviation, deviation))


def _shift_band(band: np.ndarray, shift: np.ndarray) -> None:
    """Move a band by up to a pixel along each axis, with a Lanczos filter."""
    for axis, distance in enumerate(np.clip(shift, -1, 1)):
        offsets = np.arange(-3, 4) + distance
        taps = np.sinc(offsets) * np.sinc(offsets / 3) * (np.abs(offsets) < 3)
        band[:] = scipy.ndimage.correlate1d(band, taps / taps.sum(), axis)
