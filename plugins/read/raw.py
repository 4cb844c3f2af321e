"""Raw frames into a Mosaic: counts, levels, CFA phase and orientation."""

from dataclasses import replace
from pathlib import Path
from typing import Annotated, Any, Literal

import numpy as np
from pydantic import Field

from isp import Count, IspError, Mosaic, Sensor, Source, stage
from isp.files import pictures
from isp.files.arrays import check_numbers
from isp.files.camera import CameraRaw, read_camera_raw
from isp.files.dng import OwnDng, read_own_dng
from isp.files.headerless import read_headerless, right_justified

from ..colour.fitting import matrix_from_xyz
from .levels import from_counts
from .tile_guess import check_tile
from .turning import cropped, profile_at, turned, with_profile

CAMERA_SUFFIXES = (
    *(".3fr", ".arw", ".cr2", ".cr3", ".crw", ".dcr", ".dng", ".erf", ".iiq", ".kdc", ".mef"),
    *(".mrw", ".nef", ".nrw", ".orf", ".pef", ".raf", ".rw2", ".rwl", ".sr2", ".srw"),
)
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
    if dump and (described := _self_describing(dump, sensor)):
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


def _self_describing(path: Path, sensor: Sensor | None) -> tuple[Mosaic, int] | None:
    """The frame and orientation of a file that states its own layout; None for any other."""
    if path.suffix.lower() == ".dng" and path.is_file() and (own := read_own_dng(path)):
        return _from_own_dng(own, sensor, path), 1
    is_named_camera = path.suffix.lower() in CAMERA_SUFFIXES
    # LibRaw claims some headerless dumps by their size alone, so a stated layout comes first.
    may_be_camera = is_named_camera or sensor is None or sensor.raw.width is None
    if may_be_camera and (camera := read_camera_raw(path)):
        mosaic = replace(
            _from_camera(camera, sensor, path),
            exposure_time=camera.exposure_time,
            analogue_gain=camera.analogue_gain,
        )
        return mosaic, camera.orientation
    if is_named_camera:
        raise IspError(f"{path}: not a camera raw that LibRaw reads. Check that it is whole.")
    return None


def _from_own_dng(own: OwnDng, given: Sensor | None, path: Path) -> Mosaic:
    place = own.capture["place"]
    if given is not None:
        given, place = profile_at(given, place, own.sensor.cfa)
    mosaic = from_counts(own.counts, _overriding(own.sensor, given), str(path))
    return replace(mosaic, **own.capture | {"place": place})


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


def _from_camera(camera: CameraRaw, sensor: Sensor | None, path: Path) -> Mosaic:
    """The frame, with the file's metadata filling in what the profile leaves open."""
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
    if camera.counts.ndim == 2:
        return from_counts(camera.counts, sensor, str(path), camera.black)
    # Stages that only know mosaics get a Bayer sampling; restoration takes the colours themselves.
    sensor = replace(sensor, cfa=camera.cfa, crosstalk=None, psf=None)
    colours = [
        from_counts(camera.counts[..., n], sensor, str(path), camera.black[:, n : n + 1])
        for n in range(3)
    ]
    filters, values = colours[0].filter_map, np.dstack([colour.values for colour in colours])
    clipped = np.choose(filters, [colour.clipped for colour in colours])
    sampled = np.take_along_axis(values, filters[..., None], 2)[..., 0]
    return replace(colours[0], values=sampled, clipped=clipped, colours=values)
