"""`isp sweep`."""

import sys
from contextlib import closing
from pathlib import Path
from typing import Annotated

import typer

from ..support.errors import IspError
from .bar import progress_bar
from .options import Out, Plugins, load_plugins


def sweep(
    file: Annotated[Path, typer.Argument(help="The sweep's YAML file.")],
    out: Out,
    scheduler: Annotated[
        str | None, typer.Option(metavar="ADDRESS", help="A dask.distributed scheduler.")
    ] = None,
    plugins: Plugins = None,
) -> None:
    """Run a grid of cases and write results.csv and plots. Run it again to resume."""
    from ..studies.sweeps import cluster, plots, results, work
    from ..studies.sweeps.grid import load_sweep

    load_plugins(plugins)
    stated, jobs = load_sweep(file)
    outcomes = {job.key: kept for job in jobs if (kept := results.kept(out, job))}
    waiting = list({job.key: job for job in jobs if job.key not in outcomes}.values())
    print(f"{len(jobs)} cases, {len(waiting)} to run", flush=True)
    running = (
        cluster.run_on_cluster(waiting, scheduler, plugins or [])
        if scheduler
        else work.run_here(waiting)
    )
    with progress_bar() as progress, closing(running):
        for count, (job, outcome) in enumerate(running, 1):
            outcomes[job.key] = outcome
            results.keep(out, job, outcome)
            progress(f"{count} of {len(waiting)}", count / len(waiting))
            if "error" in outcome:
                print(f"error: {job.labels}: {outcome['error']}", file=sys.stderr)
    done = [(job, outcomes[job.key]) for job in jobs]
    results.write_table(out / "results.csv", done)
    print(out / "results.csv", *plots.write_plots(out, stated, done), sep="\n")
    if failed := sum("error" in outcome for _, outcome in done):
        raise IspError(f"{failed} of {len(jobs)} cases failed; results.csv says why.")
