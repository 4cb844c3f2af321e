"""Run a pipeline: only the nodes that are needed, and no value kept past its last use."""

import time
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from .errors import IspError
from .files.text import file_size
from .graph import SENSOR, Graph, Link, Node
from .pipeline import load_graph
from .profile import load_sensor
from .progress import listening
from .record import Recorder
from .sensor import Sensor
from .values import Scene, Source, Value

Progress = Callable[[str, float], None]


@dataclass(frozen=True, eq=False)
class Result(Mapping[str, Any]):
    """A run's outputs by name. `record` is what run.json holds."""

    _outputs: dict[str, Value]
    record: dict[str, Any]

    def __getitem__(self, name: str) -> Any:
        return self._outputs[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._outputs)

    def __len__(self) -> int:
        return len(self._outputs)

    def save(
        self, folder: str | Path, *, format: str | Mapping[str, Sequence[str]] | None = None
    ) -> list[Path]:
        """Write each output and run.json into `folder`, as `isp run` does; return the files.

        A mapping as `format` names the outputs to write, each with its formats.
        """
        from .files.results import write_results  # image codecs are slow to import

        return write_results(Path(folder), self._outputs, self.record, format)


def run(
    pipeline: str | Path,
    inputs: Mapping[str, str | Path | np.ndarray | Value | Scene] | None = None,
    *,
    sensor: str | Path | Mapping[str, Any] | Sensor | None = None,
    settings: Mapping[str, Any] | None = None,
    only: str | Collection[str] | None = None,
    progress: Progress | None = None,
) -> Result:
    """Run a shipped pipeline or a YAML file on files, arrays or values.

    `settings` maps "NODE.KEY" to a value; the key "stage" takes a stage or its name. `only` names
    the outputs wanted. `progress` is called with the running node and the fraction of the run done.
    """
    graph = load_graph(pipeline, settings or {})
    given: dict[str, Any] = {name: _source(name, item) for name, item in (inputs or {}).items()}
    if SENSOR in given:
        raise IspError("The sensor is no input. Give it with --sensor, or as sensor= in Python.")
    if sensor is not None:
        given[SENSOR] = sensor if isinstance(sensor, Sensor) else load_sensor(sensor)
    steps, outputs = graph.plan(given, [only] if isinstance(only, str) else only)
    for source in given.values():
        content = getattr(source, "content", None)
        if isinstance(content, Path) and not content.is_dir():
            file_size(content)
    recorder = Recorder(graph.label, given, outputs)
    values = _execute(graph, steps, outputs, given, recorder, progress or (lambda *_: None))
    return Result(values, recorder.record)


def _source(name: str, item: Any) -> Source:
    if isinstance(item, str | Path):
        return Source(Path(item), name)
    return Source(item if isinstance(item, Value | Scene) else np.asarray(item), name)


def _execute(
    graph: Graph,
    steps: list[Node],
    outputs: dict[str, Link],
    given: dict[str, Any],
    recorder: Recorder,
    progress: Progress,
) -> dict[str, Value]:
    links = [*(link for node in steps for link in node.links.values()), *outputs.values()]
    uses = Counter(map(graph.key, links))
    values = {(name, ""): value for name, value in given.items()}

    def take(link: Link) -> Any:
        key = graph.key(link)
        uses[key] -= 1
        return values.get(key) if uses[key] else values.pop(key, None)

    def step(index: int, node: Node) -> None:
        progress(node.name, index / len(steps))
        start = time.perf_counter()
        ports = [take(node.links[p]) if p in node.links else None for p in node.stage.ports]
        with listening(lambda done: progress(node.name, (index + done) / len(steps))):
            made = _call(node, ports)
        recorder.add(node, time.perf_counter() - start, made.values())
        values.update({(node.name, o): value for o, value in made.items() if uses[node.name, o]})

    for index, node in enumerate(steps):
        step(index, node)
    return {name: take(link) for name, link in outputs.items()}


def _call(node: Node, ports: list[Any]) -> dict[str, Any]:
    stage = node.stage
    try:
        returned = stage.function(*ports, **node.settings)
    except Exception as error:
        error.add_note(f"in the node '{node.name}' (stage {stage.name})")
        raise
    made = returned if isinstance(returned, tuple) else (returned,)
    kinds = list(stage.outputs.values())
    if len(made) != len(kinds) or not all(map(isinstance, made, kinds)):
        raise IspError(
            f"{node.where}: the stage {stage.name} declares "
            f"{', '.join(kind.__name__ for kind in kinds)} but returned "
            f"{', '.join(type(value).__name__ for value in made)}. Correct the stage."
        )
    return dict(zip(stage.outputs, made, strict=True))
