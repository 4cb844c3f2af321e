"""Decide which files an output value becomes in a given format, and write one of them."""

import csv
import io
import json
import re
import zipfile
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import tifffile

from ...model.encoding import encode
from ...model.frame_log import FrameLog
from ...model.metrics import Metrics
from ...model.value_types import is_plugin_type, make_preview
from ...model.values import Frames, Image, Mosaic, Value
from ...support.errors import IspError, suggest_name
from ..dng.writer import limit_to_16_bits, write_dng
from ..images.writers import GREY_OR_RGB_FORMATS, PICTURE_WRITERS, write_npy
from ..raw.headerless import write_headerless
from ..raw.quantisation import check_format_depth, quantise_mosaic
from .frame_log_files import encode_log_plot, format_log_csv


def get_default_format(value: Value) -> str:
    """TIFF for a mosaic, PNG for a display-encoded image or a plugin's value, and otherwise EXR."""
    if isinstance(value, Mosaic):
        return "tiff"
    is_for_display = is_plugin_type(type(value)) or getattr(value, "encoding", None) == "display"
    return "png" if is_for_display else "exr"


def plan_files(stem: Path, value: Value, format: str) -> Mapping[Path, Value | str]:
    """The files that a value becomes, each with the part of it that goes there. Nothing is written.

    `stem` is the path without an extension. Most values become one file. Metrics become JSON and
    CSV, a FrameLog a CSV and a plot, Frames numbered pictures, and a plugin's own type an npz and
    a preview. Bands that PNG or JPEG cannot hold get files of their own, such as STEM.I.png.
    """
    if isinstance(value, Metrics):
        return _format_metric_files(stem, value)
    if isinstance(value, FrameLog):
        return {Path(f"{stem}.csv"): format_log_csv(value), Path(f"{stem}.png"): value}
    if format not in (known := {*PICTURE_WRITERS, *_COUNT_WRITERS, "dng"}):
        raise IspError(f"unknown format '{format}'. {suggest_name(format, known)}")
    if is_plugin_type(type(value)):
        picture = make_preview(value) if format in PICTURE_WRITERS else None
        previews = plan_files(Path(f"{stem}.preview"), picture, format) if picture else {}
        return {Path(f"{stem}.npz"): value, **previews}
    if format not in PICTURE_WRITERS and not isinstance(value, Mosaic):
        raise IspError(f"{stem}: only a mosaic can be written as {format}. Choose another format.")
    if isinstance(value, Mosaic):
        check_format_depth(value, format, stem)
    extension = format.rstrip("168")  # png16 and tiff8 name a bit depth
    if isinstance(value, Frames) and format != "npy":
        numbered = [plan_files(Path(f"{stem}.{n:03}"), value[n], format) for n in range(len(value))]
        return {path: image for files in numbered for path, image in files.items()}
    if (
        not isinstance(value, Image)
        or format not in GREY_OR_RGB_FORMATS
        or len(value.bands) in (1, 3)
    ):
        return {Path(f"{stem}.{extension}"): value}
    first = 3 if value.bands[:3] == ("R", "G", "B") else 1
    parts = {"": value.values[..., :first], **{f".{b}": value.band(b) for b in value.bands[first:]}}
    return {
        Path(f"{stem}{b}.{extension}"): Image(v, encoding=value.encoding) for b, v in parts.items()
    }


def write_value(
    path: Path, value: Value | str, format: str, frame_rate: float | None = None
) -> None:
    """Write one of the files that `plan_files` lists.

    `frame_rate`, in frames per second, is given if the value is a frame of a sequence.
    """
    if isinstance(value, Mosaic) and format == "dng":
        mosaic = limit_to_16_bits(value)
        write_dng(path, quantise_mosaic(mosaic), mosaic, frame_rate)
    elif isinstance(value, Mosaic) and format in _COUNT_WRITERS:
        _COUNT_WRITERS[format](path, quantise_mosaic(value), value)
    elif isinstance(value, str):
        path.write_text(value, "utf-8", "backslashreplace")
    elif isinstance(value, FrameLog):
        path.write_bytes(encode_log_plot(value))
    elif is_plugin_type(type(value)):
        with path.open("wb") as file, zipfile.ZipFile(file, "w") as archive:
            for name, array in _flatten_fields(encode(value, lambda array: array), ""):
                with archive.open(zipfile.ZipInfo(f"{name}.npy"), "w", force_zip64=True) as member:
                    np.save(member, array)
    elif isinstance(value, Frames):
        write_npy(path, value)
    elif isinstance(value, Image | Mosaic):
        PICTURE_WRITERS[format](path, Image(value.values) if isinstance(value, Mosaic) else value)


def _flatten_fields(tree: Any, name: str) -> Iterator[tuple[str, np.ndarray]]:
    """Yield an encoded value's fields as named arrays. Nested fields are named OUTER.INNER."""
    if isinstance(tree, list) and any(not isinstance(item, int | float) for item in tree):
        tree = dict(enumerate(tree))
    if isinstance(tree, dict) and "$array" not in tree:
        for key in [key for key in tree if key != "$type"]:
            yield from _flatten_fields(tree[key], f"{name}.{key}" if name else key)
    elif tree is not None:
        yield name, np.asarray(tree["$array"] if isinstance(tree, dict) else tree)


def describe_mosaic_layout(value: Value) -> dict[str, Any]:
    """For run.json: what is needed to interpret a mosaic's counts. Empty for any other value."""
    if not isinstance(value, Mosaic):
        return {}
    filters, (black, white) = value.sensor.filters, value.sensor.levels
    return {
        "cfa": value.cfa,
        "width": value.values.shape[1],
        "height": value.values.shape[0],
        "black_level": dict(zip(filters, black.tolist(), strict=True)),
        "white_level": white,
        **({"companding": curve.model_dump()} if (curve := value.sensor.raw.companding) else {}),
    }


# The formats that store a mosaic as integer counts. The others store its float values.
_COUNT_WRITERS: dict[str, Callable[[Path, np.ndarray, Mosaic], object]] = {
    "png": lambda path, counts, _: path.write_bytes(imagecodecs.png_encode(counts)),
    "tiff": lambda path, counts, _: tifffile.imwrite(path, counts),
    "raw": lambda path, counts, mosaic: write_headerless(path, counts, mosaic.sensor.raw),
}


def _format_metric_files(stem: Path, metrics: Metrics) -> dict[Path, str]:
    """The text of STEM.json (values), STEM.about.json (units, notes) and each STEM.CURVE.csv."""
    about = {
        "version": 1,
        "scales": {name: scale._asdict() for name, scale in metrics.scales.items()},
        "notes": metrics.notes,
    }
    files = {
        Path(f"{stem}.json"): json.dumps(metrics.values, indent=2) + "\n",
        Path(f"{stem}.about.json"): json.dumps(about, indent=2, ensure_ascii=False) + "\n",
    }
    for name, table in metrics.curves.items():
        text = io.StringIO()
        writer = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
        # Prefix an apostrophe to a heading that a spreadsheet would evaluate as a formula.
        writer.writerow(re.sub(r"^(?=\s*[=+@-]|[\t\r])", "'", heading) for heading in table)
        writer.writerows(zip(*(column.ravel().tolist() for column in table.values()), strict=True))
        label = re.sub(r"[^\w-]", "_", name)[:80]
        while any(path.name.lower() == f"{stem.name}.{label}.csv".lower() for path in files):
            label += "_"
        files[Path(f"{stem}.{label}.csv")] = text.getvalue()
    return files
