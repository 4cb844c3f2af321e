"""Render bands for display: the colour and tone stages of a still, fused into one pass."""

from dataclasses import replace
from typing import Annotated

import numpy as np
from numba import prange
from pydantic import Field

from isp import Image, IspError, Mosaic, stage
from isp.model.value_types import ABSENT_IMAGE

from ..colour.clipped_highlights import compute_clipping_mask, raise_to_white
from ..colour.gamut_mapping import (
    compute_display_luminance,
    gamut_map,
    make_display_image,
)
from ..colour.srgb_curve import encode_srgb
from ..colour.to_srgb import fade_to_white
from ..numerics.compiler.buffers import as_read_only, pooled_empty
from ..numerics.compiler.jit import helper, inlined, kernel, row_index
from ..numerics.simd.vectors import prefetch_span
from ..tone.contrast_saturation import rational_gain, saturate_pixel
from ..tone.global_tone_mapping import reinhard_curve
from ..tone.infrared_picture import BlackPoint, Contrast, compute_tone_terms, tone_infrared
from .cell_grid import interpolate_cells
from .false_colour import ChromaMap, correct_false_colour
from .metering import Metering

_SPAN = 128  # pixels that are processed while the next ones are prefetched; chosen by trial
# Beside a clipped light the restoration rings to black. There, from this `Image.blown` on, a pixel
# keeps this share of its exposed raw sample, up to this level. Chosen by eye.
_NEAR_CLIPPING, _SAMPLE_SHARE, _HIGHEST_FLOOR = np.float32(0.05), 0.7, np.float32(0.5)


@stage
def render_stream(
    image: Image,
    metering: Metering,
    mosaic: Mosaic | None = None,
    chroma: ChromaMap | None = None,
    *,
    black: BlackPoint = 0.002,
    contrast: Contrast = 1.2,
    saturation: Annotated[float, Field(ge=0, le=4)] | None = None,
) -> Image:
    """Colour, exposure, black point, contrast, saturation and tone curve, in one pass.

    The formulas are those of `to_srgb`, `night_mode`, `set_black_point`, `adjust_contrast`,
    `adjust_saturation` and `tone_curve`, with the numbers from `metering`. It does not sharpen.
    What clipped in `mosaic` is raised to white, and false colour is suppressed by `chroma`.

    black [fraction]: The level of `set_black_point`. Higher deepens the shadows.
    contrast [ratio]: The slope of `adjust_contrast`. 1 changes nothing.
    saturation [ratio]: The amount of `adjust_saturation`. By default it is 1, but 1.8 without a
        colour matrix.
    """
    height, width, count = image.values.shape
    if image.encoding != "linear" or count != len(metering.grey):
        raise IspError(
            f"render_stream: `image` must be linear, with the {len(metering.grey)} bands of the "
            "mosaic that was metered. Connect it to a restore stage or to `denoise_temporal`."
        )
    amount = metering.saturation if saturation is None else saturation
    mask = samples = None
    if mosaic is not None and mosaic.values.shape == (height, width):
        mask, samples = compute_clipping_mask(mosaic), mosaic.values
    if chroma is None or chroma.shape != (height, width):
        chroma = ChromaMap(np.zeros((0, 0, 0)), np.zeros(4), (height, width))
    # Five rows of weights for the four bands: R, G and B, the monochrome picture, and L.
    mixing = np.zeros((5, 4))
    mixing[:3, :3], mixing[3, :count], mixing[4] = metering.matrix, metering.grey, chroma.level
    terms = compute_tone_terms(metering.white, black, contrast)
    floor = _SAMPLE_SHARE * metering.sample_gain
    numbers = np.r_[metering.balance, max(metering.white, 1), floor, amount, terms]
    maps = (np.zeros((0, 0)) if plane is None else plane for plane in (image.blown, mask, samples))
    inputs = image.values.reshape(height, -1), *maps, chroma.grid, mixing, numbers
    out = pooled_empty((height, width, 3))
    _render(*map(as_read_only, inputs), count, out.reshape(height, -1))
    return replace(make_display_image(image, out), colour_space="srgb")


@stage
def render_infrared_stream(
    image: Image, metering: Metering, *, black: BlackPoint = 0.002, contrast: Contrast = 1.2
) -> Image:
    """`render_infrared` for a stream: the I band as a grey picture, exposed by `metering`.

    black [fraction]: The level of `set_black_point`. Higher deepens the shadows.
    contrast [ratio]: The slope of `adjust_contrast`. 1 changes nothing.
    """
    if "I" not in image.bands:
        return ABSENT_IMAGE
    return tone_infrared(image, *metering.infrared, black, contrast)


@helper
def _deinterleave(bands: np.ndarray, count: int, planes: np.ndarray) -> None:
    """Split a flat run of pixels with `count` bands each into `planes`."""
    if count == 4:  # a fixed stride vectorises
        for x in range(len(bands) // 4):
            for n in range(4):
                planes[n, x] = bands[np.uint64(4 * x) + np.uint64(n)]
    else:
        for n in range(count):
            for x in range(len(bands) // count):
                planes[n, x] = bands[np.uint64(count * x + n)]


@inlined
def _convert_to_srgb(
    planes: np.ndarray, local: np.ndarray, mixing: np.ndarray, numbers: np.ndarray, rgb: np.ndarray
) -> None:
    """Exposed linear `rgb` from a span's `planes`: four bands and `Image.blown`.

    `local` is the `ChromaMap` along the span.
    """
    red, green, blue = numbers[:3]
    (rr, rg, rb), (gr, gg, gb), (br, bg, bb) = mixing[0, :3], mixing[1, :3], mixing[2, :3]
    (grey_r, grey_g, grey_b, grey_i), (level_r, level_g, level_b, level_i) = mixing[3], mixing[4]
    for x in range(_SPAN):
        r, g, b, i = planes[0, x], planes[1, x], planes[2, x], planes[3, x]
        grey = grey_r * r + grey_g * g + grey_b * b + grey_i * i
        level = level_r * r + level_g * g + level_b * b + level_i * i
        r, g, b = correct_false_colour(red * r, green * g, blue * b, level, local, x)
        r, g, b = fade_to_white(r, g, b, planes[4, x])
        rgb[0, x] = rr * r + rg * g + rb * b + grey
        rgb[1, x] = gr * r + gg * g + gb * b + grey
        rgb[2, x] = br * r + bg * g + bb * b + grey


@inlined
def _repair_highlights(
    rgb: np.ndarray, blown: np.ndarray, mask: np.ndarray, samples: np.ndarray, numbers: np.ndarray
) -> None:
    """Raise what is clipped to white, and the ringing beside it to a floor, in place on a span."""
    white, gain = numbers[3:5]
    for x in range(min(_SPAN, len(mask))):
        floor = min(gain * samples[x], _HIGHEST_FLOOR) * min(
            blown[x] / _NEAR_CLIPPING, np.float32(1)
        )
        floor = floor if blown[x] > 0 else np.float32(-np.inf)
        for n in range(3):
            rgb[n, x] = raise_to_white(max(rgb[n, x], floor), white, mask[x])


@inlined
def _apply_tone(rgb: np.ndarray, numbers: np.ndarray, lights: np.ndarray) -> None:
    """Black point, contrast, saturation, tone curve and gamut mapping, in place on a span.

    The three curves change only the luminance, so they are applied to that, in `lights`.
    """
    amount, toe, toe_above, toe_below, slope, above, below, white = numbers[5:]
    # Separate loops are faster: in a single one, each division would wait for the one before.
    for x in range(_SPAN if amount != 1 else 0):
        r, g, b = saturate_pixel(rgb[0, x], rgb[1, x], rgb[2, x], amount)
        rgb[0, x], rgb[1, x], rgb[2, x] = r, g, b
    for x in range(_SPAN):
        light = compute_display_luminance(rgb[0, x], rgb[1, x], rgb[2, x])
        lights[x] = light * rational_gain(light, toe, toe_above, toe_below)
    for x in range(_SPAN):
        light = lights[x] * rational_gain(lights[x], slope, above, below)
        lights[x] = min(reinhard_curve(light, white), np.float32(1))
    for x in range(_SPAN):
        r, g, b = gamut_map(rgb[0, x], rgb[1, x], rgb[2, x], lights[x], np.float32(1))
        rgb[0, x], rgb[1, x], rgb[2, x] = r, g, b


@helper
def _render_row(
    bands: np.ndarray,
    blown: np.ndarray,
    mask: np.ndarray,
    samples: np.ndarray,
    grid: np.ndarray,
    mixing: np.ndarray,
    numbers: np.ndarray,
    count: int,
    y: int,
    out: np.ndarray,
) -> None:
    planes, rgb = np.zeros((5, _SPAN), np.float32), np.empty((3, _SPAN), np.float32)
    local, width = np.zeros((5, _SPAN), np.float32), len(out) // 3
    lights = np.empty(_SPAN, np.float32)
    local[3] = 1  # with these, `correct_false_colour` changes nothing
    for start in range(0, width, _SPAN):
        length, target = min(_SPAN, width - start), out[3 * start :]
        _deinterleave(bands[count * start : count * (start + _SPAN)], count, planes)
        prefetch_span(out, 3 * start, 3 * _SPAN)
        for x in range(length if blown.size else 0):
            planes[4, x] = blown[y, np.uint64(start + x)]
        if grid.size:
            interpolate_cells(grid, y, start, local)
        _convert_to_srgb(planes, local, mixing, numbers, rgb)
        prefetch_span(bands, count * (start + _SPAN), count * _SPAN)
        if mask.size:
            _repair_highlights(rgb, planes[4], mask[y, start:], samples[y, start:], numbers)
        _apply_tone(rgb, numbers, lights)
        for x in range(length):
            for n in range(3):
                target[np.uint64(3 * x) + np.uint64(n)] = encode_srgb(rgb[n, x])


@kernel
def _render(
    bands: np.ndarray,
    blown: np.ndarray,
    mask: np.ndarray,
    samples: np.ndarray,
    grid: np.ndarray,
    mixing: np.ndarray,
    numbers: np.ndarray,
    count: int,
    out: np.ndarray,
) -> None:
    """Render H × (W · count) `bands` into the H × (W · 3) `out`.

    `blown`, the clipping `mask` and the raw `samples` are H × W, and `grid` is the `ChromaMap`'s.
    Each may be empty. `numbers` is the white balance, the level of white, the floor's gain on the
    samples, the saturation and `compute_tone_terms`.
    """
    for y in prange(len(out)):
        _render_row(
            bands[y], blown, mask, samples, grid, mixing, numbers, count, row_index(y), out[y]
        )
