"""Sensor dumps with no header, read through the profile's raw layout."""

from pathlib import Path

import numpy as np

from ..model.sensor import RawLayout
from ..support import limits
from ..support.errors import IspError
from .text import file_size

_MIPI_GROUP = {10: 4, 12: 2, 14: 4}  # pixels that share their bytes of low bits


def read_headerless(path: Path, layout: RawLayout, frame: int | None = None) -> np.ndarray:
    """Right-justified counts. `frame` chooses one of several frames in the file."""
    width, height, bits = layout.width, layout.height, layout.bits
    if width is None or height is None or bits is None:
        raise IspError(
            f"{path}: a headerless frame needs its layout. Add `raw: {{width: ..., height: ..., "
            "bits: ...}` to the sensor profile."
        )
    limits.check_pixels(width * height, path)
    is_packed = layout.packing == "mipi" and bits != 8
    if is_packed and bits not in _MIPI_GROUP:
        raise IspError(f"{path}: MIPI packing has 8, 10, 12 or 14 bits, not {bits}. Set raw.bits.")
    used = _row_bytes(width, bits, is_packed)
    stride = layout.stride or used
    if stride < used:
        raise IspError(f"{path}: a row takes {used} bytes, but raw.stride is {stride}. Raise it.")
    size, expected = file_size(path), stride * height
    if size % expected or (size > expected and frame is None):
        raise IspError(
            f"{path}: found {size} bytes, but the profile's {width}×{height} frame takes "
            f"{expected} bytes. {_layouts_that_fit(size, width, height, bits, stride)}"
        )
    if (frame or 0) >= size // expected:
        raise IspError(f"{path}: holds {size // expected} frames, counted from 0. Choose another.")
    rows = np.fromfile(path, np.uint8, expected, offset=(frame or 0) * expected)
    rows = np.ascontiguousarray(rows.reshape(height, stride)[:, :used])
    if is_packed:
        return unpack_mipi(rows, bits)[:, :width]
    words = rows if bits <= 8 else rows.view("<u2" if layout.byte_order == "little" else ">u2")
    return right_justified(words.astype(words.dtype.newbyteorder("=")), layout, path)


def stored_rows(counts: np.ndarray, layout: RawLayout) -> np.ndarray:
    """The bytes from which `read_headerless` gets these counts."""
    bits, (height, width) = layout.bits or 16, counts.shape
    if bits <= 8:
        rows = counts.astype(np.uint8)
    elif layout.packing == "mipi" and bits in _MIPI_GROUP:
        group, spare = _MIPI_GROUP[bits], bits - 8
        groups = (
            np.pad(counts, [(0, 0), (0, -width % group)]).reshape(height, -1, group).astype("u4")
        )
        tail = sum((groups[..., n] & (2**spare - 1)) << (spare * n) for n in range(group))
        low = [(tail >> (8 * n)) & 255 for n in range(group * spare // 8)]
        rows = np.dstack([groups >> spare, *low]).astype(np.uint8).reshape(height, -1)
    else:
        words = counts << (16 - bits) if layout.justify == "left" else counts
        rows = words.astype("<u2" if layout.byte_order == "little" else ">u2").view(np.uint8)
    return np.pad(rows, [(0, 0), (0, max(0, (layout.stride or 0) - rows.shape[1]))])


def unpack_mipi(rows: np.ndarray, bits: int) -> np.ndarray:
    """CSI-2 rows: the high byte of each pixel in a group, then their low bits, first one lowest."""
    group, spare = _MIPI_GROUP[bits], bits - 8
    groups = rows.reshape(len(rows), -1, group * bits // 8).astype(np.uint32)
    tail = sum(groups[..., group + n] << (8 * n) for n in range(group * spare // 8))
    low = np.stack([(tail >> (spare * n)) & (2**spare - 1) for n in range(group)], axis=-1)
    return (groups[..., :group] << spare | low).astype(np.uint16).reshape(len(rows), -1)


def right_justified(words: np.ndarray, layout: RawLayout, label: object) -> np.ndarray:
    """Shift stored words as the layout says, and refuse those that cannot be `bits` wide."""
    bits = layout.bits
    if bits is None or (spare := min(8 * words.itemsize, 16) - bits) <= 0:
        return words
    counts = words >> spare if layout.justify == "left" else words
    if counts.max() < 2**bits and not (layout.justify == "left" and _uses_low_bits(words, spare)):
        return counts
    other_order = "big" if layout.byte_order == "little" else "little"
    readings = {
        "justify: left": not _uses_low_bits(words, spare),
        "justify: right": words.max() < 2**bits,
        f"byte_order: {other_order}": words.byteswap().max() < 2**bits,
    }
    fixes = [f"`{fix}`" for fix, fits in readings.items() if fits]
    if not fixes and not _uses_low_bits(words.byteswap(), spare):
        fixes = [f"`justify: left` and `byte_order: {other_order}`"]
    raise IspError(
        f"{label}: stored values from {words.min()} to {words.max()} are not {layout.justify}-"
        f"justified {bits}-bit samples. In the profile's `raw`, set "
        f"{' or '.join(fixes) or f'`bits: {int(words.max()).bit_length()}`'}."
    )


def _uses_low_bits(words: np.ndarray, spare: int) -> bool:
    return bool((words & (2**spare - 1)).any())


def _row_bytes(width: int, bits: int, is_packed: bool) -> int:
    if is_packed:
        group = _MIPI_GROUP[bits]
        return -(-width // group) * group * bits // 8
    return width * (1 if bits <= 8 else 2)


def _layouts_that_fit(size: int, width: int, height: int, bits: int, stride: int) -> str:
    fits = []
    if size % (stride * height) == 0:
        fits.append(f"{size // (stride * height)} frames (choose one with --set read.frame=0)")
    forms = {"packing: none, bits: 8": width, "packing: none with 9 to 16 bits": 2 * width}
    forms |= {f"packing: mipi, bits: {b}": _row_bytes(width, b, True) for b in _MIPI_GROUP}
    fits += [f"`{form}`" for form, row in forms.items() if row * height == size]
    if size % height == 0 and size // height > stride:
        fits.append(f"`stride: {size // height}`")
    if size % stride == 0:
        fits.append(f"`height: {size // stride}`")
    if fits:
        return f"These would fit: {'; '.join(fits)}."
    return f"Check width, height, bits ({bits}), packing and stride, and that the file is whole."
