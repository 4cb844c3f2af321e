"""A calibration's result, and how it goes into a profile."""

import tempfile
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from isp.plugins.read.raw import read_raw
from matplotlib.figure import Figure

from isp import IspError, Mosaic, Sensor, Source, load_sensor
from isp.files.atomic import write_bytes
from isp.files.documents import parse_document
from isp.files.profile import sensor_from
from isp.files.profile_files import updated_text
from isp.files.text import numbered_files

from .plots import save_figure


@dataclass
class Calibration:
    """Profile keys to set, tables that they name, what to tell the user, and a plot."""

    keys: dict[str, Any]
    report: list[str]
    figure: Figure
    tables: dict[str, bytes] = field(default_factory=dict)


def read_captures(paths: list[Path], profile: Path) -> list[Mosaic]:
    """Frames of one size, read through the profile if there is one yet."""
    sensor = load_sensor(profile) if profile.exists() else None
    frames = [read_raw(Source(path), sensor) for path in paths]
    for path, frame in zip(paths, frames, strict=True):
        if frame.values.shape != frames[0].values.shape:
            raise IspError(f"{path}: its size differs from {paths[0]}'s. Use one camera mode.")
    return frames


def starting_keys(profile: Path, sensor: Sensor) -> dict[str, Any]:
    """What a profile that does not exist yet takes from the captures."""
    if profile.exists():
        return {}
    raw = sensor.raw.model_dump(exclude_defaults=True)
    return {"version": 1, "name": profile.stem, "cfa": sensor.cfa, **({"raw": raw} if raw else {})}


def files_in(paths: list[Path]) -> list[Path]:
    """The paths, with each folder replaced by its files in counting order."""
    return [file for path in paths for file in (numbered_files(path) if path.is_dir() else [path])]


def previewed(path: Path, keys: Mapping[str, Any], tables: Mapping[str, bytes]) -> Sensor:
    """The sensor that the profile would describe with these keys and tables."""
    with tempfile.TemporaryDirectory() as folder:
        for name, content in tables.items():
            Path(folder, name).write_bytes(content)
        document = parse_document(updated_text(path, keys), str(path))
        return sensor_from(document, [Path(folder), path.parent])


def update_profile(path: Path, keys: Mapping[str, Any], tables: Mapping[str, bytes]) -> Sensor:
    """Write the keys and the tables beside the profile, but only if the whole still loads."""
    sensor = previewed(path, keys, tables)
    for name, content in tables.items():
        write_bytes(path.parent / name, content)
    write_bytes(path, updated_text(path, keys).encode())
    return sensor


def apply(result: Calibration, path: Path, subject: str, start: Mapping[str, Any]) -> None:
    keys = {**start, **result.keys}
    if "raw" in start and "raw" in result.keys:
        keys["raw"] = {**start["raw"], **result.keys["raw"]}
    update_profile(path, keys, result.tables)
    plot = path.with_name(f"{path.stem}-{subject}.png")
    save_figure(result.figure, plot)
    print(*result.report, path, plot, sep="\n")
