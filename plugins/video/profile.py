"""Complete a stream's profile from its frames, with estimates that change smoothly."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from isp import Mosaic, Sensor, stage, value_type
from isp.model.sensor import SensorNoise
from isp.support.auto_parameters import record_used

from ..estimate.sensor_profile import estimate_profile
from ..numerics.noise.model import ensure_noise_profile
from .smoothing import NOTICEABLE_CHANGE, Delay, Smoothed, shorten_delay, update_smoothing
from .statistics import FrameStatistics

# All were chosen by trial; no script refits them.
# Frames between estimates of the IR leak and the light, and between those of the noise.
_LIGHT_INTERVAL, _NOISE_INTERVAL = 8, 32
# The crosstalk matrix is updated only when an entry has changed by this much, because each update
# makes `restore_linear` design its filters again.
_CROSSTALK_STEP = 0.002
# The white balance changes by about this multiple of the filters' ratios, which infrared dilutes.
_CHANGE_FACTOR = 4.0
_LIGHT_PARTS = ("crosstalk", "white_balance", "colour_matrix")


@value_type
class ProfileState:
    """The last frame's completed profile, and the filter state of each estimated part, by name.

    `analogue_gain` is the gain at which the noise was estimated. A change discards that estimate.
    `before_cut` is, at a cut, the state before it.
    """

    sensor: Sensor
    parts: dict[str, Smoothed]
    analogue_gain: float | None
    before_cut: "ProfileState | None" = None


class ProfileOutputs(NamedTuple):
    mosaic: Mosaic
    state: ProfileState


@stage
def follow_profile(
    mosaic: Mosaic,
    survey: FrameStatistics,
    state: ProfileState | None = None,
    *,
    frames: Delay = 30.0,
    leak: bool = True,
    defocus: bool = True,
    light: str | None = None,
) -> ProfileOutputs:
    """`estimate_profile` for a stream: the IR leak, the light and the noise change smoothly.

    What the profile lacks is estimated every few frames: the leak and the light from the `survey`,
    and the noise from the mosaic. Each number follows its estimates through a low-pass filter. At a
    cut all start afresh. The IR defocus is estimated only then, and on the first frame. The
    profile's `lights` are followed the quicker, the more the light's colour has just changed.

    frames [count]: How long the estimates take to follow a change. Higher is steadier.
    leak: Whether to estimate the IR leak, as in `estimate_profile`.
    defocus: Whether to estimate the IR band's blur, as in `estimate_profile`.
    light: Which of the profile's `lights` lit the frames. By default they are blended to match.
    """
    stated, before_cut, state = mosaic.sensor, survey.keep_if_cut(state), survey.choose_state(state)
    is_fresh = state is None
    last, known = (stated, {}) if state is None else (state.sensor, dict(state.parts))
    targets = {}
    if state is not None and state.analogue_gain != mosaic.analogue_gain:
        known.pop("noise", None)
    if stated.noise is None and ("noise" not in known or survey.age % _NOISE_INTERVAL == 0):
        noise = ensure_noise_profile(mosaic).sensor.noise
        assert noise is not None
        # What is smoothed is (shot, read), where the variance is shot · level + read.
        targets["noise"] = np.array([1, noise.read_noise**2 / noise.full_well]) / noise.full_well
    varies = bool(stated.lights) or last.origins.get("crosstalk") == "estimated"
    change = _CHANGE_FACTOR * survey.colour_change if stated.lights and light is None else 0.0
    if is_fresh or change > NOTICEABLE_CHANGE or (varies and survey.age % _LIGHT_INTERVAL == 0):
        small = _build_small_mosaic(mosaic, survey)
        found = estimate_profile(small, leak=leak, defocus=False, light=light).sensor
        last = found if is_fresh else last
        for part in _LIGHT_PARTS:
            if getattr(found, part) != getattr(stated, part):
                targets[part] = (
                    found.mixing if part == "crosstalk" else np.array(getattr(found, part))
                )
    parts = update_smoothing(known, targets, shorten_delay(frames, change))
    mosaic = replace(mosaic, sensor=_complete_sensor(stated, last, parts))
    if is_fresh and defocus and stated.psf is None:
        mosaic = estimate_profile(
            replace(mosaic, sensor=replace(mosaic.sensor, lights={})), leak=False
        )
    if "I" in stated.bands:
        record_used(
            leak=dict(zip(stated.filters, mosaic.sensor.mixing[:, 3].tolist(), strict=True))
        )
    return ProfileOutputs(
        mosaic, ProfileState(mosaic.sensor, parts, mosaic.analogue_gain, before_cut)
    )


def _build_small_mosaic(mosaic: Mosaic, survey: FrameStatistics) -> Mosaic:
    """A mosaic with one CFA tile for each cell of the statistics, which is quick to analyse."""
    (rows, columns), (down, across) = survey.clipped.shape, mosaic.tile.shape
    values = survey.filters[..., mosaic.tile].swapaxes(1, 2).reshape(rows * down, columns * across)
    clipped = (survey.clipped > 0.02).repeat(down, 0).repeat(across, 1)
    return Mosaic(values, mosaic.sensor, phase=mosaic.phase, clipped=clipped)


def _complete_sensor(stated: Sensor, last: Sensor, parts: dict[str, Smoothed]) -> Sensor:
    """The frame's `stated` profile, with the smoothed `parts` and the `last` PSF filled in."""
    changes: dict[str, Any] = (
        {} if stated.psf is not None or last.psf is None else {"psf": last.psf}
    )
    for name, each in parts.items():
        if name == "noise":
            shot, read = each.value.tolist()
            changes[name] = SensorNoise(full_well=1 / shot, read_noise=read**0.5 / shot)
        elif name == "crosstalk":
            is_near = last.crosstalk and np.abs(last.mixing - each.value).max() < _CROSSTALK_STEP
            rows = dict(zip(stated.filters, map(tuple, each.value.tolist()), strict=True))
            changes[name] = last.crosstalk if is_near else rows
        else:
            numbers = each.value.tolist()
            changes[name] = tuple(map(tuple, numbers) if each.value.ndim == 2 else numbers)
    if not changes:
        return stated
    origins = {name: last.origins.get(name, "estimated") for name in changes}
    return replace(stated, **changes, origins={**stated.origins, **origins})
