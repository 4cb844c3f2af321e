"""Raw frames into a Mosaic: counts, levels, CFA phase and orientation."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from isp import IspError, Mosaic, Sensor, Source, stage
from isp.files import pictures
from isp.files.arrays import check_numbers
from isp.files.camera import CameraRaw, read_camera_raw
from isp.files.dng import read_own_dng
from isp.files.headerless import read_headerless, right_justified

from ..colour.fitting import matrix_from_xyz
from .levels import normalise, saturation_level
from .turning import turned

_CAMERA_SUFFIXES = (
    *(".3fr", ".arw", ".cr2", ".cr3", ".crw", ".dcr", ".dng", ".erf", ".iiq", ".kdc", ".mef"),
    *(".mrw", ".nef", ".nrw", ".orf", ".pef", ".raf", ".rw2", ".rwl", ".sr2", ".srw"),
)


@stage
def read_raw(
    source: Source,
    sensor: Sensor | None = None,
    *,
    frame: Annotated[int, Field(ge=0)] | None = None,
) -> Mosaic:
    """Read a camera raw, a headerless dump, or a mosaic saved as a picture or an array.

    Integers are counts; floats are taken as they are, with 0 at black and 1 at white. The profile
    overrides a camera file's metadata. `frame` chooses among several in one file, from 0.
    """
    content, label = source.content, source.label
    if isinstance(content, Mosaic):
        return content if sensor is None else replace(content, sensor=sensor)
    if not isinstance(content, Path | np.ndarray):
        raise IspError(f"{label}: this is a finished picture. Give a raw frame.")
    is_dump = isinstance(content, Path) and content.suffix.lower() not in pictures.SUFFIXES
    if isinstance(content, Path) and is_dump:
        if (
            content.suffix.lower() == ".dng"
            and content.is_file()
            and (own := read_own_dng(content))
        ):
            return _from_counts(own[0], _overriding(own[1], sensor), label)
        is_named_camera = content.suffix.lower() in _CAMERA_SUFFIXES
        # LibRaw claims some headerless dumps by their size alone, so a stated layout comes first.
        may_be_camera = is_named_camera or sensor is None or sensor.raw.width is None
        if may_be_camera and (camera := read_camera_raw(content)):
            return _from_camera(camera, sensor, content)
        if is_named_camera:
            raise IspError(f"{label}: not a camera raw that LibRaw reads. Check that it is whole.")
    if sensor is None:
        raise IspError(
            f"{label}: nothing here says how the sensor is laid out. Give its profile with "
            "--sensor; `isp sensors` lists the shipped ones."
        )
    if isinstance(content, Path) and is_dump:
        return _from_counts(read_headerless(content, sensor.raw, frame), sensor, label)
    stored = pictures.read_pixels(content) if isinstance(content, Path) else content
    samples = _one_frame(check_numbers(stored, label), frame, label)
    if samples.dtype.kind == "f":
        return Mosaic(samples, sensor)
    return _from_counts(right_justified(samples, sensor.raw, label), sensor, label)


def _overriding(embedded: Sensor, given: Sensor | None) -> Sensor:
    """A given profile takes the place of an embedded one, but for levels that it leaves open."""
    if given is None:
        stated = (part for part, origin in embedded.part_origins().items() if origin == "profile")
        return replace(embedded, origins=dict.fromkeys(stated, "metadata"))
    return replace(
        given, raw=embedded.raw.model_copy(update=given.raw.model_dump(exclude_none=True))
    )


def _one_frame(samples: np.ndarray, frame: int | None, label: str) -> np.ndarray:
    if samples.ndim == 3 and frame is not None and frame < len(samples):
        return samples[frame]
    if samples.ndim == 3 and samples.shape[2] <= 4 and (samples == samples[..., :1]).all():
        return samples[..., 0]
    if samples.ndim != 2 or frame:
        raise IspError(
            f"{label}: shape {samples.shape} is not one mosaic. Give one value per pixel, or "
            "choose an existing frame of a stack with --set read.frame=0."
        )
    return samples


def _from_counts(
    counts: np.ndarray, sensor: Sensor, label: str, file_black: np.ndarray | None = None
) -> Mosaic:
    raw = sensor.raw
    bits = raw.bits or (8 * counts.itemsize if counts.dtype.kind == "u" else None)
    if raw.white_level is None and (bits is None or bits > 16):
        raise IspError(f"{label}: the scale of the counts is unknown. Set raw.bits in the profile.")
    white = raw.white_level or 2.0 ** (bits or 0) - 1
    if isinstance(raw.black_level, dict):
        black = np.array([[raw.black_level[f] for f in row] for row in sensor.cfa], np.float32)
    elif raw.black_level is None and file_black is not None:
        black = file_black
    else:
        black = np.full((1, 1), raw.black_level or 0, np.float32)
    if black.max() >= white:
        raise IspError(f"{label}: the black level is not below {white:g}. Set raw.white_level.")
    levels = {"white_level": white, "black_level": raw.black_level or float(black.mean())}
    sensor = replace(sensor, raw=raw.model_copy(update=levels))
    top = saturation_level(counts, white, float(black.max()))
    saturation = float((top - black.mean()) / (white - black.mean()))
    values = normalise(np.ascontiguousarray(counts, np.float32), black, np.float32(white))
    clipped = counts >= top
    values[clipped] = saturation
    return Mosaic(values, sensor, saturation=saturation, clipped=clipped)


def _from_camera(camera: CameraRaw, sensor: Sensor | None, path: Path) -> Mosaic:
    sensor = sensor or Sensor(name=path.stem, cfa=camera.cfa, origins={"cfa": "metadata"})
    found: dict[str, Any] = {}
    if sensor.raw.white_level is None:
        found["raw"] = sensor.raw.model_copy(update={"white_level": camera.white})
    if sensor.white_balance is None and camera.white_balance is not None:
        found["white_balance"] = tuple(camera.white_balance.tolist())
    matrix = camera.to_srgb
    if matrix is None and camera.from_xyz is not None:
        matrix = matrix_from_xyz(camera.from_xyz)
    if sensor.colour_matrix is None and matrix is not None:
        found["colour_matrix"] = tuple(map(tuple, matrix.tolist()))
    sensor = sensor.updated("metadata", **found)
    return turned(_from_counts(camera.counts, sensor, str(path), camera.black), camera.orientation)
