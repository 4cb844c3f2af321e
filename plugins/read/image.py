"""Finished pictures into an Image."""

from pathlib import Path
from typing import Literal

import numpy as np

from isp import Image, IspError, Source, stage
from isp.files import pictures
from isp.files.arrays import check_numbers
from isp.model.values import Encoding


@stage
def read_image(
    source: Source,
    *,
    encoding: Literal["auto", "linear", "display"] = "auto",
    floats: Literal["linear", "display"] = "linear",
) -> Image:
    """Read a picture file or an array.

    Integers are scaled to 0..1, and floats are taken as they are. No value is converted: the
    settings only say what the values mean.

    encoding: Whether the values are `linear` in light or `display`-encoded by the sRGB curve. With
        `auto`, integers are display-encoded, EXR and Radiance files linear, and the rest `floats`.
    floats: The encoding that `auto` assumes of other floating-point files and arrays.
    """
    if isinstance(source.content, Image):
        return source.content
    pixels, found = read_values(source, floats)
    pixels = np.atleast_3d(pixels) if pixels.ndim == 2 else pixels
    if pixels.ndim != 3 or pixels.shape[2] not in (1, 3, 4):
        raise IspError(
            f"{source.label}: shape {pixels.shape} is no picture. Give height × width, or "
            "height × width × bands with 1 (grey), 3 (RGB) or 4 (RGB and IR) bands."
        )
    return Image(pixels, encoding=found if encoding == "auto" else encoding)


def read_values(source: Source, floats: Encoding) -> tuple[np.ndarray, Encoding]:
    """The pixels of any shape, with integers scaled to 0..1, and their encoding."""
    content = source.content
    if not isinstance(content, Path | np.ndarray):
        raise IspError(f"{source.label}: a {type(content).__name__} does not fit. Give a picture.")
    if isinstance(content, Path):
        pixels = pictures.read_pixels(content)
        floats = "linear" if content.suffix.lower() in pictures.LINEAR_SUFFIXES else floats
    else:
        pixels = check_numbers(content, source.label)
    if pixels.dtype.kind in "fb":
        return pixels, floats
    if pixels.dtype.kind != "u" or pixels.itemsize > 2:
        raise IspError(
            f"{source.label}: the scale of {pixels.dtype} values is unknown. "
            "Convert them to uint8, uint16 or floats."
        )
    return pixels / np.float32(np.iinfo(pixels.dtype).max), "display"
