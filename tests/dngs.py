"""DNG files laid out byte by byte, so that no test depends on the library that reads them."""

import struct

import numpy as np

BYTE, SHORT, LONG, RATIONAL, BLOB, SRATIONAL, DOUBLE = 1, 3, 4, 5, 7, 10, 12
_FORMS = {BYTE: "B", SHORT: "H", LONG: "I", RATIONAL: "I", BLOB: "B", SRATIONAL: "i", DOUBLE: "d"}
VERSION = {50706: (BYTE, [1, 4, 0, 0])}
XYZ_TO_SRGB = np.array(
    [[3.2406, -1.5372, -0.4986], [-0.9689, 1.8758, 0.0415], [0.0557, -0.204, 1.057]]
)


def tile(*rows):
    codes = ["RGBCMYW".index(letter) for letter in "".join(rows)]
    return {33421: (SHORT, [len(rows), len(rows[0])]), 33422: (BYTE, codes)}


def add_ifd(file, tags, order="<"):
    """Append an IFD and its values to a bytearray, and return where it starts."""
    entries = b""
    for code, (kind, values) in sorted((code, tag) for code, tag in tags.items() if tag):
        values = list(values) if isinstance(values, bytes) else np.ravel(values).tolist()
        count = len(values)
        if kind in (RATIONAL, SRATIONAL):
            values = [part for value in values for part in (round(value * 1e5), 100_000)]
        packed = struct.pack(f"{order}{len(values)}{_FORMS[kind]}", *values)
        if len(packed) > 4:
            file += packed
            packed = struct.pack(f"{order}I", len(file) - len(packed))
        entries += struct.pack(f"{order}HHI4s", code, kind, count, packed)
    start = len(file)
    file += struct.pack(f"{order}H", len(entries) // 12) + entries + bytes(4)
    return start


def dng(samples, more=None, parts=None, order="<", behind_preview=False):
    """An RGGB mosaic, or LinearRaw if it has planes. `parts` are its strips or tiles, encoded."""
    samples = np.asarray(samples)
    samples = samples.astype(order + ("f4" if samples.dtype.kind == "f" else "u2"))
    file, parts = bytearray(8), parts or [samples.tobytes()]
    starts = 8 + np.cumsum([0, *map(len, parts)])[:-1]
    file += b"".join(parts)
    planes = np.atleast_3d(samples).shape[2]
    offsets, sizes = (324, 325) if 322 in (more or {}) else (273, 279)
    tags = {
        254: (LONG, 0),
        256: (LONG, samples.shape[1]),
        257: (LONG, len(samples)),
        258: (SHORT, [8 * samples.itemsize] * planes),
        259: (SHORT, 1),
        262: (SHORT, 32803 if samples.ndim == 2 else 34892),
        277: (SHORT, planes),
        339: (SHORT, [3 if samples.dtype.kind == "f" else 1] * planes),
        50717: None if samples.dtype.kind == "f" else (LONG, [1000] * planes),
        offsets: (LONG, starts),
        sizes: (LONG, list(map(len, parts))),
    }
    tags |= (tile("RG", "GB") if samples.ndim == 2 else {}) | (more or {})
    if behind_preview:
        preview = {254: (LONG, 1), 256: (LONG, 2), 257: (LONG, 2), 258: (SHORT, 8), 262: (SHORT, 1)}
        preview |= {273: (LONG, 8), 279: (LONG, 4)}
        reduced = tags | {254: (LONG, 1), 257: (LONG, 2)}
        tags = preview | {330: (LONG, [add_ifd(file, each, order) for each in (reduced, tags)])}
    first = add_ifd(file, VERSION | tags, order)
    file[:8] = (b"II" if order == "<" else b"MM") + struct.pack(f"{order}HI", 42, first)
    return bytes(file)


def opcodes(*listed):
    """An OpcodeList, from each opcode's number and parameters."""
    each = [struct.pack(">4I", code, 0x01030000, 0, len(body)) + body for code, body in listed]
    return BLOB, struct.pack(">I", len(listed)) + b"".join(each)


def area(top, left, bottom, right, down=1, across=1, plane=0, planes=1):
    return struct.pack(">8I", top, left, bottom, right, plane, planes, down, across)


def gain_map(where, gains):
    gains = np.atleast_3d(gains)
    rows, columns, planes = gains.shape
    grid = struct.pack(">2I4dI", rows, columns, 1 / (rows - 1), 1 / (columns - 1), 0, 0, planes)
    return 9, where + grid + gains.astype(">f4").tobytes()
