"""Write a run's outputs and its record."""

import json
from collections.abc import Callable, Mapping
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
from ..values import Image, Mosaic, Value
from .atomic import replacing


def write_results(
    folder: Path, outputs: Mapping[str, Value], record: dict[str, Any], format: str | None
) -> list[Path]:
    """Without a format, display images are PNG and all else is EXR, which loses nothing."""
    if format is not None and format not in _WRITERS:
        raise IspError(f"unknown format '{format}'. {suggest(format, _WRITERS)}")
    files = {
        name: _files(folder / name, value, format or _natural_format(value))
        for name, value in outputs.items()
    }
    images = {path: image for group in files.values() for path, image in group.items()}
    record_path = folder / "run.json"
    sources = [Path(item["file"]) for item in record["inputs"].values() if item["file"]]
    for path in (*images, record_path):
        if path.exists() and any(source.exists() and path.samefile(source) for source in sources):
            raise IspError(f"{path}: an output would overwrite this input. Choose another --out.")
    for path, image in images.items():
        with replacing(path) as draft:
            _WRITERS[path.suffix[1:]](draft, image)
    listed = {
        name: {**record["outputs"][name], "files": [path.name for path in group]}
        for name, group in files.items()
    }
    with replacing(record_path) as draft:
        draft.write_text(json.dumps({**record, "outputs": listed}, indent=2) + "\n", "utf-8")
    return [*images, record_path]


def _natural_format(value: Value) -> str:
    return "png" if getattr(value, "encoding", None) == "display" else "exr"


def _files(stem: Path, value: Value, format: str) -> dict[Path, Image]:
    image = Image(value.values) if isinstance(value, Mosaic) else value
    if format != "png" or len(image.bands) in (1, 3):
        return {Path(f"{stem}.{format}"): image}
    # A fourth channel would be shown as transparency, so other bands get files of their own.
    first = 3 if image.bands[:3] == ("R", "G", "B") else 1
    files = {Path(f"{stem}.png"): Image(image.values[..., :first], encoding=image.encoding)}
    for band in image.bands[first:]:
        files[Path(f"{stem}.{band}.png")] = Image(image.band(band), encoding=image.encoding)
    return files


def _squeezed(image: Image) -> np.ndarray:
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


def _write_npy(path: Path, image: Image) -> None:
    with path.open("wb") as file:
        np.save(file, _squeezed(image))


_WRITERS: dict[str, Callable[[Path, Image], None]] = {
    "png": _write_png,
    "tiff": _write_tiff,
    "exr": _write_exr,
    "npy": _write_npy,
}
