"""Pixels from picture files, without alpha but otherwise as stored."""

import re
from pathlib import Path

import imagecodecs
import numpy as np
import OpenEXR
import PIL.Image
import tifffile

from ..support import limits
from ..support.errors import IspError
from .arrays import check_numbers, read_npy
from .orientation import upright
from .text import file_size

LINEAR_SUFFIXES = (".exr", ".hdr")
SUFFIXES = (
    *LINEAR_SUFFIXES,
    *(".npy", ".png", ".tif", ".tiff", ".jpg", ".jpeg", ".pgm", ".ppm", ".bmp", ".webp"),
)
_ORIENTATION_TAG = 274
Stored = tuple[np.ndarray, int]


def read_pixels(path: Path) -> np.ndarray:
    return upright(*read_stored(path))


def read_stored(path: Path) -> Stored:
    """The pixels as they lie in the file, and their EXIF orientation."""
    file_size(path)
    suffix = path.suffix.lower()
    if suffix == ".npy":
        return read_npy(path), 1
    if suffix not in SUFFIXES:
        raise IspError(f"{path}: not a known picture format. Use one of {', '.join(SUFFIXES)}.")
    readers = {".exr": _exr, ".hdr": _radiance, ".tif": _tiff, ".tiff": _tiff, ".pgm": _pgm}
    try:
        pixels, orientation = readers.get(suffix, _common)(path)
    except IspError:
        raise
    except Exception as error:  # each codec has errors of its own
        raise IspError(
            f"{path}: cannot be read as {suffix[1:].upper()} ({error}). "
            "Check that the file is whole and that its ending is right."
        ) from None
    return check_numbers(pixels, path), orientation if orientation in range(1, 9) else 1


def _common(path: Path) -> Stored:
    with PIL.Image.open(path) as picture:
        limits.check_pixels(picture.width * picture.height, path)
        if picture.format == "PNG":  # Pillow would cut 16-bit colour to 8 bits
            pixels = np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))
            pixels = pixels[..., : 3 if pixels.shape[2] >= 3 else 1]
        else:
            pixels = np.asarray(picture if picture.mode == "L" else picture.convert("RGB"))
        return pixels, picture.getexif().get(_ORIENTATION_TAG, 1)


def _pgm(path: Path) -> Stored:
    """Binary PGM with its counts as they are; Pillow would stretch them to full scale."""
    data = path.read_bytes()
    header = re.match(rb"P5" + rb"(?:\s|#[^\n]*\n)+(\d+)" * 3 + rb"\s", data)
    if header is None:
        return _common(path)
    width, height, largest = map(int, header.groups())
    stored = np.frombuffer(data, ">u2" if largest > 255 else "u1", width * height, header.end())
    return stored.reshape(height, width).astype(stored.dtype.newbyteorder("=")), 1


def _tiff(path: Path) -> Stored:
    with tifffile.TiffFile(path) as file:
        series, page = file.series[0], file.series[0].keyframe
        limits.check_pixels(series.size // page.samplesperpixel, path)
        if page.photometric.name not in ("MINISBLACK", "RGB", "CFA"):
            return _common(path)
        pixels = series.asarray()
        if "S" in series.axes:
            pixels = np.moveaxis(pixels, series.axes.index("S"), -1)
        if any(page.extrasamples):  # alpha; an unspecified sample is a band
            pixels = pixels[..., : -len(page.extrasamples)]
        return pixels, int(page.tags.valueof(_ORIENTATION_TAG, 1))


def _exr(path: Path) -> Stored:
    low, high = OpenEXR.File(str(path), header_only=True).header()["dataWindow"]
    limits.check_pixels(int(np.prod(high.astype(float) - low + 1)), path)
    channels = OpenEXR.File(str(path), separate_channels=True).channels()
    names = [name for name in "RGBI" if name in channels] or [n for n in channels if n != "A"]
    if len(names) != 1 and names[:3] != ["R", "G", "B"]:
        raise IspError(f"{path}: has the channels {', '.join(channels)}. Save it as R, G, B.")
    return np.dstack([channels[name].pixels for name in names]).astype(np.float32), 1


def _radiance(path: Path) -> Stored:
    data = path.read_bytes()
    size = re.search(rb"\n-Y (\d+) \+X (\d+)\n", data[:65536])
    if size is None:
        raise ValueError("no Radiance header")
    limits.check_pixels(int(size[1]) * int(size[2]), path)
    # Programs add lines of their own to the header, which the codec refuses.
    header = b"#?RADIANCE\nFORMAT=32-bit_rle_rgbe\n"
    return imagecodecs.rgbe_decode(header + data[size.start() :]), 1
