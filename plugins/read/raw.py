"""Raw frames into a Mosaic: counts, levels, CFA phase and orientation."""

from pathlib import Path
from typing import Annotated, Literal

import numpy as np
from pydantic import Field

from isp import Count, IspError, Mosaic, Sensor, Source, stage
from isp.files import pictures
from isp.files.arrays import check_numbers
from isp.files.headerless import read_headerless, right_justified

from .camera_files import self_describing
from .levels import from_counts
from .tile_guess import check_tile
from .turning import cropped, turned, with_profile

_Index = Annotated[int, Field(ge=0)]
_EXIF_TURNS = {"none": 1, "mirror": 2, "half": 3, "flip": 4, "right": 6, "left": 8}


@stage
def read_raw(
    source: Source,
    sensor: Sensor | None = None,
    *,
    frame: _Index | None = None,
    crop: tuple[_Index, _Index, Count, Count] | None = None,
    turn: Literal["none", "mirror", "flip", "left", "right", "half"] | None = None,
) -> Mosaic:
    """Read a camera raw, a headerless dump, or a mosaic saved as a picture or an array.

    Integers are counts, and become (count − black level) / (white level − black level). Floats are
    taken as they are. The profile overrides a camera file's metadata. It describes the whole frame
    as stored: its CFA, defects, shading and PSFs follow the crop and the turn.

    frame [count]: Which of several frames in one file to read, from 0.
    crop [pixels]: The part to keep, as x, y, width and height on the stored frame, before any turn.
    turn: How to turn the frame, in place of the file's own orientation. `left` and `right` are
        quarter turns, `mirror` exchanges left and right, and `flip` top and bottom.
    """
    mosaic, orientation = _as_stored(source, sensor, frame)
    if mosaic.sensor.origins.get("cfa") != "metadata":
        check_tile(mosaic, source.label)
    if crop is not None:
        mosaic = cropped(mosaic, *crop)
    return turned(mosaic, _EXIF_TURNS[turn] if turn else orientation)


def _as_stored(source: Source, sensor: Sensor | None, frame: int | None) -> tuple[Mosaic, int]:
    """The frame, and its EXIF orientation."""
    content, label = source.content, source.label
    if isinstance(content, Mosaic):
        return content if sensor is None else with_profile(content, sensor), 1
    if not isinstance(content, Path | np.ndarray):
        raise IspError(f"{label}: this is a finished picture. Give a raw frame.")
    dump = (
        content
        if isinstance(content, Path) and content.suffix.lower() not in pictures.SUFFIXES
        else None
    )
    if dump and (described := self_describing(dump, sensor, frame)):
        return described
    if sensor is None:
        raise IspError(
            f"{label}: nothing here says how the sensor is laid out. Give its profile with "
            "--sensor; `isp inspect` can guess one, and `isp sensors` lists the shipped ones."
        )
    if dump:
        return from_counts(read_headerless(dump, sensor.raw, frame), sensor, label), 1
    stored, orientation = (
        pictures.read_stored(content) if isinstance(content, Path) else (content, 1)
    )
    samples = _one_frame(check_numbers(stored, label), frame, label)
    if samples.dtype.kind == "f":
        return Mosaic(samples, sensor), orientation
    return from_counts(right_justified(samples, sensor.raw, label), sensor, label), orientation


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
