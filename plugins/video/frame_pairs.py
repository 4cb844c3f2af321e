"""Sort a clip into pairs of frames: ambient and lit by a flash, or long and short exposures."""

import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from isp import IspError, Mosaic, RawFrames, stage, warn
from isp.model.sequences import DEFAULT_FRAME_RATE

from .cfa_grid_means import compute_filter_means
from .relative_gain import DARK, measure_mean_gain
from .statistics import get_stated_exposure

# All were chosen by trial; no script refits them. Gains are natural logarithms.
_CELLS = 40  # along the longer side; a flash may reach only a small, near subject
_CELL_NOISE = 0.08  # a smaller rise or fall of a cell's infrared is ignored
# A moving object darkens about as much as it brightens, and a flash only brightens. So the cells'
# mean rise must exceed this multiple of their mean fall, plus this constant.
_RISE_OVER_FALL, _LEAST_RISE = 1.5, 0.001
_USUAL_LEAK = 0.85  # assumed where the profile has no crosstalk
# Visible light is measurable above these fractions of the infrared: with that leak, or a known one.
_GUESSED_LEAK_ERROR, _KNOWN_LEAK_ERROR = 0.3, 0.05
_FLOOR = 5 * DARK  # of white; added to the light in a cell, so that ratios of noise are near 1
_LEAST_BRACKET = math.log(1.4)  # a smaller difference of two frames' levels is no bracket


class FlashPairs(NamedTuple):
    ambient: RawFrames
    lit: RawFrames


class ExposurePairs(NamedTuple):
    long: RawFrames
    short: RawFrames


class _Frame(NamedTuple):
    """A frame, and cells × each filter's mean in it. `is_clipped` marks the clipped cells."""

    mosaic: Mosaic
    means: np.ndarray
    is_clipped: np.ndarray


@stage
def pair_flash_frames(frames: RawFrames) -> FlashPairs:
    """Sort a clip into pairs: a frame in the ambient light, and the lit one that follows it.

    Lit frames are recognised by their ratio of infrared to visible light or, in the dark, by their
    infrared. So it does not matter which comes first, and a dropped frame costs one pair. If that
    puts a repeating list of exposures out of step, they are exchanged, with a warning. Where no
    flash shows, frames are paired as they come, with a warning. The two streams have half the frame
    rate.
    """
    unlit = (
        "in parts of the clip no frame is lit by an IR flash, so the output `infrared` is only "
        "noise there. If the camera has no such flash, run `video`."
    )
    pairs = _correct_exposure_order(_find_pairs(frames, _compare_flash, unlit))
    return FlashPairs(*_split_pairs(pairs, frames))


@stage
def pair_exposures(frames: RawFrames) -> ExposurePairs:
    """Sort a clip of alternating exposures into pairs: a long one, and the short one after it.

    They are told apart by their levels, so it does not matter which comes first, and a dropped
    frame costs one pair. The short frame's exposure time is set to give the measured ratio,
    whatever its tags say. Where the levels are alike, frames are paired as they come, with a
    warning. The two streams have half the frame rate.
    """

    def compare(first: _Frame, second: _Frame) -> int:
        gain = _measure_exposure_gain(second, first)
        return 0 if abs(gain) < _LEAST_BRACKET else 1 if gain < 0 else -1

    def set_ratio(long: _Frame, short: _Frame) -> tuple[Mosaic, Mosaic]:
        exposure = get_stated_exposure(long.mosaic) * math.exp(_measure_exposure_gain(short, long))
        time = exposure / (short.mosaic.analogue_gain or 1)
        return long.mosaic, replace(short.mosaic, exposure_time=time)

    alike = (
        "in parts of the clip the exposure does not alternate, so no range is gained there. If the "
        "camera has one exposure, run `video`."
    )
    pairs = itertools.starmap(set_ratio, _find_pairs(frames, compare, alike))
    return ExposurePairs(*_split_pairs(pairs, frames))


def _split_pairs(pairs: Iterable[tuple[Mosaic, Mosaic]], frames: RawFrames) -> list[RawFrames]:
    first, second = itertools.tee(pairs)
    rate = (frames.frame_rate or DEFAULT_FRAME_RATE) / 2
    streams = (pair[0] for pair in first), (pair[1] for pair in second)
    return [RawFrames.arriving(stream, frame_rate=rate) for stream in streams]


def _find_pairs(
    frames: RawFrames, compare: Callable[[_Frame, _Frame], int], warning: str
) -> Iterator[tuple[_Frame, _Frame]]:
    """Yield successive frames that `compare` finds in order (1), not reversed (−1) or alike (0).

    After one frame is skipped, frames that are alike are paired too, with the `warning`.
    """
    previous, may_pair_alike, count = None, False, 0
    for mosaic in frames:
        means, clipped = compute_filter_means(mosaic, _CELLS)
        frame = _Frame(mosaic, means.reshape(clipped.size, -1).astype(float), clipped.ravel() > 0)
        if previous is None:
            previous = frame
        elif (order := compare(previous, frame)) > 0 or (order == 0 and may_pair_alike):
            if order == 0:
                warn(warning)
            yield previous, frame
            previous, may_pair_alike, count = None, order == 0, count + 1
        else:
            previous, may_pair_alike = frame, True
    if not count:
        raise IspError("The clip holds no whole pair of frames. Give at least three in a row.")


def _measure_exposure_gain(new: _Frame, old: _Frame) -> float:
    """The logarithm of one frame's level over the other's, where neither is clipped."""
    weights = np.full(new.means.shape[1], 1 / new.means.shape[1])
    if (is_clipped := new.is_clipped | old.is_clipped).all():
        return measure_mean_gain(new.means, old.means, weights)
    return measure_mean_gain(new.means[~is_clipped], old.means[~is_clipped], weights)


def _separate_light(frame: _Frame) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each cell: the infrared, the colour filters' visible part, and the least that counts."""
    sensor = frame.mosaic.sensor
    if "I" not in sensor.filters:
        raise IspError(
            f"sensor '{sensor.name}' has no I filter, so an infrared flash cannot be detected. "
            "Run `video` in place of `video-flash`."
        )
    index, leak, error = sensor.filters.index("I"), _USUAL_LEAK, _GUESSED_LEAK_ERROR
    infrared = np.maximum(frame.means[:, index], 0)
    if len(sensor.filters) == 1:
        return infrared, np.zeros_like(infrared), np.ones_like(infrared)
    if sensor.crosstalk or sensor.derived_crosstalk:
        gains = sensor.mixing[:, -1]
        leak, error = np.delete(gains, index).mean() / max(gains[index], 1e-6), _KNOWN_LEAK_ERROR
    visible = np.delete(frame.means, index, 1).mean(1) - leak * infrared
    return infrared, visible, error * infrared + _FLOOR


def _compare_flash(first: _Frame, second: _Frame) -> int:
    """1 if the second frame is lit, −1 if the first is, and 0 if neither stands out."""
    lights = [_separate_light(frame) for frame in (first, second)]
    # Where either has visible light, that shows the exposure, which the tags may state wrongly.
    has_visible = np.any([visible > 4 * floor for _, visible, floor in lights], 0)
    scales = [
        np.where(has_visible, np.maximum(visible, floor), get_stated_exposure(frame.mosaic))
        for frame, (_, visible, floor) in zip((first, second), lights, strict=True)
    ]
    before, after = (
        (infrared + 0.1 * infrared.mean()) / scale + _FLOOR / np.minimum(*scales)
        for (infrared, _, _), scale in zip(lights, scales, strict=True)
    )
    gains = np.log(after / before)
    if has_visible.mean() > 0.5:
        gains = gains[has_visible]
    rise, fall = (np.maximum(sign * gains - _CELL_NOISE, 0).mean() for sign in (1, -1))
    if rise > _RISE_OVER_FALL * fall + _LEAST_RISE:
        return 1
    return -1 if fall > _RISE_OVER_FALL * rise + _LEAST_RISE else 0


def _correct_exposure_order(
    pairs: Iterable[tuple[_Frame, _Frame]],
) -> Iterator[tuple[Mosaic, Mosaic]]:
    """Exchange a pair's two exposure times if their ratio is the inverse of the true one.

    The flash does not change the visible light, so that gives the ratio. Without any, the ratio is
    taken to be the last pair's.
    """
    expected = 0.0
    for ambient, lit in pairs:
        first, second = ambient.mosaic, lit.mosaic
        stated = math.log(get_stated_exposure(second) / get_stated_exposure(first))
        (_, before, floor), (_, after, other_floor) = map(_separate_light, (ambient, lit))
        usable = (before > floor) & (after > other_floor) & ~ambient.is_clipped & ~lit.is_clipped
        if usable.mean() > 0.1:
            expected = float(np.median(np.log(after[usable] / before[usable])))
        times = second.exposure_time, first.exposure_time
        exchanged = stated - 2 * math.log((times[0] or 1) / (times[1] or 1))
        if abs(exchanged - expected) + _LEAST_BRACKET < abs(stated - expected):
            warn(
                "the frames' stated exposures are out of step with the flash, as after a dropped "
                "frame, so they are exchanged within each pair. Check the order of read.exposures."
            )
            first, second = (
                replace(first, exposure_time=times[0]),
                replace(second, exposure_time=times[1]),
            )
            stated = exchanged
        expected = stated
        yield first, second
