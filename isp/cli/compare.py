"""`isp compare`."""

import itertools
from pathlib import Path
from typing import Annotated, Any

import typer

from ..engine.batch import frames_in
from ..graph.pipeline import folder_inputs
from ..support.errors import IspError
from .bar import progress_bar
from .options import (
    Changes,
    Inputs,
    Out,
    Pipeline,
    Plugins,
    SensorName,
    load_plugins,
    pairs,
    parse_changes,
    parse_inputs,
)

_Side = Annotated[
    list[str] | None,
    typer.Option(metavar="KEY=VALUE", help="NODE.KEY, pipeline or sensor, for this variant."),
]


def compare(
    pipeline: Pipeline,
    out: Out,
    inputs: Inputs = None,
    sensor: SensorName = None,
    a: _Side = None,
    b: _Side = None,
    variant: Annotated[
        list[str] | None, typer.Option(metavar="LABEL:KEY=VALUE", help="For a further variant.")
    ] = None,
    changes: Changes = None,
    over: Annotated[
        list[str] | None,
        typer.Option(metavar="NODE.KEY=V1,V2", help="Repeat for each value, such as seeds."),
    ] = None,
    truth: Annotated[
        Path | None, typer.Option(help="The ground truth, or a folder of them.")
    ] = None,
    output: Annotated[str | None, typer.Option(help="The output to measure.")] = None,
    metrics: Annotated[str, typer.Option(help="The pipeline that measures it.")] = "metrics",
    plugins: Plugins = None,
) -> None:
    """Compare variants of a pipeline: print a table, and write metrics.json and report.html."""
    from ..studies.comparison.experiment import Case, Experiment, Variant
    from ..studies.comparison.report import write_report
    from ..studies.comparison.summary import summarise

    load_plugins(plugins)
    words = {"A": a or [], "B": b or []} if a or b else {}
    for item in variant or ():
        label, _, change = item.partition(":")
        words.setdefault(label, []).extend([change] if change else [])
    if len(words) < 2:
        raise IspError(
            "Name two variants, as in --a restore.stage=restore_joint --b restore.stage=restore."
        )
    variants = [Variant(label, parse_changes(each)) for label, each in words.items()]
    axes = [
        [(key, value) for value in values.split(",")]
        for key, values in pairs("--over", "NODE.KEY=V1,V2", over)
    ]
    files = parse_inputs(inputs)
    frames = frames_in({**files, **({"": truth} if truth else {})}, folder_inputs(pipeline))
    cases = []
    for (name, paths), settings in itertools.product(frames.items(), itertools.product(*axes)):
        label = ", ".join(filter(None, [name, *(f"{key}={value}" for key, value in settings)]))
        label = label or next((path.name for path in files.values()), pipeline)
        cases.append(Case(label, {n: paths[n] for n in files}, dict(settings), paths.get("")))
    common: dict[str, Any] = {"pipeline": pipeline, **({"sensor": sensor} if sensor else {})}
    experiment = Experiment(variants, cases, common | parse_changes(changes), output, metrics)
    with progress_bar() as progress:
        experiment.run(progress)
    summary = summarise(experiment)
    rows = [["", *words]]
    for name, scores in summary.items():
        rows.append(
            [
                name,
                *(
                    f"{s.mean:<10.4g}{s.change():<20} {s.verdict}".strip() if s else "-"
                    for s in scores
                ),
            ]
        )
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print(
            "   ".join(cell.ljust(width) for cell, width in zip(row, widths, strict=True)).rstrip()
        )
    print(*write_report(out, experiment, summary), sep="\n")
