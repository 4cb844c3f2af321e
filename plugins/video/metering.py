"""Automatic exposure, white balance and day/night switching for a stream."""

from dataclasses import replace
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field

from isp import Image, Mosaic, Positive, stage, value_type, warn
from isp.model import srgb
from isp.support.auto_parameters import collect_used, record_used

from ..colour.to_srgb import Gains, to_srgb
from ..night.day_or_night import compute_night_share, has_infrared, measure_light_levels
from ..numerics.block_means import average_whole_blocks, compute_filter_shares
from ..numerics.elementwise import smoothstep
from ..numerics.luminance import compute_luminance
from ..numerics.noise.model import compute_typical_variance
from ..tone.contrast_saturation import get_default_saturation
from ..tone.exposure import Clipping, compute_exposure_gain
from ..tone.global_tone_mapping import WHITE_PERCENTILE
from ..tone.infrared_picture import meter_infrared
from .cfa_grid_means import choose_cell_size
from .relative_gain import measure_mean_gain
from .smoothing import NOTICEABLE_CHANGE, Delay, Smoothed, shorten_delay, update_smoothing
from .statistics import CHANGE_MEMORY, STATISTICS_CELLS, FrameStatistics

# All but the last were chosen by trial; no script refits them.
_INTERVAL = 8  # frames between measurements, while they agree
_ROWS_TO_HALVE = 60  # a grid of statistics with this many is metered at half size, for speed
_DISAGREEMENT = 0.15  # between a measurement and the median, at which the next frame is measured
_MOST_LAG = 0.5  # the logarithm of the gain's error, beyond which it is corrected faster
_CLIPPED_CELL = (0.2, 0.6)  # the clipped shares of its samples over which a cell comes to be white
_UNLIT_PERCENTILE = 75  # of the visible light; it is night if this much of the view has none
_BRIGHTEN = 1.0  # stops: the `brighten` of `auto_exposure` in `develop`

Measurement = dict[str, np.ndarray]


@value_type
class Metering:
    """How to render a frame: exposed linear sRGB is `matrix` · (`balance` × RGB) + `grey` · bands.

    balance: The three white-balance gains.
    matrix: The 3×3 colour correction matrix, times the exposure gain of the colour picture.
    grey: One weight for each band, which gives the monochrome picture at night.
    white: The exposed luminance that the tone curve maps to white.
    saturation: The default saturation for this matrix.
    gain: The exposure gain, and `night` the monochrome picture's share.
    infrared: The exposure gain and the white of the I band's own picture.
    visible_snr: The signal-to-noise ratio of one sample's visible part, in the highlights.
    sample_gain: The gain that would expose the raw samples as a monochrome picture.
    """

    balance: np.ndarray
    matrix: np.ndarray
    grey: np.ndarray
    white: float
    saturation: float
    gain: float = 1.0
    night: float = 0.0
    infrared: tuple[float, float] = (1.0, 1.0)
    visible_snr: float = 0.0
    sample_gain: float = 0.0


@value_type
class MeterState:
    """What the meter remembers. Triples are for the colour, monochrome and infrared pictures.

    parts: The filter state of each quantity from `_measure_frame`.
    recent: The last three measurements, and `is_unsure` whether the last stood out from them.
    levels: The logarithms of the three pictures' levels, over those at the last cut.
    visible_change: A leaky sum of the changes of the first level against the second.
    before_cut: At a cut, the state before it.
    """

    parts: dict[str, Smoothed]
    recent: tuple[Measurement, ...]
    is_unsure: bool
    levels: np.ndarray
    visible_change: float = 0.0
    before_cut: "MeterState | None" = None


class MeterOutputs(NamedTuple):
    metering: Metering
    state: MeterState


@stage
def meter_stream(
    mosaic: Mosaic,
    survey: FrameStatistics,
    state: MeterState | None = None,
    image: Image | None = None,
    *,
    frames: Delay = 20.0,
    stops: Annotated[float, Field(ge=-20, le=20)] = 0.0,
    gain: Positive | None = None,
    white_balance: Literal["auto", "sensor", "scene"] | Gains = "auto",
    mode: Literal["auto", "colour", "monochrome"] = "auto",
) -> MeterOutputs:
    """Exposure, white balance, white point and day/night blend for a stream, without flicker.

    Each frame's level is measured against the last frame's, and a change is compensated at once,
    whatever the frames' tags say. What is left is metered every eighth frame, as `auto_exposure`,
    `to_srgb`, `tone_curve` and `night_mode` meter a still. The median of three measurements passes
    a low-pass filter, which is the quicker the more the light's colour has just changed. At a cut
    all start afresh. The restored `image`, if given, has less false colour to mislead the white
    balance than the `survey` has.

    frames [count]: How long they take to follow a change of the view. Higher is steadier.
    stops [stops]: Exposure compensation. Each stop doubles the light in the result.
    gain [ratio]: A fixed exposure gain in place of the metered one.
    white_balance [ratio]: Three gains, or `auto`, `sensor` or `scene`, as in `to_srgb`.
    mode: `auto` fades to monochrome as infrared becomes the only light; or `colour` or
        `monochrome` at all times.
    """
    last = state if survey.is_torn else survey.choose_state(state)
    new = last or MeterState({}, (), True, np.zeros(3))
    new = replace(_track_levels(new, mosaic, survey), before_cut=survey.keep_if_cut(state))
    change = max(survey.colour_change, abs(new.visible_change))
    is_changing, targets = change > NOTICEABLE_CHANGE, Measurement()
    if is_changing or new.is_unsure or survey.age % _INTERVAL == 0:
        with collect_used():  # keeps the unsmoothed measurements out of the record
            found = _measure_frame(mosaic, survey, image, white_balance, mode)
        found["gains"] += new.levels
        found["whites"] -= new.levels
        recent = (*new.recent[-2:], found) if new.recent and not is_changing else (found,) * 3
        targets = {name: np.median([each[name] for each in recent], 0) for name in found}
        offsets = (np.abs(found[name] - targets[name]).max() for name in ("gains", "balance"))
        new = replace(new, recent=recent, is_unsure=max(offsets) > _DISAGREEMENT)
    if new.parts:
        night, gains = new.parts["night"].value[0], new.parts["gains"]
        lag = np.abs(gains.target - gains.value)[:2] @ (1 - night, night)
        change = max(change, lag - _MOST_LAG)
    new = replace(new, parts=update_smoothing(new.parts, targets, shorten_delay(frames, change)))
    metering = _compute_metering(mosaic, new, stops, gain)
    if mode == "auto" and metering.night > 0.5 and len(mosaic.sensor.bands) == 4:
        warn(
            "some frames have little or no light but infrared, so they are faded to monochrome. "
            "Choose with --set meter.mode=monochrome or colour."
        )
    record_used(gain=metering.gain, white_balance=metering.balance, monochrome_share=metering.night)
    return MeterOutputs(metering, new)


def _track_levels(state: MeterState, mosaic: Mosaic, survey: FrameStatistics) -> MeterState:
    """Add this frame's measured gains to the state's `levels` and `visible_change`."""
    gains, unmixing = np.full(3, survey.gain), mosaic.sensor.unmixing
    if len(unmixing) == 4 and survey.matched.size:
        for picture, weights in ((0, srgb.LUMINANCE @ unmixing[:3]), (2, unmixing[3])):
            gains[picture] = measure_mean_gain(survey.matched[0], survey.matched[1], weights)
    # At night the visible level is only noise, and no reason to meter again.
    by_day = 1 - state.parts["night"].value[0] if state.parts else 1
    change = CHANGE_MEMORY * state.visible_change + by_day * (gains[0] - gains[1])
    return replace(state, levels=state.levels + gains, visible_change=change)


def _compute_metering(
    mosaic: Mosaic, state: MeterState, stops: float, fixed_gain: float | None
) -> Metering:
    sensor, values = mosaic.sensor, {name: part.value for name, part in state.parts.items()}
    night, matrix = float(values["night"][0]), values["matrix"]
    gains = np.exp(values["gains"] - state.levels) if fixed_gain is None else np.full(3, fixed_gain)
    sample_gain, gains = 2**stops * gains[1], 2**stops * gains * (1 - night, night, 1)
    whites = gains * np.exp(values["whites"] + state.levels)
    if len(sensor.bands) == 3:  # with no infrared to show, monochrome is the luminance
        matrix, grey = (gains[0] * np.eye(3) + gains[1] * srgb.LUMINANCE) @ matrix, np.zeros(3)
    else:
        matrix = gains[0] * matrix
        grey = gains[1] * compute_filter_shares(mosaic.tile) @ sensor.mixing
    return Metering(
        np.exp(values["balance"]),
        matrix,
        grey,
        whites[:2].sum(),
        values["saturation"][0],
        gains[:2].sum(),
        night,
        (gains[2], whites[2]),
        values["visible_snr"][0],
        sample_gain,
    )


def _measure_night_share(mosaic: Mosaic, bands: np.ndarray) -> float:
    """The share of `night_mode`, or more if most of the thumbnail `bands` has no visible light.

    So headlights that pass at night do not bring back the colour picture, which is dark elsewhere.
    """
    levels = measure_light_levels(mosaic)
    visible = np.percentile(np.linalg.norm(bands[..., :3], axis=2), _UNLIT_PERCENTILE)
    of_most = compute_night_share(visible, np.median(bands[..., 3]), levels.noise)
    return float(max(compute_night_share(*levels), of_most))


def _measure_frame(
    mosaic: Mosaic,
    survey: FrameStatistics,
    image: Image | None,
    white_balance: str | Gains,
    mode: str,
) -> Measurement:
    """This frame's own measurements, by name.

    Gains, whites and the white balance are logarithms, so that they are smoothed in stops.
    """
    sensor, step = mosaic.sensor, 1 + (min(survey.clipped.shape) >= _ROWS_TO_HALVE)
    filters, clipped = (
        average_whole_blocks(a, step, step) for a in (survey.filters, survey.clipped)
    )
    if image is None or image.values.shape != (*mosaic.values.shape, len(sensor.bands)):
        bands = filters @ sensor.unmixing.T.astype(np.float32)
    else:
        down, across = choose_cell_size(mosaic, STATISTICS_CELLS)
        bands = average_whole_blocks(image.values, step * down, step * across)
    small = Image(bands, sensor.bands, sensor=sensor, blown=np.minimum(4 * clipped, 1))
    colour = to_srgb(small, white_balance=white_balance)  # type: ignore[arg-type]
    level = filters @ compute_filter_shares(mosaic.tile).astype(np.float32)
    grey = colour if len(sensor.bands) == 3 else Image(level, sensor=sensor)
    if len(sensor.bands) == 1 or mode != "auto" or not has_infrared(mosaic):
        night = float(len(sensor.bands) == 1 or mode == "monochrome")
    else:
        night = _measure_night_share(mosaic, bands)
    shares = smoothstep(clipped, *_CLIPPED_CELL).astype(np.float32)
    clipping = Clipping(shares, level / mosaic.saturation)
    exposures = [
        (
            compute_exposure_gain(picture, _BRIGHTEN, clipping=clipping),
            np.percentile(compute_luminance(picture.values), WHITE_PERCENTILE),
        )
        for picture in (colour, grey)
    ]
    exposures.append(meter_infrared(Image(bands[..., -1], sensor=sensor)))
    gains, whites = np.log(np.maximum(exposures, 1e-12)).T
    visible = np.percentile(compute_luminance(bands), 90)
    balanced = colour.sensor or sensor
    measurements = {
        "balance": np.log(balanced.white_balance or np.ones(3)),
        "matrix": balanced.colour_matrix or np.eye(3),
        "saturation": [get_default_saturation(colour)],
        "night": [night],
        "visible_snr": [visible / np.sqrt(compute_typical_variance(mosaic, float(level.mean())))],
        "gains": gains,
        "whites": whites,
    }
    return {name: np.array(value, float) for name, value in measurements.items()}
