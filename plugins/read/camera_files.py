"""Files that state their own layout, camera raws and DNGs, into a Mosaic."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from isp import IspError, Mosaic, Sensor
from isp.files.camera import CameraRaw, read_camera_raw
from isp.files.dng import OwnDng, read_own_dng

from ..colour.fitting import matrix_from_xyz
from .levels import from_counts
from .turning import profile_at

CAMERA_SUFFIXES = (
    *(".3fr", ".arw", ".cr2", ".cr3", ".crw", ".dcr", ".dng", ".erf", ".iiq", ".kdc", ".mef"),
    *(".mrw", ".nef", ".nrw", ".orf", ".pef", ".raf", ".rw2", ".rwl", ".sr2", ".srw"),
)


def self_describing(
    path: Path, sensor: Sensor | None, frame: int | None
) -> tuple[Mosaic, int] | None:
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
