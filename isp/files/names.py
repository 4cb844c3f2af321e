"""File names that are not UTF-8. Python holds their odd bytes as lone surrogates."""

import re
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path


def printable(text: str) -> str:
    """The text with such bytes escaped, as standard error shows them."""
    return text.encode(errors="backslashreplace").decode()


def utf8_stem(path: Path) -> str:
    """The stem with such bytes as %E9, for names that are written into a profile."""
    return re.sub("[\udc80-\udcff]", lambda odd: f"%{ord(odd[0]) & 0xFF:X}", path.stem)


@contextmanager
def utf8_name(path: Path) -> Iterator[str]:
    """A name for the file that a library which takes only UTF-8 can read or write."""
    if printable(str(path)) == str(path):
        yield str(path)
        return
    with tempfile.TemporaryDirectory() as folder:
        link = Path(folder, "file")
        link.symlink_to(path.absolute())
        yield str(link)
