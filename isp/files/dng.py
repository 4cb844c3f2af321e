"""DNG files that carry their sensor profile.

DNG has no colour code for infrared, so other programs see such filters as green. The profile and
its tables are in DNGPrivateData, as JSON after a name that ends in a zero byte.
"""

import base64
import json
import tempfile
from pathlib import Path

import numpy as np
import tifffile

from ..model.sensor import Sensor
from ..support import limits
from ..support.errors import IspError
from .profile import load_sensor
from .profile_files import PROFILE_NAME, profile_files

_VERSION = 1
_PRIVATE_DATA, _MAKER = 50740, b"rgbir-isp\0"
_FILES = (PROFILE_NAME, "responses.csv", "psf.npz", "shading.npz")
_XYZ_TO_SRGB = [[3.2406, -1.5372, -0.4986], [-0.9689, 1.8758, 0.0415], [0.0557, -0.204, 1.057]]


def write_dng(path: Path, counts: np.ndarray, sensor: Sensor) -> None:
    black, white = sensor.levels
    files = {name: base64.b64encode(data).decode() for name, data in profile_files(sensor).items()}
    private = _MAKER + json.dumps({"version": _VERSION, "files": files}).encode()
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
    ]
    tifffile.imwrite(
        path, counts, photometric="cfa", extratags=tags, metadata=None, software="rgbir-isp"
    )


def read_own_dng(path: Path) -> tuple[np.ndarray, Sensor] | None:
    """The counts and the embedded profile; None for any file that has no such profile."""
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
            return file.pages.first.asarray(), load_sensor(Path(folder, PROFILE_NAME))
        except (ValueError, KeyError, TypeError) as error:
            raise _damaged(path, str(error).replace(f"{folder}/", "")) from None


def _damaged(path: Path, cause: str) -> IspError:
    return IspError(f"{path}: the file is damaged ({cause}). Copy it again.")
