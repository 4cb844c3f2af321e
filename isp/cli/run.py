"""`isp run`, `isp replay` and `isp cache`."""

import sys
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

from ..engine import replay as replaying
from ..engine import runner
from ..engine.batch import frames_in
from ..engine.cache import DiskCache
from ..engine.executor import Plan
from ..graph.graph import SENSOR
from ..graph.pipeline import accepted_inputs, load_graph
from ..support.errors import IspError, explain
from .bar import progress_bar
from .destination import Destination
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
)


class _Format(StrEnum):
    PNG = "png"
    PNG16 = "png16"
    TIFF = "tiff"
    TIFF8 = "tiff8"
    JPEG = "jpeg"
    EXR = "exr"
    NPY = "npy"
    RAW = "raw"
    DNG = "dng"
    Y4M = "y4m"
    MP4 = "mp4"


def run(
    pipeline: Pipeline,
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Folder for the results; - pipes a stream as y4m.")
    ],
    inputs: Inputs = None,
    sensor: SensorName = None,
    changes: Changes = None,
    only: Annotated[
        list[str] | None, typer.Option(metavar="OUTPUT", help="Make only this output; repeatable.")
    ] = None,
    format: Annotated[
        _Format | None,
        typer.Option(case_sensitive=False, help="Default: png if display-encoded, exr if linear."),
    ] = None,
    no_cache: Annotated[
        bool, typer.Option("--no-cache", help="Compute every node afresh.")
    ] = False,
    plugins: Plugins = None,
    fps: Annotated[
        str | None,
        typer.Option(metavar="RATE", help="A stream's frames per second, as 25 or 30000/1001."),
    ] = None,
    record: Annotated[
        Path | None, typer.Option(metavar="DIR", help="With --out -, the folder for run.json.")
    ] = None,
) -> None:
    """Run a pipeline and write its outputs."""
    load_plugins(plugins)
    settings = parse_changes(changes)
    runs = frames_in(parse_inputs(inputs), accepted_inputs(pipeline))
    if out.exists() and not out.is_dir():
        raise IspError(f"{out}: this is a file. Give --out a folder.")
    graph, profile = load_graph(pipeline, settings), runner.gather({}, sensor).get(SENSOR)
    destination = Destination.checked(out, format, fps, record)
    only = only or ([next(iter(graph.outputs))] if destination.is_pipe else None)
    failed = 0
    for name, files in runs.items():
        try:
            given, store = runner.gather(files, profile), None if no_cache else DiskCache()
            destination.run(Plan(graph, given, only, store, is_for_files=True), name)
        except IspError as error:
            if not name:
                raise
            print(f"error: {name}: {explain(error)}", file=sys.stderr)
            failed += 1
    if failed:
        raise IspError(f"{failed} of {len(runs)} frames failed; the others are in {out}.")


def replay(
    record: Annotated[Path, typer.Argument(help="A run's run.json.")],
    out: Out,
    inputs: Inputs = None,
    plugins: Plugins = None,
) -> None:
    """Run a recorded run again, and say whether its outputs are the same bit for bit."""
    load_plugins(plugins)
    record = record / "run.json" if record.is_dir() else record
    if out.resolve() == record.resolve().parent:
        raise IspError(f"{out}: this would overwrite the recorded run. Choose another --out.")
    with progress_bar() as progress:
        result, old = replaying.replay(record, parse_inputs(inputs), progress)
        paths = replaying.save_as_before(result, old, out)
    print(*paths, sep="\n")
    outputs, causes = replaying.differences(old, result.record)
    lines = "".join(f"\n  {cause}" for cause in causes)
    if outputs:
        raise IspError(f"these outputs differ from the record: {', '.join(outputs)}{lines}")
    print("Every output is the same, bit for bit" + (f", although{lines}" if causes else "."))


class _CacheAction(StrEnum):
    SHOW = "show"
    CLEAR = "clear"


def cache(action: Annotated[_CacheAction, typer.Argument()] = _CacheAction.SHOW) -> None:
    """Show the cache of nodes' results, or clear it."""
    store = DiskCache()
    if action is _CacheAction.CLEAR:
        store.shrink(0)
    sizes = [size for _, size, _ in store.files()]
    print(
        f"{store.folder}: {len(sizes)} results, {sum(sizes) / 1e9:.2f} of {store.limit / 1e9:g} GB"
    )
