"""Sweep files, and the self-contained jobs that they expand into."""

import copy
import itertools
import math
import secrets
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field

from ...engine.hashing import file_hash, files_of
from ...engine.record import software
from ...files.documents import Document, load_document
from ...files.profile import sensor_from
from ...files.shipped import locate
from ...files.text import file_size
from ...graph.graph import Graph, Node
from ...graph.node_code import NodeCode
from ...graph.pipeline import graph_from_plain, graph_of
from ...model.encoding import value_hash
from ...model.sensor import Sensor
from ...model.values import Metrics
from ...support import limits
from ...support.errors import IspError, suggest
from ...support.schema import Schema


class _Plot(Schema):
    x: str | None = None
    metrics: tuple[str, ...] = ()


class SweepFile(Schema):
    version: Annotated[int, Field(ge=1)]
    description: str = ""
    pipeline: str
    sensor: str | None = None
    inputs: dict[str, str] = Field(default_factory=dict)
    settings: dict[str, Any] = Field(default_factory=dict)
    grid: Annotated[dict[str, list[Any] | dict[str, dict[str, Any]]], Field(min_length=1)]
    plot: _Plot = Field(default_factory=_Plot)


@dataclass(frozen=True, eq=False)
class Job:
    """One case. It names no file but `inputs`, whose bytes travel with it to a worker."""

    labels: dict[str, str]
    pipeline: str
    plain_graph: dict[str, Any]
    sensor: Sensor | None
    inputs: dict[str, Path]
    outputs: list[str]
    key: str

    def graph(self) -> Graph:
        """Made where the job runs, from the stages installed there."""
        return graph_from_plain(self.plain_graph, self.pipeline, self.pipeline)

    def files(self) -> list[Path]:
        return [file for path in self.inputs.values() for file in files_of(path)]


def load_sweep(path: Path) -> tuple[SweepFile, list[Job]]:
    """Every case is checked before any is run."""
    document = load_document(path)
    stated = document.validate(SweepFile, 1)
    count = math.prod(len(values) for values in stated.grid.values())
    if not 0 < count <= limits.SWEEP_CASES:
        raise IspError(
            f"{document.where('grid')}: {count:,} cases. Give 1 to {limits.SWEEP_CASES:,}."
        )
    if stated.plot.x not in (None, *stated.grid):
        hint = suggest(str(stated.plot.x), stated.grid)
        raise IspError(f"{document.where('plot', 'x')}: this is no axis. {hint}")
    base = {"pipeline": stated.pipeline, "sensor": stated.sensor, **stated.settings}
    base |= {f"input.{name}": file for name, file in stated.inputs.items()}
    axes = [_choices(*axis) for axis in stated.grid.items()]
    maker = _JobMaker(path.parent)
    jobs = []
    for chosen in itertools.product(*axes):
        labels = dict(zip(stated.grid, (label for label, _ in chosen), strict=True))
        changes = base | {key: value for _, each in chosen for key, value in each.items()}
        try:
            jobs.append(maker.job(labels, changes))
        except IspError as error:
            raise IspError(f"{document.where('grid')}: in the case {labels}: {error}") from None
    return stated, jobs


def _choices(
    axis: str, values: list[Any] | dict[str, dict[str, Any]]
) -> list[tuple[str, dict[str, Any]]]:
    """Each label with its changes. A list sets every key in the axis's name to the same value."""
    if isinstance(values, dict):
        return list(values.items())
    keys = axis.replace(",", " ").split()
    return [(str(value).replace("'", ""), dict.fromkeys(keys, value)) for value in values]


class _JobMaker:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.known: dict[str, Any] = {}

    def _once(self, make: Any, *arguments: Any) -> Any:
        if (key := repr((make.__name__, arguments))) not in self.known:
            self.known[key] = make(*arguments)
        return self.known[key]

    def _code(self, node: Node) -> str:
        """Code that has no hash is never taken for that of an earlier sweep."""
        stages = (node.stage, *(item for item in node.settings.values() if callable(item)))
        if (key := repr(stages)) not in self.known:
            self.known[key] = NodeCode(node).hash or secrets.token_hex(8)
        return self.known[key]

    def _input(self, name: str) -> Path:
        """Without `..`, so that a worker's copy stays in its folder; a link keeps its name."""
        path = self.folder / name
        return path.resolve() if path.is_dir() else path.parent.resolve() / path.name

    def _pipeline(self, name: str) -> Document:
        return load_document(locate("pipeline", name, self.folder))

    def _sensor(self, name: str, fields: dict[str, Any]) -> tuple[Sensor, str]:
        path = locate("sensor", name, self.folder)
        document = load_document(path)
        content = copy.deepcopy(document.content)
        for key, value in fields.items():
            *parents, last = key.split(".")
            target = content
            for parent in parents:
                target = target.setdefault(parent, {}) if isinstance(target, dict) else None
            if not isinstance(target, dict):
                raise IspError(f"sensor.{key} is no key of a profile. Check its spelling.")
            target[last] = value
        sensor = sensor_from(Document(str(path), content), [path.parent, self.folder])
        return sensor, value_hash(sensor)

    def job(self, labels: dict[str, str], changes: dict[str, Any]) -> Job:
        def taken(prefix: str) -> dict[str, Any]:
            return {
                k.removeprefix(prefix): changes.pop(k) for k in [*changes] if k.startswith(prefix)
            }

        pipeline = self._once(self._pipeline, str(changes.pop("pipeline")))
        name = changes.pop("sensor")
        fields = taken("sensor.")
        inputs = {n: self._input(str(f)) for n, f in taken("input.").items()}
        if fields and name is None:
            raise IspError("sensor fields need a profile to change. Add `sensor:`.")
        sensor, sensor_hash = (
            (None, None) if name is None else self._once(self._sensor, str(name), fields)
        )
        graph = graph_of(pipeline, changes, pipeline.label, self.folder)
        outputs = [name for name, link in graph.outputs.items() if graph.type_of(link) is Metrics]
        steps, made = graph.plan([*inputs, *["sensor"] * bool(sensor)], None)
        if not (outputs := [name for name in outputs if name in made]):
            raise IspError(f"{pipeline.label} measures nothing. Use `evaluate`, or add a metric.")
        for path in inputs.values():
            path.is_dir() or file_size(path)
        hashes = {name: self._once(file_hash, path) for name, path in inputs.items()}
        nodes = [[node.name, node.plain(), self._code(node)] for node in steps]
        key = value_hash([nodes, sensor_hash, hashes, outputs, software()])
        return Job(labels, pipeline.label, graph.plain(), sensor, inputs, outputs, key)
