"""Hashes of files, values and stages' code."""

import ast
import functools
import hashlib
import importlib.util
import json
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ..files.cubes import envi_data_paths
from ..graph.stages import Stage
from ..model.encoding import encode


def value_hash(value: Any) -> str:
    return hashlib.sha256(json.dumps(encode(value, _array_hash), default=repr).encode()).hexdigest()


def _array_hash(array: np.ndarray) -> list[Any]:
    content = b"" if array.dtype.hasobject else np.ascontiguousarray(array).ravel().view("u1").data
    return [array.dtype.str, array.shape, hashlib.sha256(content).hexdigest()]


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


def code_hash(stage: Stage) -> str | None:
    """Of the stage's file and all that it imports from its own package or folder, or from `isp`.

    None if the stage is not at the top of a file, and so may depend on anything.
    """
    module = sys.modules.get(stage.function.__module__)
    file = getattr(module, "__file__", None)
    if not file or not Path(file).is_file() or vars(module).get(stage.name) is not stage:
        return None
    seen: dict[str, str] = {}
    waiting = [(stage.function.__module__, Path(file))]
    while waiting:
        name, path = waiting.pop()
        if name not in seen:
            seen[name], imports = _source(name, path, path.stat().st_mtime_ns)
            waiting += imports
    return value_hash(sorted(seen.values()))


@functools.cache
def _source(name: str, path: Path, _modified: int) -> tuple[str, list[tuple[str, Path]]]:
    text = path.read_bytes()
    package = name if path.stem == "__init__" else name.rpartition(".")[0]
    imports = []
    for other in _imported(ast.parse(text), package):
        file = Path(getattr(sys.modules.get(other), "__file__", None) or "")
        is_near = other.partition(".")[0] in ("isp", name.partition(".")[0])
        if file.suffix == ".py" and (is_near or file.parent == path.parent):
            imports.append((other, file))
    return hashlib.sha256(text).hexdigest(), imports


def _imported(tree: ast.Module, package: str) -> Iterator[str]:
    """Only imports at the top level count, since only they are sure to have happened."""
    for node in tree.body:
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            base = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            yield from (base, *(f"{base}.{alias.name}" for alias in node.names))
