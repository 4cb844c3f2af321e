"""Hashes of input files."""

import hashlib
from pathlib import Path

from ..files.envi import envi_data_paths
from ..model.encoding import value_hash


def files_of(path: Path) -> list[Path]:
    """All that reading this input may open: a folder's files, or an ENVI header and its data."""
    if path.is_dir():
        return sorted(file for file in path.iterdir() if file.is_file())
    if path.suffix.lower() == ".hdr":
        return [path, *(file for file in envi_data_paths(path) if file.is_file())]
    return [path]


def file_hash(path: Path) -> str:
    digests = []
    for name in files_of(path):
        with name.open("rb") as file:
            digests.append((name.name, hashlib.file_digest(file, "sha256").hexdigest()))
    return digests[0][1] if len(digests) == 1 else value_hash(digests)
