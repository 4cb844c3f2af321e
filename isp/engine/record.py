"""The record of a run, which is saved as run.json and holds all that a replay needs."""

import base64
import functools
import json
import platform
import re
from collections.abc import Mapping
from datetime import UTC, datetime
from importlib.metadata import distribution
from pathlib import Path
from typing import Any

import numpy as np
from pydantic_core import to_jsonable_python

from ..files.text import is_pipe
from ..graph.graph import SENSOR, Link, Node
from ..model.encoding import decode, encode, value_hash
from ..model.sensor import Sensor
from ..model.sequences import is_arriving
from ..model.values import Source
from .cache import Entry
from .hashing import ResultHasher, file_hash, setting_files

VERSION = 1
_SHOWN_PARTS = ("cfa", "raw", "noise", "crosstalk", "white_balance", "colour_matrix")
_LIBRARIES = (
    "rgbir-isp", "numpy", "numba", "scipy", "rawpy", "colour-science", "pillow", "scikit-image",
    "tifffile", "imagecodecs", "OpenEXR",
)  # fmt: skip


@functools.cache
def software() -> dict[str, str]:
    system = {"python": platform.python_version(), "machine": platform.machine()}
    return {name: _version(name) for name in _LIBRARIES} | system


def _version(library: str) -> str:
    """From the head of its metadata: parsing all of that, licences included, is slow."""
    installed = distribution(library)
    found = re.search(r"^Version: (\S+)$", installed.read_text("METADATA") or "", re.MULTILINE)
    return found[1] if found else installed.version


class Recorder:
    def __init__(
        self,
        pipeline: str,
        given: Mapping[str, Any],
        steps: list[Node],
        outputs: Mapping[str, Link],
        codes: Mapping[str, str | None],
        hash_later: bool = False,
        is_replayable: bool = True,
    ) -> None:
        """A record that need not be replayable holds no hashes and no profile, and is quicker."""
        self._sensor_depth, self._outputs, self.is_replayable = 0, outputs, is_replayable
        hash_later = hash_later or not is_replayable
        self.hasher = ResultHasher()
        present = {*given, *(node.name for node in steps)}
        self.record: dict[str, Any] = {
            "version": VERSION,
            "started": datetime.now(UTC).isoformat(timespec="seconds"),
            "software": software(),
            "pipeline": pipeline,
            "inputs": {
                name: _input(item, hash_later) for name, item in given.items() if name != SENSOR
            },
            "nodes": {
                node.name: {
                    **node.plain(),
                    "inputs": {p: str(k) for p, k in node.links.items() if k.source in present},
                    **({"files": setting_files(node, is_replayable)} if node.files() else {}),
                    "code": codes.get(node.name),
                    "seconds": 0.0,
                    "cached": True,
                }
                for node in steps
            },
            "outputs": {name: {"from": str(link)} for name, link in outputs.items()},
            "used": {},
            "sensor": None,
            "profile": encode(given.get(SENSOR), _as_text) if is_replayable else None,
        }

    def add(self, node: Node, entry: Entry, is_stored: bool, is_per_frame: bool = False) -> None:
        """Of a node that ran for each frame, `entry` is the last, with all seconds and warnings."""
        hashes: dict[str, str | None] = dict.fromkeys(entry.values)
        if self.is_replayable and not is_per_frame:
            self.hasher.fill(hashes, entry.values)
        self.record["nodes"][node.name] |= {
            "seconds": 0.0 if is_stored else entry.seconds,
            "cached": is_stored,
            "sha256": hashes,
            "warnings": list(entry.warnings),
        }
        used = json.loads(entry.used)
        for name, stated in self.record["nodes"].items():
            if stated["key"] in used:
                self.record["used"][name] = used[stated["key"]]
        first, sensor = self.record["sensor"], json.loads(entry.sensor)
        is_same = sensor and (first is None or first["name"] == sensor["name"])
        if is_same and entry.sensor_depth >= self._sensor_depth:
            self.record["sensor"], self._sensor_depth = sensor, entry.sensor_depth

    def finish(self) -> dict[str, Any]:
        for name, link in self._outputs.items():
            hashes = self.record["nodes"][link.source].get("sha256") or {link.output: None}
            self.record["outputs"][name]["sha256"] = hashes[link.output or next(iter(hashes))]
        return self.record


def recorded_profile(record: Mapping[str, Any]) -> Sensor | None:
    """The profile as the run was given it."""
    return decode(
        record["profile"], lambda a: np.frombuffer(base64.b64decode(a[2]), a[0]).reshape(a[1])
    )


def _as_text(array: np.ndarray) -> list[Any]:
    return [array.dtype.str, array.shape, base64.b64encode(array.tobytes()).decode()]


def _input(source: Source, hash_later: bool) -> dict[str, Any]:
    if isinstance(path := source.content, Path) and not is_pipe(path):
        content = None if hash_later else file_hash(path)
        return {"file": str(path.absolute()), "name": path.name, "sha256": content}
    is_unknown = isinstance(path, Path) or is_arriving(path) or hash_later
    return {"file": None, "name": None, "sha256": None if is_unknown else value_hash(path)}


def describe(sensor: Sensor) -> str:
    """The profile as the stages completed it, and where each part came from."""
    parts = {part: getattr(sensor, part) for part in _SHOWN_PARTS}
    parts["crosstalk"] = sensor.crosstalk or sensor.derived_crosstalk
    parts["mismatch"] = sensor.mismatch
    described = {"name": sensor.name, **parts, "origins": sensor.part_origins()}
    return json.dumps(to_jsonable_python(described))
