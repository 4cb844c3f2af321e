"""Which weights restore a frame, and how far the frame lies within what they were trained for."""

import functools
import hashlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from isp import IspError, Mosaic, Sensor, warn

from ..numerics import fourier
from ..numerics.elementwise import smoothstep
from ..restore.checks_and_metadata import get_psf_field
from ..restore.hqs_schedule import Schedule
from .correction import Alignment, find_alignment
from .unet import NumbaLayers
from .weights_file import Weights, decode_weights

# The shipped weights, and the start of each file's SHA-256. Results are cached by the hash of the
# code, so stating these here makes new weights replace the cached results.
SHIPPED = {
    "rgbir-4x4": "3dfa13c703189643",
    "rgbir-2x2": "66f8c985d2e3d6fa",
    "bayer": "0c6ba54f21566487",
}

# The network's share falls from 1 to 0 between each pair of limits. The first of a pair is about
# where the training data ends; the second was chosen by trial.
_SNR_LIMITS = (1.1, 0.7)  # of a sample at the frame's mean magnitude; pure noise gives 0.8
_VISIBLE_MTF_LIMITS = (0.55, 0.35)  # at 1/8 cycle per pixel; Gaussians of σ = 1.4 and 1.8 pixels
_INFRARED_MTF_LIMITS = (0.5, 0.25)  # at 1/16 cycle per pixel; discs of radius 5.6 and 7.4 pixels
_CROSSTALK_LIMITS = (0.45, 0.8)  # the largest entry of |C − identity|, the IR leak aside
_LEAK_LIMITS = (1.7, 2.5)  # the most infrared that a colour filter passes


@dataclass(frozen=True)
class NetworkChoice:
    """One frame's network, and its `share` of the result. `reason` says why that is under 1."""

    share: float
    reason: str = ""
    name: str = ""
    layers: NumbaLayers | None = None
    alignment: Alignment | None = None

    def describe(self) -> dict[str, Any]:
        """The entries for the run's record."""
        method = "network" if self.share == 1 else "blend" if self.share else "classical"
        entries = {"method": method, "network_share": round(self.share, 3)}
        entries |= {"weights": self.name} if self.share else {}
        return entries | ({"reason": self.reason} if self.share < 1 else {})


def choose_network(mosaic: Mosaic, schedule: Schedule) -> NetworkChoice:
    """The profile's own weights, or else those that ship for the frame's tile, if any do."""
    sensor = mosaic.sensor
    if sensor.weights is not None:
        name, weights = _decode_own_weights(sensor.weights.tobytes(), sensor.name)
        _check_own_weights(weights, sensor)
        shares = {}  # they were trained for this very sensor
    elif shipped := find_shipped_weights(sensor):
        name, weights, shares = shipped, read_shipped_weights(shipped), _rate_sensor(sensor)
    else:
        return NetworkChoice(0, f"no weights ship for the tile {'/'.join(sensor.cfa)}")
    if (alignment := find_alignment(mosaic.cfa, weights.cfa)) is None:
        reason = "the frame's tile is a mirror image of the one that was trained"
        warn(
            f"sensor '{sensor.name}': its `weights` are not used, since {reason}. Develop the "
            f"frame without turning it, or train weights for the tile {'/'.join(mosaic.cfa)}."
        )
        return NetworkChoice(0, reason)
    shares["the frame is nearly all noise"] = _fade(schedule.snr, _SNR_LIMITS)
    reason = min(shares, key=shares.__getitem__)
    return NetworkChoice(shares[reason], reason, name, _pack_layers(weights), alignment)


def find_shipped_weights(sensor: Sensor) -> str | None:
    """The name of the shipped weights that serve this sensor's tile and bands."""
    for name in SHIPPED:
        weights = read_shipped_weights(name)
        if find_alignment(sensor.cfa, weights.cfa) and weights.bands == len(sensor.bands):
            return name
    return None


@functools.lru_cache(maxsize=4)
def _decode_own_weights(content: bytes, sensor_name: str) -> tuple[str, Weights]:
    """A profile's weights, and their name in the record."""
    name = f"profile, SHA-256 {hashlib.sha256(content).hexdigest()[:16]}"
    return name, decode_weights(content, f"sensor '{sensor_name}': `weights`")


def _check_own_weights(weights: Weights, sensor: Sensor) -> None:
    """Raise unless they are for this sensor's bands, and for its tile however that is turned."""
    mirrored = tuple(row[::-1] for row in sensor.cfa)
    tiles = (sensor.cfa, sensor.cfa[::-1], mirrored, mirrored[::-1])
    if weights.bands != len(sensor.bands) or not any(find_alignment(t, weights.cfa) for t in tiles):
        raise IspError(
            f"sensor '{sensor.name}': its `weights` were trained for the tile "
            f"{'/'.join(weights.cfa)} with {weights.bands} bands, but it has "
            f"{'/'.join(sensor.cfa)} with {len(sensor.bands)}. Run `isp train` for this profile, "
            "or remove `weights` from it."
        )


@functools.cache
def read_shipped_weights(name: str) -> Weights:
    path = Path(__file__).parent / "weights" / f"{name}.npz"
    return decode_weights(path.read_bytes(), path)


@functools.lru_cache(maxsize=4)
def _pack_layers(weights: Weights) -> NumbaLayers:
    return NumbaLayers(weights.arrays)


def _rate_sensor(sensor: Sensor) -> dict[str, float]:
    """For each way in which a sensor can differ from the trained ones, the share that it allows."""
    field, frequencies = get_psf_field(sensor), np.array([0, 1 / 16, 1 / 8])
    otf = fourier.compute_otf(field.reshape(-1, *field.shape[3:]), frequencies, frequencies)
    along_axes = np.minimum(np.abs(otf[:, 0]), np.abs(otf[:, :, 0]))
    mtf = along_axes.reshape(-1, len(sensor.bands), 3).min(0)  # at the softest place in the field
    mixing = sensor.mixing
    crosstalk, leak = np.abs(mixing - np.eye(len(mixing))), np.abs(mixing[:3, 3:])
    crosstalk[:3, 3:] = 0
    return {
        "the lens is softer than any trained": _fade(mtf[:3, 2].min(), _VISIBLE_MTF_LIMITS),
        "the infrared is more defocused than any trained": _fade(
            mtf[3:, 1].min(initial=1), _INFRARED_MTF_LIMITS
        ),
        "the crosstalk is stronger than any trained": _fade(crosstalk.max(), _CROSSTALK_LIMITS),
        "the infrared leak is stronger than any trained": _fade(leak.max(initial=0), _LEAK_LIMITS),
    }


def _fade(value: float, limits: tuple[float, float]) -> float:
    """1 at the first limit and 0 at the second."""
    return float(smoothstep(float(value), limits[1], limits[0]))
