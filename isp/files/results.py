"""Write a run's outputs and its record."""

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import imagecodecs
import numpy as np
import OpenEXR
import PIL.Image
import PIL.PngImagePlugin
import tifffile

from .. import srgb
from ..errors import IspError, suggest
from ..values import Frames, Image, Metrics, Mosaic, Value
from .atomic import replacing
from .dng import write_dng
from .headerless import stored_rows


def write_results(
    folder: Path,
    outputs: Mapping[str, Value],
    record: dict[str, Any],
    format: str | Mapping[str, Sequence[str]] | None,
) -> list[Path]:
    """Without a format, display images are PNG, linear ones EXR and mosaics TIFF."""
    if not isinstance(format, Mapping):
        format = {name: [format or _natural_format(value)] for name, value in outputs.items()}
    files: dict[str, dict[Path, Value]] = {name: {} for name in format}
    for name, kinds in format.items():
        for kind in kinds:
            files[name] |= _files(folder / name, outputs[name], kind)
    images = {path: image for group in files.values() for path, image in group.items()}
    record_path = folder / "run.json"
    sources = [Path(item["file"]) for item in record["inputs"].values() if item["file"]]
    for path in (*images, record_path):
        if path.exists() and any(source.exists() and _is_in(path, source) for source in sources):
            raise IspError(f"{path}: an output would overwrite this input. Choose another --out.")
    for path, image in images.items():
        with replacing(path) as draft:
            _write(draft, image, path.suffix[1:])
    listed = {
        name: {
            **record["outputs"][name],
            "files": [p.name for p in group],
            **_layout(outputs[name]),
        }
        for name, group in files.items()
    }
    with replacing(record_path) as draft:
        draft.write_text(
            json.dumps({**record, "outputs": record["outputs"] | listed}, indent=2) + "\n", "utf-8"
        )
    return [*images, record_path]


def _is_in(path: Path, source: Path) -> bool:
    return (path.parent if source.is_dir() else path).samefile(source)


def _natural_format(value: Value) -> str:
    if isinstance(value, Mosaic):
        return "tiff"
    return "png" if getattr(value, "encoding", None) == "display" else "exr"


def _files(stem: Path, value: Value, format: str) -> dict[Path, Value]:
    if isinstance(value, Metrics):
        return {Path(f"{stem}.json"): value}
    if format not in (known := {*_WRITERS, *_COUNT_WRITERS}):
        raise IspError(f"unknown format '{format}'. {suggest(format, known)}")
    if format not in _WRITERS and not isinstance(value, Mosaic):
        raise IspError(f"{stem}: only a mosaic can be written as {format}. Choose another format.")
    if isinstance(value, Frames) and format != "npy":
        numbered = [_files(Path(f"{stem}.{n:03}"), value[n], format) for n in range(len(value))]
        return {path: image for files in numbered for path, image in files.items()}
    if not isinstance(value, Image) or format != "png" or len(value.bands) in (1, 3):
        return {Path(f"{stem}.{format}"): value}
    # A fourth channel would be shown as transparency, so other bands get files of their own.
    first = 3 if value.bands[:3] == ("R", "G", "B") else 1
    parts = {"": value.values[..., :first], **{f".{b}": value.band(b) for b in value.bands[first:]}}
    return {Path(f"{stem}{b}.png"): Image(v, encoding=value.encoding) for b, v in parts.items()}


def _write(path: Path, value: Value, format: str) -> None:
    if isinstance(value, Mosaic) and format in _COUNT_WRITERS:
        _COUNT_WRITERS[format](path, _counts(value), value)
    elif isinstance(value, Metrics):
        path.write_text(json.dumps(value.values, indent=2) + "\n", "utf-8")
    elif isinstance(value, Frames):
        _write_npy(path, value)
    else:
        _WRITERS[format](path, Image(value.values) if isinstance(value, Mosaic) else value)


def _counts(mosaic: Mosaic) -> np.ndarray:
    levels, white = mosaic.sensor.levels
    black = levels.astype(np.float32)[mosaic.filter_map]
    return np.rint(np.clip(black + mosaic.values * (white - black), 0, min(white, 65535))).astype(
        "<u2"
    )


def _layout(value: Value) -> dict[str, Any]:
    """What a reader of a mosaic's counts has to be told."""
    if not isinstance(value, Mosaic):
        return {}
    filters, (black, white) = value.sensor.filters, value.sensor.levels
    return {
        "cfa": value.cfa,
        "width": value.values.shape[1],
        "height": value.values.shape[0],
        "black_level": dict(zip(filters, black.tolist(), strict=True)),
        "white_level": white,
    }


def _squeezed(image: Image | Frames) -> np.ndarray:
    return image.values[..., 0] if len(image.bands) == 1 else image.values


def _quantised(display: np.ndarray, dtype: type[np.unsignedinteger]) -> np.ndarray:
    return np.rint(np.clip(display, 0, 1) * np.iinfo(dtype).max).astype(dtype)


def _write_png(path: Path, image: Image) -> None:
    values = _squeezed(image)
    display = values if image.encoding == "display" else srgb.encode(values)
    tags = PIL.PngImagePlugin.PngInfo()
    tags.add(b"sRGB", b"\0")
    PIL.Image.fromarray(_quantised(display, np.uint8)).save(path, "PNG", pnginfo=tags)


def _write_tiff(path: Path, image: Image) -> None:
    """Display images as 16-bit sRGB, linear ones as floats."""
    is_display, is_colour = image.encoding == "display", len(image.bands) >= 3
    extra = len(image.bands) - (3 if is_colour else 1)
    tifffile.imwrite(
        path,
        _quantised(_squeezed(image), np.uint16) if is_display else _squeezed(image),
        photometric="rgb" if is_colour else "minisblack",
        planarconfig="contig" if len(image.bands) > 1 else None,
        extrasamples=["unspecified"] * extra or None,
        iccprofile=imagecodecs.cms_profile("srgb") if is_display and is_colour else None,
    )


def _write_exr(path: Path, image: Image) -> None:
    linear = image.values if image.encoding == "linear" else srgb.decode(image.values)
    channels = {band: linear[..., n].copy() for n, band in enumerate(image.bands)}
    header = {"compression": OpenEXR.ZIP_COMPRESSION, "type": OpenEXR.scanlineimage}
    try:
        OpenEXR.File(header, channels).write(str(path))
    except RuntimeError as error:
        raise OSError(str(error)) from None


def _write_npy(path: Path, image: Image | Frames) -> None:
    with path.open("wb") as file:
        np.save(file, _squeezed(image))


def _write_dng(path: Path, counts: np.ndarray, mosaic: Mosaic) -> None:
    # A frame that has had its shading corrected must not have that done again.
    shading = mosaic.sensor.shading if mosaic.gain is None else None
    write_dng(path, counts, replace(mosaic.sensor, cfa=mosaic.cfa, shading=shading))


_WRITERS: dict[str, Callable[[Path, Image], None]] = {
    "png": _write_png,
    "tiff": _write_tiff,
    "exr": _write_exr,
    "npy": _write_npy,
}
_COUNT_WRITERS: dict[str, Callable[[Path, np.ndarray, Mosaic], object]] = {
    "png": lambda path, counts, _: path.write_bytes(imagecodecs.png_encode(counts)),
    "tiff": lambda path, counts, _: tifffile.imwrite(path, counts),
    "raw": lambda path, counts, mosaic: stored_rows(counts, mosaic.sensor.raw).tofile(path),
    "dng": _write_dng,
}
