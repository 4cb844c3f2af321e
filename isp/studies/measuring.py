"""The numbers that a study takes from a run."""

from collections import Counter
from collections.abc import Iterable, Mapping
from typing import Any

from ..graph.graph import Graph
from ..model.metrics import Metrics, Scale

_FIELDS = ("values", "scales", "notes", "curves")
SECONDS = Scale("s", "warm, without simulating or measuring", "lower")


def joined(outputs: Mapping[str, Any]) -> Metrics:
    """All of a run's measurements. A name that two outputs share becomes OUTPUT.NAME."""
    parts = {output: value for output, value in outputs.items() if isinstance(value, Metrics)}
    uses = Counter(name for part in parts.values() for name in part.values)

    def named(field: str) -> dict[str, Any]:
        return {
            f"{output}.{name}" if uses[name] > 1 else name: item
            for output, part in parts.items()
            for name, item in getattr(part, field).items()
        }

    fields: dict[str, Any] = {field: named(field) for field in _FIELDS}
    return Metrics(**fields)


def overlaid(*layers: Metrics) -> Metrics:
    """Later ones replace earlier ones' numbers of the same name."""
    fields: dict[str, Any] = {
        field: {name: item for layer in layers for name, item in getattr(layer, field).items()}
        for field in _FIELDS
    }
    return Metrics(**fields)


def timing(graph: Graph, seconds: Mapping[str, float]) -> Metrics:
    """The time of the nodes that a camera would run too, from that of every node that ran.

    A node simulates if its stage is among those that make the pipeline's `truth`.
    """
    truth = _upstream(graph, [link.source for n, link in graph.outputs.items() if n == "truth"])
    simulating = {graph.nodes[name].stage for name in truth}
    measuring = {n for n, node in graph.nodes.items() if Metrics in node.stage.outputs.values()}
    pictures = [
        link.source for link in graph.outputs.values() if graph.type_of(link) is not Metrics
    ]
    counted = _upstream(graph, pictures) if pictures else set(seconds) - measuring
    total = sum(
        took
        for name, took in seconds.items()
        if name in counted and graph.nodes[name].stage not in simulating
    )
    return Metrics({"seconds": total}, scales={"seconds": SECONDS})


def _upstream(graph: Graph, names: Iterable[str]) -> set[str]:
    found, waiting = set(), list(names)
    while waiting:
        if (name := waiting.pop()) in graph.nodes and name not in found:
            found.add(name)
            waiting += (link.source for link in graph.nodes[name].links.values())
    return found
