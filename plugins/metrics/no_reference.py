"""Measures that need no ground truth."""

from typing import Annotated

import numpy as np
from pydantic import Field
from scipy import ndimage

from isp import Count, Image, IspError, Metrics, stage
from isp.model import srgb
from isp.model.sizes import middle

from ..colour.grey import luminance

_Place = Annotated[int, Field(ge=0)]
Region = tuple[_Place, _Place, Count, Count]
_BLOCK, _FINE, _REACH = 16, 4, 16


def _light(image: Image, region: Region | None) -> np.ndarray:
    values = image.values
    if region is not None:
        x, y, width, height = region
        if y + height > values.shape[0] or x + width > values.shape[1]:
            raise IspError(f"The region {list(region)} (x, y, width, height) leaves the picture.")
        values = values[y : y + height, x : x + width]
    return luminance(srgb.recode(values, image.encoding)).astype(float)


@stage
def patch_snr(image: Image, *, region: Region | None = None) -> Metrics:
    """Luminance SNR in dB of an even `region`, or of the evenest tenth of the picture.

    region [pixels]: An even patch, as x, y, width and height. Without it, the result is the 90th
        percentile over 16×16 blocks.
    """
    light = _light(image, region)
    if region is None:
        rows, columns = (side // _BLOCK for side in light.shape)
        blocks = light[: rows * _BLOCK, : columns * _BLOCK].reshape(rows, _BLOCK, columns, _BLOCK)
        light = blocks.swapaxes(1, 2)
    shape = light.shape[-2:]
    patches = light.reshape(-1, shape[0] * shape[1])
    plane = np.linalg.qr(np.c_[np.ones(patches.shape[1]), np.indices(shape).reshape(2, -1).T])[0]
    noise, signal = (patches - patches @ plane @ plane.T).std(1), patches.mean(1)
    usable = (signal > 0) & (noise > 1e-6 * signal)  # a clipped patch has no noise
    if not usable.any():
        return Metrics({})
    return Metrics({"patch_snr": np.percentile(20 * np.log10(signal[usable] / noise[usable]), 90)})


@stage
def mtf50(image: Image, *, region: Region | None = None) -> Metrics:
    """Cycles per pixel at which luminance contrast halves, from a slanted edge (after ISO 12233).

    With no such edge there is no result.

    region [pixels]: Where the edge is, as x, y, width and height, at least 32 a side. Without it,
        the middle 96×96.
    """
    light = _light(image, region)
    if region is None:
        light = light[middle(light.shape, 96)]
    profile = _edge_profile(light) if min(light.shape) >= 2 * _REACH else None
    if profile is None:
        return Metrics({})
    spread = np.diff(profile) * np.hamming(len(profile) - 1)
    frequencies = np.fft.rfftfreq(2048, 1 / _FINE)[:513]
    # The difference and the binning each blur by a quarter of a pixel.
    mtf = np.abs(np.fft.rfft(spread, 2048))[:513] / np.sinc(frequencies / _FINE) ** 2
    falling = np.minimum.accumulate(mtf / mtf[0])
    return Metrics({"mtf50": np.interp(-0.5, -falling, frequencies)})


def _edge_profile(light: np.ndarray) -> np.ndarray | None:
    smooth = ndimage.gaussian_filter(light, 1.5)
    if np.abs(np.diff(smooth, axis=0)).sum() > np.abs(np.diff(smooth, axis=1)).sum():
        light, smooth = light.T, smooth.T
    rows, columns = np.arange(len(light)), np.arange(light.shape[1])
    steps = np.gradient(smooth, axis=1) ** 2
    steps *= np.abs(columns - steps.argmax(1)[:, None]) <= 6
    centres = steps @ columns / (steps.sum(1) + 1e-30)
    line = np.polyfit(rows, centres, 1)
    distance = (columns - np.polyval(line, rows)[:, None]) / np.hypot(1, line[0])
    near = np.abs(distance) < _REACH
    bins = ((distance[near] + _REACH) * _FINE).astype(int)
    counts = np.bincount(bins, minlength=2 * _REACH * _FINE)
    if (centres - np.polyval(line, rows)).std() > 0.5 or not counts.all():
        return None
    profile = np.bincount(bins, light[near]) / counts
    is_clean = abs(profile[-1] - profile[0]) > 4 * (light[near] - profile[bins]).std()
    return profile if is_clean else None
