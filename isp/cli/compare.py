"""`isp compare`."""

from pathlib import Path
from typing import Annotated, Any

import typer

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
    parse_changes,
    parse_inputs,
    parse_over,
)

_Side = Annotated[
    list[str] | None,
    typer.Option(
        metavar="KEY=VALUE",
        help="For this variant: NODE.KEY, pipeline, sensor, sensor.PATH, input.NAME, or "
        "result=FILE_OR_FOLDER for another program's output.",
    ),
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
        typer.Option(metavar="KEY=V1,V2", help="Repeat for each value, such as seeds or scenes."),
    ] = None,
    truth: Annotated[
        Path | None, typer.Option(help="The ground truth, or a folder of them.")
    ] = None,
    output: Annotated[str | None, typer.Option(help="The output to measure.")] = None,
    metrics: Annotated[str, typer.Option(help="The pipeline that measures it.")] = "metrics",
    plugins: Plugins = None,
) -> None:
    """Compare variants of a pipeline: print a table, and write metrics.json and report.html."""
    from ..studies.comparison.cases import Variant, make_cases
    from ..studies.comparison.experiment import Experiment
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
    if out.exists() and not out.is_dir():
        raise IspError(f"{out}: this is a file. Give --out a folder.")
    variants = [Variant(label, parse_changes(each)) for label, each in words.items()]
    common: dict[str, Any] = {"pipeline": pipeline, **({"sensor": sensor} if sensor else {})}
    common |= parse_changes(changes)
    cases = make_cases(variants, common, parse_inputs(inputs), parse_over(over), truth, output)
    experiment = Experiment(variants, cases, common, output, metrics)
    with progress_bar() as progress:
        experiment.run(progress)
    summary = summarise(experiment)
    rows = [["", *words, "Unit; domain; direction"]]
    for name, row in summary.rows.items():
        scores = (
            f"{s.mean:<10.4g}{s.change():<20} {summary.verdict(s)}".strip() if s else "-"
            for s in row.scores
        )
        rows.append([name, *scores, str(row.scale)])
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for cells in rows:
        print("   ".join(map(str.ljust, cells, widths)).rstrip())
    print("", summary.scope, *summary.notes, "", *write_report(out, experiment, summary), sep="\n")
