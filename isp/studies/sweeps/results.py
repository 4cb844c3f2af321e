"""A sweep's finished cases, its tidy CSV and its plots."""

import contextlib
import csv
import io
import json
import re
from collections import defaultdict
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from ...files.atomic import write_bytes
from ...files.figures import png_bytes
from ...support.errors import warn
from .grid import Job, SweepFile
from .work import Outcome

_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?")


def keep(folder: Path, job: Job, outcome: Outcome) -> None:
    write_bytes(folder / "cases" / f"{job.key}.json", json.dumps(outcome).encode())


def kept(folder: Path, job: Job) -> Outcome | None:
    """An earlier success of this very case."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError):
        return {
            "metrics": dict(
                json.loads((folder / "cases" / f"{job.key}.json").read_bytes())["metrics"]
            )
        }
    return None


def write_table(path: Path, done: list[tuple[Job, Outcome]]) -> None:
    """A row per case and metric."""
    text = io.StringIO()
    table = csv.writer(text)
    table.writerow(map(_inert, [*done[0][0].labels, "metric", "value", "error"]))
    for job, outcome in done:
        for name, value in outcome.get("metrics", {"": ""}).items():
            table.writerow(
                map(_inert, [*job.labels.values(), name, str(value), outcome.get("error", "")])
            )
    write_bytes(path, text.getvalue().encode(errors="replace"))


def _inert(cell: str) -> str:
    """A spreadsheet would run text that starts like a formula."""
    return f"'{cell}" if cell[:1] in tuple("=+-@\t\r") and not _NUMBER.fullmatch(cell) else cell


def write_plots(folder: Path, sweep: SweepFile, done: list[tuple[Job, Outcome]]) -> list[Path]:
    """Each metric along one axis, with a line for each choice of the others; seeds are averaged."""
    axes = [axis for axis in sweep.grid if not axis.endswith("seed")] or list(sweep.grid)
    x = sweep.plot.x or max(axes, key=lambda axis: len(sweep.grid[axis]))
    ticks = list(dict.fromkeys(job.labels[x] for job, _ in done))
    lines: dict[str, dict[str, dict[str, list[float]]]] = defaultdict(lambda: defaultdict(dict))
    for job, outcome in done:
        line = ", ".join(job.labels[axis] for axis in axes if axis != x)
        for name, value in outcome.get("metrics", {}).items():
            lines[name][line].setdefault(job.labels[x], []).append(value)
    paths = []
    for name in sweep.plot.metrics or list(lines):
        if name not in lines:
            warn(f"no case measured '{name}', so it has no plot.")
            continue
        paths.append(folder / f"{re.sub(r'[^A-Za-z0-9_-]', '_', name)}.png")
        write_bytes(paths[-1], _plot(name, x, ticks, lines[name]))
    return paths


def _plot(name: str, x: str, ticks: list[str], lines: dict[str, dict[str, list[float]]]) -> bytes:
    figure = Figure(figsize=(7.5, 4.6), layout="constrained")
    axes = figure.subplots()
    is_numeric = all(map(_NUMBER.fullmatch, ticks))
    places = {tick: float(tick) if is_numeric else n for n, tick in enumerate(ticks)}
    if 0 < 30 * min(places.values()) <= max(places.values()):
        axes.set_xscale("log")
    drawn = []
    for points in lines.values():
        ordered = sorted(points, key=places.__getitem__)
        along = [places[tick] for tick in ordered]
        mean, low, high = ([f(points[tick]) for tick in ordered] for f in (np.mean, np.min, np.max))
        drawn += axes.plot(along, mean, "o-")
        axes.fill_between(along, low, high, color=drawn[-1].get_color(), alpha=0.15)
    axes.set_xticks(list(places.values()), ticks, parse_math=False)
    axes.set_xlabel(x, parse_math=False)
    axes.set_ylabel(name, parse_math=False)
    axes.grid(alpha=0.3)
    if len(lines) > 1:
        for text in axes.legend(drawn, list(lines)).get_texts():
            text.set_parse_math(False)
    return png_bytes(figure, 120)
