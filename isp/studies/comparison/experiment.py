"""Run variants of a pipeline on the same cases, and measure each."""

from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from ...engine.cache import Entry
from ...engine.executor import Progress, execute
from ...engine.runner import gather, run
from ...graph.graph import Graph
from ...graph.pipeline import load_graph
from ...graph.registry import get_stage
from ...model.values import Image, Metrics, Mosaic, Source
from ...support.errors import IspError
from . import previews

_PICTURED_CASES = 6


@dataclass(frozen=True)
class Variant:
    """`changes` are NODE.KEY settings, and may hold "pipeline" and "sensor"."""

    label: str
    changes: dict[str, Any]


@dataclass(frozen=True)
class Case:
    label: str
    inputs: dict[str, Path]
    settings: dict[str, Any]
    truth: Path | None


@dataclass
class Outcome:
    """One variant on one case. `previews` are by node, and `picture` is the result at full size."""

    metrics: dict[str, float]
    record: dict[str, Any]
    picture: str = ""
    previews: dict[str, str] = field(default_factory=dict)


@dataclass
class Experiment:
    variants: list[Variant]
    cases: list[Case]
    common: dict[str, Any]
    output: str | None
    metrics: str
    outcomes: list[list[Outcome]] = field(default_factory=list)  # [case][variant]
    truth_pictures: list[str] = field(default_factory=list)
    lower_is_better: set[str] = field(default_factory=lambda: {"seconds"})

    def run(self, progress: Progress) -> None:
        plans = [[self._plan(variant, case) for variant in self.variants] for case in self.cases]
        load_graph(self.metrics, {})
        for index, (case, runs) in enumerate(zip(self.cases, plans, strict=True)):

            def report(node: str, done: float, index: int = index) -> None:
                progress(node, (index + done) / len(self.cases))

            self.outcomes.append(self._run_case(case, runs, index < _PICTURED_CASES, report))

    def _plan(self, variant: Variant, case: Case) -> tuple[Graph, dict[str, Any], list[str]]:
        changes = {**self.common, **case.settings, **variant.changes}
        pipeline, sensor = changes.pop("pipeline"), changes.pop("sensor", None)
        graph = load_graph(pipeline, changes)
        # Another pipeline may not take every input.
        inputs = {
            n: f
            for n, f in case.inputs.items()
            if n in graph.inputs or "pipeline" not in variant.changes
        }
        has_linear_truth = "truth" in graph.outputs or (
            case.truth and case.truth.suffix in (".npy", ".exr")
        )
        shown = next(iter(graph.outputs))
        measured = self.output or (
            "bands" if has_linear_truth and "bands" in graph.outputs else shown
        )
        names = [measured, shown, *{"truth"} & set(graph.outputs)]
        graph.plan(given := gather(inputs, sensor), names)
        return graph, given, names

    def _run_case(
        self,
        case: Case,
        runs: list[tuple[Graph, dict[str, Any], list[str]]],
        pictured: bool,
        progress: Progress,
    ) -> list[Outcome]:
        store: dict[str, Entry] = {}  # so that nodes that the variants share are computed once
        outcomes, results = [], []
        for index, (graph, given, names) in enumerate(runs):

            def report(node: str, done: float, index: int = index) -> None:
                progress(node, (index + done) / len(runs))

            made, record = execute(graph, given, names, store, report)
            results.append(result := _as_image(made[names[0]], names[0]))
            truth = made.get("truth") if case.truth is None else _read_truth(case.truth, result)
            entries = {name: store[node["key"]] for name, node in record["nodes"].items()}
            outcome = Outcome(self._measure(result, truth), record)
            outcome.metrics["seconds"] = sum(entry.seconds for entry in entries.values())
            if index and result.values.shape == results[0].values.shape:
                outcome.metrics["rms_from_first"] = float(
                    np.sqrt(np.mean((result.values - results[0].values) ** 2))
                )
            for name, entry in entries.items():
                record["nodes"][name]["seconds"] = entry.seconds
                if pictured:
                    outcome.previews[name] = previews.thumbnail(next(iter(entry.values.values())))
            outcome.picture = previews.full_size(made[names[1]]) if pictured else ""
            outcomes.append(outcome)
        fits = pictured and truth is not None and names[0] == names[1]
        self.truth_pictures.append(previews.full_size(truth) if fits else "")
        return outcomes

    def _measure(self, image: Image, truth: Image | None) -> dict[str, float]:
        scores: dict[str, float] = {}
        for value in run(
            self.metrics, {"image": image} | ({"truth": truth} if truth else {})
        ).values():
            if isinstance(value, Metrics):
                scores |= value.values
                self.lower_is_better |= set(value.values) if value.lower_is_better else set()
        return scores


def _as_image(value: Any, name: str) -> Image:
    if not isinstance(value, Image | Mosaic):
        raise IspError(f"The output '{name}' is no single picture. Choose another with --output.")
    return value if isinstance(value, Image) else Image(value.values)


def _read_truth(path: Path, like: Image) -> Image:
    truth = get_stage("read_image")(Source(path, "truth"), floats=like.encoding)
    return replace(truth, sensor=like.sensor and replace(like.sensor, white_balance=None))
