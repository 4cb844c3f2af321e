"""Decode text files as editors and spreadsheets save them."""

import codecs
import contextlib
import os
import re
from pathlib import Path

from ..support.errors import IspError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def file_size(path: Path) -> int:
    """The size in bytes of a file that must exist and hold something."""
    if not os.path.isfile(path):  # noqa: PTH113 (Path raises on a name that is too long)
        cause = "this is a folder, not a file" if os.path.isdir(path) else "no such file"  # noqa: PTH112
        if is_pipe(path):
            raise IspError(f"{path}: only the frames of a stream can be piped in. Give a file.")
        raise IspError(f"{path}: {cause}. Check the path.")
    if not (size := path.stat().st_size):
        raise IspError(f"{path}: the file is empty. Save or copy it again.")
    return size


def is_pipe(path: Path) -> bool:
    """Whether it is `-` for standard input, a named pipe or a device: readable only once."""
    with contextlib.suppress(OSError):
        return str(path) == "-" or path.is_fifo() or path.is_char_device()
    return False


def read_text(path: Path, most_bytes: int, fallback: str | None = None) -> str:
    """`fallback` is the code page to assume for what is not Unicode; without it that is refused."""
    if (size := file_size(path)) > most_bytes:
        raise IspError(
            f"{path}: {size:,} bytes is over the limit of {most_bytes:,} for this kind of file. "
            "Check that it is the right file."
        )
    data = path.read_bytes()
    try:
        text = data.decode(_encoding(data))
    except UnicodeDecodeError as error:
        if fallback is None and data.count(0) > 1:
            raise IspError(
                f"{path}: this is no text file. Check that it is the right file."
            ) from None
        if fallback is None:
            line = data.count(b"\n", 0, error.start) + 1
            raise IspError(f"{path}:{line}: this is not UTF-8 text. Save it as UTF-8.") from None
        text = data.decode(fallback, errors="replace")
    return text.replace("\r\n", "\n").replace("\r", "\n").rstrip("\x1a\x00")


def _encoding(data: bytes) -> str:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    if 0 in data[:2]:
        return "utf-16-be" if data[0] == 0 else "utf-16-le"
    return "utf-8-sig"


def numbered_files(folder: Path) -> list[Path]:
    """A folder's files, with frame 10 after frame 9."""
    files = (path for path in folder.iterdir() if path.is_file() and not path.name.startswith("."))
    return sorted(files, key=lambda path: re.sub(r"\d+", lambda n: n[0].zfill(20), path.name))
