"""Combine the ambient and the lit frames of a camera whose IR flash lights every other frame."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numba import prange

from isp import Image, Mosaic, Positive, stage
from isp.model.sizes import check_same_size
from isp.support.auto_parameters import record_used

from ..numerics.bands import apply_matrix
from ..numerics.compiler.buffers import as_read_only, pooled_empty
from ..numerics.compiler.jit import kernel, row_index
from ..numerics.elementwise import smoothstep
from ..numerics.noise.model import compute_typical_variance
from ..numerics.resample import upsample_bilinear
from ..restore.checks_and_metadata import estimate_mean_level
from ..restore.fft_patches import predict_samples
from .cell_grid import CELL
from .metering import Metering
from .statistics import get_stated_exposure
from .temporal_denoising import BlockMotion, TemporalState, warp_by_blocks

_SNR_RANGE = 3.0  # the ambient picture is shown alone from this multiple of `snr`; chosen by eye


class Faded(NamedTuple):
    image: Image
    metering: Metering


@stage
def align_flash(flash: Image, motion: BlockMotion) -> Image:
    """Warp the lit frame's I band onto the ambient frame before it, for use as a guide.

    `motion` is measured between successive lit frames. The ambient frame lies halfway between them,
    so half of that motion is undone.
    """
    return _make_infrared_image(flash, _warp_infrared(flash, motion, -0.5))


@stage
def subtract_ambient(flash: Image, image: Image, motion: BlockMotion) -> Image:
    """Ambient-light subtraction: the lit frame's I band minus that of the ambient frame `image`.

    The ambient frame is first warped by half of `motion`, which is measured between successive lit
    frames, and scaled by the ratio of the stated exposures. The result is the scene as the flash
    alone would light it, in the lit frame's units.
    """
    check_same_size(flash.values.shape, image.values.shape, "ambient frame")
    ambient = _warp_infrared(image, motion, 0.5)
    ratio = np.float32(get_stated_exposure(flash) / get_stated_exposure(image))
    return _make_infrared_image(flash, flash.band("I") - ratio * ambient)


@stage
def averaged_mosaic(
    image: Image, mosaic: Mosaic, history: TemporalState, *, blur: bool = True
) -> Mosaic:
    """Turn temporally denoised bands back into a mosaic, for a denoiser that works on raw samples.

    The bands are blurred, mixed and sampled as the sensor does. The result's `variance_scale` is
    the fraction of one frame's noise variance that is left. It comes from `history`, which is the
    state of `denoise_temporal`.

    blur: Whether to apply the lens's PSFs. Without them it is much quicker, and the result's
        profile has none.
    """
    check_same_size(mosaic.values.shape, image.values.shape, "image")
    variance = upsample_bilinear(history.variance.copy(), *mosaic.values.shape, float(CELL))
    if blur:
        values = predict_samples(mosaic, np.moveaxis(image.values, 2, 0).copy())
    else:
        mosaic = replace(mosaic, sensor=replace(mosaic.sensor, psf=None))
        gains = as_read_only(mosaic.sensor.mixing[mosaic.tile][..., : len(image.bands)])
        _sample_bands(image.values, gains, values := pooled_empty(variance.shape))
    clipped = np.zeros(values.shape, bool)
    return replace(mosaic, values=values, variance_scale=variance, clipped=clipped)


@stage
def fade_guided(image: Image, guided: Image, mosaic: Mosaic, *, snr: Positive = 22.0) -> Image:
    """Cross-fade from the flash-guided picture to the unguided `image` as the light grows.

    The guided one's weight is 1 / (1 + (s / snr)²), where s is the signal-to-noise ratio of the
    `mosaic` from `averaged_mosaic`. In good light, temporal denoising alone keeps more detail.

    snr [ratio]: The s at which the two count equally. Higher keeps the guide in brighter frames.
    """
    level = estimate_mean_level(mosaic)
    share = 1 / (1 + level**2 / float(compute_typical_variance(mosaic, level)) / snr**2)
    record_used(guided_share=share)
    check_same_size(image.values.shape, guided.values.shape, "guided image")
    out, shape = pooled_empty(image.values.shape), (1, len(image.values), -1)
    pair = image.values.reshape(shape), guided.values.reshape(shape)
    apply_matrix(np.array([[1 - share, share]]), *pair, out=out.reshape(shape))
    return replace(image, values=out)


@stage
def fade_to_infrared(
    image: Image, infrared: Image, metering: Metering, *, snr: Positive = 0.4
) -> Faded:
    """Cross-fade from the finished ambient picture to the lit frames' as the visible light goes.

    The `infrared` picture's share is the monochrome share of the ambient frames' `metering`, or
    more if they are dark. The output `metering` has that share.

    snr [ratio]: The signal-to-noise ratio of one ambient sample, in the visible highlights, below
        which only the lit frames are shown. From three times that, darkness adds no share.
    """
    check_same_size(image.values.shape, infrared.values.shape, "infrared picture")
    share = max(metering.night, 1 - float(smoothstep(metering.visible_snr, snr, _SNR_RANGE * snr)))
    record_used(infrared_share=share)
    if share > 0:
        values = np.multiply(image.values, np.float32(1 - share), pooled_empty(image.values.shape))
        added = np.float32(share) * infrared.values[..., 0]
        for band in range(values.shape[2]):
            values[..., band] += added
        image = replace(image, values=values)
    return Faded(image, replace(metering, night=share))


def _warp_infrared(image: Image, motion: BlockMotion, share: float) -> np.ndarray:
    return replace(image, values=warp_by_blocks(image.values, motion, share)).band("I")


@kernel
def _sample_bands(bands: np.ndarray, gains: np.ndarray, out: np.ndarray) -> None:
    """The H × W mosaic of H × W × bands. `gains` is P × Q × bands, the tile's crosstalk."""
    for y in prange(len(out)):
        filters = gains[row_index(y) % len(gains)]
        for phase in range(len(filters)):
            for x in range(phase, out.shape[1], len(filters)):
                total = np.float32(0)
                for band in range(filters.shape[1]):
                    total += filters[phase, band] * bands[y, np.uint64(x), band]
                out[y, np.uint64(x)] = total


def _make_infrared_image(like: Image, plane: np.ndarray) -> Image:
    return replace(like, values=plane, bands=("I",), noise=None, blown=None)
