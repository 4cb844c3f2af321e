"""Sequences of pictures into Frames."""

from pathlib import Path
from typing import Literal

import numpy as np

from isp import Frames, IspError, Source, stage
from isp.files.frame_folders import frame_files
from isp.files.pictures import SUFFIXES

from .image import read_values


@stage
def read_frames(
    source: Source,
    *,
    floats: Literal["linear", "display"] = "linear",
    colour: Literal["convert", "keep"] = "convert",
) -> Frames:
    """Read T×H×W frames from an array or a multi-page TIFF, or a folder of numbered pictures.

    Integers are display-encoded and scaled to 0..1; EXR and Radiance files are linear.

    floats: The encoding of other floating-point files and arrays: `linear` in light, or
        `display`-encoded by the sRGB curve.
    colour: Whether to `convert` pictures that state another colour space to sRGB, or `keep` their
        values.
    """
    content = source.content
    if isinstance(content, Frames):
        return content
    if isinstance(content, Path) and content.is_dir():
        paths = [path for path in frame_files(content) if path.suffix.lower() in SUFFIXES]
        read = [read_values(Source(path), floats, colour=colour) for path in paths]
        if len({(pixels.shape, encoding) for pixels, encoding in read}) != 1:
            raise IspError(f"{content}: the folder must hold pictures of one size and one kind.")
        values, encoding = np.stack([pixels for pixels, _ in read]), read[0][1]
    else:
        values, encoding = read_values(source, floats, colour=colour)
    values = values[..., None] if values.ndim == 3 else values
    if values.ndim != 4 or values.shape[3] not in (1, 3, 4):
        raise IspError(
            f"{source.label}: shape {values.shape} is no sequence. Give frames × height × width."
        )
    return Frames(values, encoding=encoding)
