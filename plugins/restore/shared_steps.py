"""What every restoration checks of its mosaic, and hands on with its bands."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Concatenate, ParamSpec

import numpy as np
from scipy import ndimage

from isp import Image, IspError, Mosaic
from isp.model.values import capture_of

from ..colour.separation import with_crosstalk
from ..numerics.resample import block_means, enlarge

P = ParamSpec("P")


def unless_demosaiced(
    method: Callable[Concatenate[Mosaic, P], Image],
) -> Callable[Concatenate[Mosaic, P], Image]:
    """Let a raw that has all its colours already pass a restoration untouched."""

    @functools.wraps(method)
    def restoration(mosaic: Mosaic, *args: P.args, **kwargs: P.kwargs) -> Image:
        if mosaic.colours is None:
            return method(mosaic, *args, **kwargs)
        gain = 1 if mosaic.gain is None else mosaic.gain[..., None]
        return restored_image(replace(mosaic, values=mosaic.ceiling), mosaic.colours * gain)

    return restoration


def check_size(mosaic: Mosaic) -> None:
    (height, width), (down, across) = mosaic.values.shape, mosaic.tile.shape
    if height < down or width < across:
        raise IspError(
            f"A frame of {width}×{height} is smaller than the sensor's {across}×{down} tile, "
            "so some filters are not in it. Give a larger frame."
        )


def typical_level(mosaic: Mosaic) -> float:
    """The frame's mean level, from a sample of its rows that covers every phase."""
    step = 1 if len(mosaic.values) < 256 else 11
    return max(float(np.abs(mosaic.values[::step]).mean()), 1e-6)


def restored_image(mosaic: Mosaic, bands: np.ndarray, noise: np.ndarray | None = None) -> Image:
    """The bands as an Image, with all that is known of the frame that they came from."""
    sensor = with_crosstalk(mosaic.sensor)
    return Image(
        bands,
        sensor.bands,
        noise=noise,
        sensor=sensor,
        blown=_blown(mosaic),
        colour_space="sensor",
        **capture_of(mosaic),
    )


def _blown(mosaic: Mosaic) -> np.ndarray | None:
    """Rises to 1 as the share of clipped colour samples goes from most of them to all."""
    if not mosaic.clipped.any():
        return None
    is_colour = np.array([letter != "I" for letter in mosaic.sensor.filters])
    if is_colour.sum() < 2:
        return None
    counted = is_colour[mosaic.filter_map]
    # A sample that was clipped and never inpainted spoils its pixel's colour by itself.
    stuck = mosaic.clipped & (mosaic.values == mosaic.ceiling)
    marks = np.stack([counted, counted & mosaic.clipped, stuck], axis=2).astype(np.float32)
    cell = max(mosaic.tile.shape)
    total, clipped, unknown = np.moveaxis(block_means(marks, cell), 2, 0)
    # From 80% clipped to all, or from 36% stuck to 76%. Starting sooner whitens saturated colours
    # that inpainting could recover; starting later leaves a pink rim around highlights.
    share = np.clip(5 * clipped / np.maximum(total, 1e-6) - 4, 0, 1)
    share = np.maximum(share, np.clip(2.5 * unknown / np.maximum(total, 1e-6) - 0.9, 0, 1))
    share = np.maximum(share, _overtaken(mosaic, stuck, cell))
    return enlarge(ndimage.uniform_filter(share, 3).clip(0, 1), *mosaic.values.shape, float(cell))


def _overtaken(mosaic: Mosaic, stuck: np.ndarray, cell: int) -> np.ndarray | float:
    """1 where a clipped filter, once balanced, is darker than the others: there it tints them."""
    if mosaic.sensor.filters[:3] != ("R", "G", "B"):
        return 0.0
    own = mosaic.filter_map[..., None] == np.arange(3)
    total = np.maximum(block_means(own.astype(np.float32), cell), 1e-6)
    levels = block_means(own * mosaic.values[..., None], cell) / total
    is_stuck, is_clipped = (
        block_means((own & marks[..., None]).astype(np.float32), cell) / total > 0.25
        for marks in (stuck, mosaic.clipped)
    )
    grey_world = 1 / np.maximum(np.median(levels, (0, 1)), 1e-6)
    levels *= np.array(mosaic.sensor.white_balance or grey_world, np.float32)
    lowest_stuck, lowest_clipped = (
        np.where(among, levels, np.inf).min(2).clip(1e-6) for among in (is_stuck, is_clipped)
    )
    # From 80% of a stuck filter's level to all of it. Starting sooner whitens bright colours.
    share = 5 * levels.min(2) / lowest_stuck - 4
    # An inpainted filter is believed until both others, unclipped, pass it by up to 10%.
    others = np.where(is_clipped, np.inf, levels).min(2)
    others[is_clipped.sum(2) != 1] = 0
    return np.maximum(share, 10 * (others / lowest_clipped - 1)).clip(0, 1)
