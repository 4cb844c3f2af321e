"""Read the sensor profile that writer.py embeds in a DNG, and follow later edits to its tags.

The standard tags repeat parts of the profile. If one differs from what the writer would have
written, another program has edited it, and the tag overrides the profile.
"""

import base64
import json
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ...model.sensor import Sensor, SensorColour, Triple
from ...model.values import validate_capture_metadata
from ...support import limits
from ...support.errors import IspError
from ..profiles.reader import load_sensor
from ..profiles.writer import PROFILE_NAME
from ..raw.camera_raw import BASE_ISO, CameraRaw, shift_cfa
from .tags import DngTags, make_damage_error
from .writer import (
    PRIVATE_DATA_PREFIX,
    PRIVATE_DATA_VERSION,
    compute_black_tile,
    compute_colour_tags,
    encode_cfa_pattern,
    encode_exposure_time,
    encode_iso,
)

_PROFILE_FILES = (PROFILE_NAME, "responses.csv", "psf.npz", "shading.npz", "weights.npz")
# The writer never writes these colour tags, so any of them is an edit.
_UNWRITTEN_COLOUR_TAGS = ("ColorMatrix2", "CameraCalibration1", "ForwardMatrix1", "AnalogBalance")


class EmbeddedProfile(NamedTuple):
    """What our own DNG says of its whole stored frame, whose height and width are `shape`.

    `sensor` lacks the parts that edited tags override. `capture` holds the exposure time, gain and
    place, as keyword arguments for a Mosaic.
    """

    sensor: Sensor
    capture: dict[str, Any]
    shape: tuple[int, int]


def read_embedded_profile(
    tags: DngTags, camera: CameraRaw
) -> tuple[EmbeddedProfile | None, CameraRaw]:
    """The embedded profile, or None; and `camera` without the colour that only repeats it."""
    path, private = tags.path, tags.read_bytes("DNGPrivateData")
    if not private.startswith(PRIVATE_DATA_PREFIX) or camera.counts.ndim != 2:
        return None, camera
    try:
        content = json.loads(private.removeprefix(PRIVATE_DATA_PREFIX))
        is_newer = content["version"] > PRIVATE_DATA_VERSION
    except (ValueError, KeyError, TypeError) as error:
        raise make_damage_error(path, repr(error)) from None
    if is_newer:
        raise IspError(f"{path}: a newer release wrote this DNG. Upgrade rgbir-isp.")
    with tempfile.TemporaryDirectory() as folder:
        try:
            stored = content["files"]
            for name in set(_PROFILE_FILES) & set(stored):
                Path(folder, name).write_bytes(base64.b64decode(stored[name]))
            sensor = load_sensor(Path(folder, PROFILE_NAME))
            capture = validate_capture_metadata(
                *map(content.get, ("exposure_time", "analogue_gain", "place"))
            )
            balance = SensorColour(white_balance=content.get("grey_world_balance")).white_balance
        except (ValueError, KeyError, TypeError) as error:
            raise make_damage_error(path, str(error).replace(f"{folder}/", "")) from None
    if (place := capture["place"]) is not None:
        limits.check_pixels(place.whole_width * place.whole_height, path)
        if tags.shape != (place.height, place.width):
            raise make_damage_error(path, f"its stored crop, {place}, is not the size of its frame")
    seconds, gain = capture["exposure_time"], capture["analogue_gain"]
    if camera.exposure_time not in (None, seconds and float(encode_exposure_time(seconds))):
        capture["exposure_time"] = camera.exposure_time
    if camera.analogue_gain not in (None, gain and encode_iso(gain) / BASE_ISO):
        capture["analogue_gain"] = camera.analogue_gain
    sensor = _follow_edited_levels(sensor, camera, bool(content.get("black_per_filter")), tags)
    sensor, camera = _follow_edited_colour(sensor, camera, balance, tags)
    sensor = _follow_edited_cfa(sensor, camera, tags)
    return EmbeddedProfile(
        replace(sensor, follows_frame=place is not None), capture, tags.shape
    ), camera


def _is_unchanged(found: np.ndarray, written: Any, tolerance: float) -> bool:
    """Whether a tag's values equal those that were written, within their rounding."""
    return found.size == np.size(written) and np.allclose(found, np.ravel(written), 1e-6, tolerance)


def _follow_edited_levels(
    sensor: Sensor, camera: CameraRaw, has_black_per_filter: bool, tags: DngTags
) -> Sensor:
    """Remove the profile's black or white level if its tag was edited, so that the tag applies.

    Files from early releases lack `has_black_per_filter`: their BlackLevel is the mean over the
    filters.
    """
    black, white = sensor.levels
    written = compute_black_tile(sensor) if has_black_per_filter else round(black.mean())
    edited: dict[str, None] = {}
    stated = tags.read_numbers("BlackLevel", range(1, 2**10), written).ravel()
    has_deltas = "BlackLevelDeltaH" in tags or "BlackLevelDeltaV" in tags
    if has_deltas or not _is_unchanged(stated, written, 0.006):
        edited["black_level"] = None
    if "WhiteLevel" in tags and camera.white[0] not in (round(white), round(min(white, 65535))):
        edited["white_level"] = None
    return replace(sensor, raw=sensor.raw.model_copy(update=edited))


def _follow_edited_colour(
    sensor: Sensor, camera: CameraRaw, balance: Triple | None, tags: DngTags
) -> tuple[Sensor, CameraRaw]:
    """Keep one white balance and one colour matrix: the tag's if edited, else the profile's.

    `balance` is the gains that the writer stated because the profile has none.
    """
    neutral, from_xyz = compute_colour_tags(sensor, balance)
    stated = tags.read_numbers("AsShotNeutral", range(1, 9))
    if camera.white_balance is None or _is_unchanged(stated, neutral, 1e-4):
        camera = replace(camera, white_balance=None)
    else:
        sensor = replace(sensor, white_balance=None, lights={})
    stated = tags.read_numbers("ColorMatrix1", range(1, 25))
    is_unedited = _is_unchanged(stated, from_xyz, 1e-4) and not any(
        n in tags for n in _UNWRITTEN_COLOUR_TAGS
    )
    if camera.to_srgb is None or is_unedited:
        camera = replace(camera, to_srgb=None)
    else:
        sensor = replace(sensor, colour_matrix=None)
    return sensor, replace(camera, crosstalk=None)


def _follow_edited_cfa(sensor: Sensor, camera: CameraRaw, tags: DngTags) -> Sensor:
    """Follow an edited CFAPattern that has the profile's filters, or is one phase of its tile."""
    stated = tags.read_numbers("CFAPattern", range(1, 2**10)).tolist()
    if stated in ([], encode_cfa_pattern(sensor.cfa)) or camera.active_area is None:
        return sensor
    if set("".join(camera.cfa)) == set(sensor.filters):
        x, y = np.add(camera.corner, camera.active_area[:2])
        return replace(sensor, cfa=shift_cfa(camera.cfa, -x, -y))
    phases = {shift_cfa(sensor.cfa, x, y) for y, x in np.ndindex(sensor.tile.shape)}
    matching = [cfa for cfa in phases if encode_cfa_pattern(cfa) == stated]
    if len(matching) == 1:
        return replace(sensor, cfa=matching[0])
    tags.unapplied.append("CFAPattern (it contradicts the embedded profile; give --sensor)")
    return sensor
