"""A dataset's manifest.json, format version 1, and reading the shards that it lists."""

import hashlib
import io
import json
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, Field

from isp import IspError
from isp.files.text import read_text
from isp.support import limits

from .ranges import Range
from .recipe import Split
from .shards import Shard

MANIFEST_NAME = "manifest.json"
VERSION = 1


class Settings(BaseModel):
    """`Recipe.describe`, each split's `photographs` by name and SHA-256, and our `release`."""

    sensor: dict[str, str]
    cfa: tuple[str, ...]
    bands: tuple[str, ...]
    light: Range
    flash: Range
    gain: Range
    defocus: Range
    any_sensor: bool
    smooth_chroma: float
    seed: int
    size: int
    modelled: float
    validation: float
    photographs: dict[Split, list[tuple[str, str]]]
    release: str


class ShardEntry(BaseModel):
    """A finished shard. `file` is relative to the manifest."""

    file: Annotated[str, Field(pattern=r"^(training|validation)/\d+\.npz$")]
    split: Split
    patches: Annotated[int, Field(gt=0)]
    sha256: str


class Manifest(BaseModel):
    """`count` is the number of patches that were asked for. `shards` have those that are made."""

    version: int = VERSION
    settings: Settings
    count: int
    shards: list[ShardEntry]


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST_NAME
    if not path.is_file():
        raise IspError(f"{folder}: has no {MANIFEST_NAME}. Give a folder that `isp dataset` wrote.")
    text = read_text(path, limits.TEXT_BYTES)
    try:
        if (content := json.loads(text))["version"] <= VERSION:
            return Manifest.model_validate(content)
    except (ValueError, KeyError, TypeError, RecursionError):
        raise IspError(
            f"{path}: not the manifest of a dataset, or a damaged one. Use another folder."
        ) from None
    raise IspError(f"{path}: a newer release wrote this. Upgrade rgbir-isp.")


def read_shard(folder: Path, entry: ShardEntry) -> Shard:
    """A shard's arrays. Raises unless its file is as the manifest says."""
    path = folder / entry.file
    content = path.read_bytes() if path.is_file() else b""
    if hashlib.sha256(content).hexdigest() != entry.sha256:
        raise IspError(
            f"{path}: this shard is missing or has changed. Delete it, and run the same "
            "`isp dataset` again."
        )
    with np.load(io.BytesIO(content)) as arrays:
        return dict(arrays)


def describe_difference(old: Mapping[str, Any], new: Mapping[str, Any]) -> str | None:
    """The first setting that differs, as the end of a sentence; or None if none does."""
    for name in {**new, **old}:
        if (was := old.get(name)) != (now := new.get(name)):
            if isinstance(was, dict) or isinstance(now, dict):
                return f"`{name}` has changed"
            return f"`{name}` was {json.dumps(was)} and is now {json.dumps(now)}"
    return None
