"""metrics.json and the self-contained report.html."""

import json
from dataclasses import asdict
from pathlib import Path
from typing import Any

import jinja2
import numpy as np
from matplotlib.figure import Figure

from ...files.atomic import write_bytes
from ...files.figures import png_bytes
from ...graph.graph import Link
from . import previews
from .experiment import Experiment
from .summary import Score, table_of

_PLOTTED = ("psnr_RGB", "psnr_Y", "psnr_I", "delta_e00", "ssim_G", "mtf50", "patch_snr", "seconds")
_MOST_PLOTS, _PER_ROW = 6, 7
_CELL = (164, 86)  # of the graph, in pixels
Summary = dict[str, list[Score | None]]


def write_report(folder: Path, experiment: Experiment, summary: Summary) -> list[Path]:
    labels = [variant.label for variant in experiment.variants]
    numbers = {
        "version": 1,
        "common": experiment.common,
        "variants": {variant.label: variant.changes for variant in experiment.variants},
        "lower_is_better": sorted(experiment.lower_is_better),
        "summary": {
            name: {
                label: score and asdict(score) for label, score in zip(labels, scores, strict=True)
            }
            for name, scores in summary.items()
        },
        "cases": {
            case.label: {label: o.metrics for label, o in zip(labels, outcomes, strict=True)}
            for case, outcomes in zip(experiment.cases, experiment.outcomes, strict=True)
        },
    }
    paths = [folder / "metrics.json", folder / "report.html"]
    write_bytes(paths[0], json.dumps(numbers, indent=2).encode())
    templates = jinja2.Environment(
        loader=jinja2.PackageLoader("isp.studies.comparison", "page"), autoescape=True
    )
    page = templates.get_template("report.html").render(
        experiment=experiment,
        summary=summary,
        plot=_plot(experiment, summary),
        graphs=[_graph(experiment, index) for index in range(len(labels))],
        cases=[
            {
                "label": case.label,
                "pictures": [
                    {"label": label, "source": source}
                    for label, source in zip(
                        [*labels, "Truth"], [*(o.picture for o in outcomes), truth], strict=True
                    )
                    if source
                ],
                "previews": [outcome.previews for outcome in outcomes],
            }
            for case, outcomes, truth in zip(
                experiment.cases, experiment.outcomes, experiment.truth_pictures, strict=True
            )
            if outcomes[0].picture
        ],
    )
    write_bytes(paths[1], page.encode(errors="replace"))
    return paths


def _graph(experiment: Experiment, index: int) -> dict[str, Any]:
    """The variant's nodes in running order, each the same as, changed from or after a change."""
    records = [outcome.record["nodes"] for outcome in experiment.outcomes[0]]
    others = records[1:] if index == 0 else records[:1]
    nodes: dict[str, dict[str, Any]] = {}
    for place, (name, node) in enumerate(records[index].items()):
        twins = [other.get(name, {}) for other in others]
        changed = any(twin.get(key) != node[key] for twin in twins for key in ("stage", "settings"))
        sources = [Link.parse(text, "", nodes).source for text in node["inputs"].values()]
        state = "shared" if all(twin.get("key") == node["key"] for twin in twins) else "downstream"
        # A node that differs although nothing before it does was given another sensor.
        if state != "shared" and all(nodes[s]["state"] == "shared" for s in sources if s in nodes):
            changed = True
        row, column = divmod(place, _PER_ROW)
        nodes[name] = {
            **node,
            "x": 8 + _CELL[0] * (_PER_ROW - 1 - column if row % 2 else column),
            "y": 22 + _CELL[1] * row,
            "state": "changed" if changed else state,
            "sources": [nodes[source] for source in sources if source in nodes],
        }
    return {
        "nodes": nodes,
        "width": _CELL[0] * _PER_ROW,
        "height": _CELL[1] * -(-len(nodes) // _PER_ROW) + 4,
    }


def _plot(experiment: Experiment, summary: Summary) -> str:
    names = sorted(summary, key=lambda n: _PLOTTED.index(n) if n in _PLOTTED else len(_PLOTTED))
    names = [name for name in names if summary[name][0]][:_MOST_PLOTS]
    labels = [variant.label for variant in experiment.variants]
    figure = Figure(figsize=(11.5, 2.6 * -(-len(names) // 3)), layout="constrained")
    for place, name in enumerate(names, 1):
        axes, table = figure.add_subplot(-(-len(names) // 3), 3, place), table_of(experiment, name)
        axes.plot(table, "o-", color="#9aa5b1", linewidth=0.8, markersize=3)
        means = [score.mean if score else np.nan for score in summary[name]]
        axes.plot(means, "o-", color="#1f5fbf", linewidth=2)
        better = "lower" if name in experiment.lower_is_better else "higher"
        axes.set_title(f"{name} ({better} is better)", size=10, parse_math=False)
        axes.set_xticks(range(len(labels)), labels, parse_math=False)
        axes.set_xlim(-0.4, len(labels) - 0.6)
        axes.spines[["top", "right"]].set_visible(False)
    return previews.data_url(png_bytes(figure, 150), "png")
