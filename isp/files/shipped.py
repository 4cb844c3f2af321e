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


def locate(kind: Kind, name: str | Path) -> Path:
    known = shipped(kind)
    if isinstance(name, str) and name in known:
        return known[name]
    if os.path.isfile(name):  # noqa: PTH113 (Path raises on a name that is too long)
        return Path(name)
    raise IspError(f"{name}: no such file, and no shipped {kind}. {suggest(str(name), known)}")
