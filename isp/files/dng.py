"""DNG files that carry their sensor profile.

DNG has no colour code for infrared, so other programs see such filters as green. The profile and
its tables are in DNGPrivateData, as JSON after a name that ends in a zero byte. So are the exact
exposure time, gain and place, where they are known; the standard tags hold the first two rounded.
"""

import base64
import json
import tempfile
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import tifffile

from ..model.sensor import Sensor
from ..model.values import Mosaic, capture_of, checked_capture
from ..support import limits
from ..support.errors import IspError
from .camera import BASE_ISO
from .profile import load_sensor
from .profile_files import PROFILE_NAME, profile_files

_VERSION = 1
_PRIVATE_DATA, _MAKER = 50740, b"rgbir-isp\0"
_FILES = (PROFILE_NAME, "responses.csv", "psf.npz", "shading.npz")
_XYZ_TO_SRGB = [[3.2406, -1.5372, -0.4986], [-0.9689, 1.8758, 0.0415], [0.0557, -0.204, 1.057]]


class OwnDng(NamedTuple):
    """`capture` is a Mosaic's exposure time, gain and place, as keywords."""

    counts: np.ndarray
    sensor: Sensor
    capture: dict[str, Any]


def write_dng(path: Path, counts: np.ndarray, mosaic: Mosaic) -> None:
    """Write the mosaic's `counts` with its profile."""
    # A frame that has had its shading corrected must not have that done again.
    shading = mosaic.sensor.shading if mosaic.gain is None else None
    sensor = replace(mosaic.sensor, cfa=mosaic.cfa, shading=shading)
    capture = capture_of(mosaic) | {
        "place": mosaic.place if mosaic.place == mosaic.region else None
    }
    known = {key: fact for key, fact in capture.items() if fact is not None}
    black, white = sensor.levels
    files = {name: base64.b64encode(data).decode() for name, data in profile_files(sensor).items()}
    private = _MAKER + json.dumps({"version": _VERSION, "files": files, **known}).encode()
    codes = [{"R": 0, "B": 2}.get(letter, 1) for letter in "".join(sensor.cfa)]
    neutral = 1 / np.array(sensor.white_balance or (1, 1, 1))
    from_xyz = neutral[:, None] * np.linalg.pinv(sensor.colour_matrix or np.eye(3)) @ _XYZ_TO_SRGB

    def fractions(values: np.ndarray) -> list[int]:
        return [part for value in values.ravel() for part in (round(value * 10_000), 10_000)]

    tags = [
        (33421, "H", 2, sensor.tile.shape),  # CFARepeatPatternDim
        (33422, "B", len(codes), codes),  # CFAPattern
        (50706, "B", 4, (1, 4, 0, 0)),  # DNGVersion
        (50708, "s", 0, sensor.name.encode("ascii", "replace").decode()),  # UniqueCameraModel
        (50714, "H", 1, round(black.mean())),  # BlackLevel
        (50717, "H", 1, round(min(white, 65535))),  # WhiteLevel
        (50721, "2i", 9, fractions(from_xyz)),  # ColorMatrix1
        (50728, "2I", 3, fractions(neutral)),  # AsShotNeutral
        (_PRIVATE_DATA, "B", len(private), private),
        (50778, "H", 1, 21),  # CalibrationIlluminant1: D65
        *_exposure_tags(mosaic),
    ]
    tifffile.imwrite(
        path, counts, photometric="cfa", extratags=tags, metadata=None, software="rgbir-isp"
    )


def _exposure_tags(mosaic: Mosaic) -> list[tuple[int, str, int, Any]]:
    """ExposureTime and ISOSpeedRatings, in the first IFD as TIFF/EP has them."""
    tags: list[tuple[int, str, int, Any]] = []
    if mosaic.exposure_time is not None:
        # Both halves of the fraction must fit in 32 bits.
        seconds = min(mosaic.exposure_time, 1e9)
        fraction = Fraction(seconds).limit_denominator(int(1e9 / max(seconds, 1)))
        tags.append((33434, "2I", 1, fraction.as_integer_ratio()))
    if mosaic.analogue_gain is not None:
        tags.append((34855, "H", 1, round(min(BASE_ISO * mosaic.analogue_gain, 65535))))
    return tags


def read_own_dng(path: Path) -> OwnDng | None:
    """None for any file that has no embedded profile."""
    try:
        file = tifffile.TiffFile(path)
    except (tifffile.TiffFileError, ValueError):
        return None
    with file, tempfile.TemporaryDirectory() as folder:
        private = file.pages.first.tags.valueof(_PRIVATE_DATA) if file.pages else None
        if not isinstance(private, bytes) or not private.startswith(_MAKER):
            return None
        limits.check_pixels(file.pages.first.size, path)
        try:
            content = json.loads(private.removeprefix(_MAKER))
            is_newer = content["version"] > _VERSION
        except (ValueError, KeyError, TypeError) as error:
            raise _damaged(path, repr(error)) from None
        if is_newer:
            raise IspError(f"{path}: a newer release wrote this. Upgrade rgbir-isp.")
        try:
            stored = content["files"]
            for name in set(_FILES) & set(stored):
                Path(folder, name).write_bytes(base64.b64decode(stored[name]))
            counts, sensor = file.pages.first.asarray(), load_sensor(Path(folder, PROFILE_NAME))
            capture = checked_capture(
                *map(content.get, ("exposure_time", "analogue_gain", "place"))
            )
        except (ValueError, KeyError, TypeError) as error:
            raise _damaged(path, str(error).replace(f"{folder}/", "")) from None
    if (place := capture["place"]) is not None:
        limits.check_pixels(place.whole_width * place.whole_height, path)
        if counts.shape != (place.height, place.width):
            raise _damaged(path, f"its place {place} is not the size of its frame")
    return OwnDng(counts, replace(sensor, follows_frame=place is not None), capture)


def _damaged(path: Path, cause: str) -> IspError:
    return IspError(f"{path}: the file is damaged ({cause}). Copy it again.")
