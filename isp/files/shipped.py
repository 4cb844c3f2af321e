"""Find a profile or pipeline by its shipped name, or as a file."""

import os
from importlib.resources import files
from pathlib import Path
from typing import Literal

from ..support.errors import IspError, suggest

Kind = Literal["sensor", "pipeline"]


def shipped(kind: Kind) -> dict[str, Path]:
    folder = Path(str(files(f"isp.{kind}s")))
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def locate(kind: Kind, name: str | Path, folder: Path | None = None) -> Path:
    """A shipped name comes first; a path is relative to `folder`."""
    known = shipped(kind)
    if isinstance(name, str) and name in known:
        return known[name]
    path = name if folder is None else folder / name
    if os.path.isfile(path):  # noqa: PTH113 (Path raises on a name that is too long)
        return Path(path)
    raise IspError(f"{path}: no such file, and no shipped {kind}. {suggest(str(name), known)}")
