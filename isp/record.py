"""The record of a run, which is saved as run.json."""

from collections.abc import Iterable, Mapping
from importlib.metadata import version
from pathlib import Path
from typing import Any

from pydantic_core import to_jsonable_python

from .graph import Link, Node
from .sensor import Sensor
from .values import Source

VERSION = 1
_SHOWN_PARTS = ("cfa", "raw", "noise", "crosstalk", "white_balance", "colour_matrix")


class Recorder:
    def __init__(self, pipeline: str, given: Mapping[str, Any], outputs: Mapping[str, Link]):
        self.record: dict[str, Any] = {
            "version": VERSION,
            "software": {name: version(name) for name in ("rgbir-isp", "numpy", "numba", "scipy")},
            "pipeline": pipeline,
            "inputs": {
                name: {"file": str(item.content) if isinstance(item.content, Path) else None}
                for name, item in given.items()
                if isinstance(item, Source)
            },
            "sensor": None,
            "nodes": {},
            "outputs": {name: {"from": str(link)} for name, link in outputs.items()},
        }

    def add(self, node: Node, seconds: float, made: Iterable[Any]) -> None:
        self.record["nodes"][node.name] = {
            "stage": node.stage.name,
            "inputs": {port: str(link) for port, link in node.links.items()},
            "settings": to_jsonable_python(node.settings, fallback=repr),
            "seconds": seconds,
        }
        for value in made:
            sensor, first = getattr(value, "sensor", None), self.record["sensor"]
            if sensor and (first is None or first["name"] == sensor.name):
                self.record["sensor"] = _describe(sensor)


def _describe(sensor: Sensor) -> dict[str, Any]:
    """The profile as the stages completed it, and where each part came from."""
    parts = {part: getattr(sensor, part) for part in _SHOWN_PARTS}
    return to_jsonable_python({"name": sensor.name, **parts, "origins": sensor.part_origins()})
