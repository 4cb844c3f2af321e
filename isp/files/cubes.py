"""Hyperspectral cubes: ENVI, and npz with `cube` and `wavelengths`."""

import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np

from ..support import limits
from ..support.errors import IspError
from .arrays import check_numbers, read_npz
from .text import file_size, read_text

_TYPES = {1: "u1", 2: "i2", 3: "i4", 4: "f4", 5: "f8", 12: "u2", 13: "u4"}
_ORDERS = {"bsq": "byx", "bil": "ybx", "bip": "yxb"}


def is_cube(path: Path) -> bool:
    """Radiance pictures end in .hdr too."""
    if path.suffix.lower() == ".hdr" and file_size(path):
        with path.open("rb") as file:
            return b"ENVI" in file.read(16).replace(b"\0", b"")
    return path.suffix.lower() == ".npz"


def read_cube(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """H × W × wavelengths, and those wavelengths in nm, ascending."""
    if path.suffix.lower() == ".npz":
        arrays = read_npz(path)
        cube, nm = (arrays.get(name, np.empty(0)) for name in ("cube", "wavelengths"))
    else:
        cube, nm = _envi(path)
    if cube.ndim != 3 or nm.shape != cube.shape[2:] or len(nm) < 2:
        raise IspError(
            f"{path}: expected `cube` as height × width × bands and `wavelengths` with one value "
            f"per band; found shapes {cube.shape} and {nm.shape}."
        )
    order = np.argsort(nm)
    return cube[..., order].astype(np.float32), nm[order] * (1000.0 if nm.max() < 20 else 1.0)


def envi_data_paths(header: Path, interleaves: Iterable[str] = _ORDERS) -> list[Path]:
    """Where an ENVI header's data may be, in the order tried."""
    suffixes = ("", ".raw", ".img", ".dat", *(f".{name}" for name in sorted(interleaves)))
    return [header.with_suffix(suffix) for suffix in suffixes]


def _envi(path: Path) -> tuple[np.ndarray, np.ndarray]:
    text = read_text(path, limits.TEXT_BYTES, fallback="cp1252")
    entries = re.findall(r"^([^=\n;]+)=[ \t]*(\{[^}]*\}|.*)", text, re.MULTILINE)
    header = {key.strip().lower(): value.strip("{} \t\n") for key, value in entries}
    try:
        sizes = {a: int(header[k]) for a, k in (("y", "lines"), ("x", "samples"), ("b", "bands"))}
        kind = "<>"[int(header.get("byte order", 0))] + _TYPES[int(header["data type"])]
        order, offset = _ORDERS[header["interleave"].lower()], int(header.get("header offset", 0))
        nm = np.array(header["wavelength"].replace(",", " ").split(), float)
        scale = float(header.get("reflectance scale factor", 1))
    except (KeyError, ValueError, IndexError) as error:
        raise IspError(
            f"{path}: the ENVI header lacks or misstates {error}. It needs lines, samples, bands, "
            "data type, interleave and wavelength."
        ) from None
    candidates = envi_data_paths(path, [header["interleave"].lower()])
    data = next((candidate for candidate in candidates if candidate.is_file()), None)
    if data is None:
        raise IspError(f"{path}: found no data file beside it, such as {candidates[1].name}.")
    count = sizes["y"] * sizes["x"] * sizes["b"]
    limits.check_pixels(count // 4, path)
    needed = offset + count * np.dtype(kind).itemsize
    if min(*sizes.values(), offset + 1) < 1 or file_size(data) < needed or scale <= 0:
        raise IspError(
            f"{data}: has {file_size(data)} bytes; its header needs {needed}. Check both."
        )
    stored = np.fromfile(data, kind, count, offset=offset).reshape([sizes[axis] for axis in order])
    cube = check_numbers(stored, data).transpose([order.index(axis) for axis in "yxb"])
    return cube / np.float32(scale), nm
