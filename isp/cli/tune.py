"""`isp tune`."""

import webbrowser
from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from ..support.extras import missing_extra
from .options import (
    Changes,
    Inputs,
    Pipeline,
    Plugins,
    SensorName,
    load_plugins,
    out_folder,
    pairs,
    parse_changes,
    parse_inputs,
)


def tune(
    pipeline: Pipeline,
    inputs: Inputs = None,
    sensor: SensorName = None,
    changes: Changes = None,
    plugins: Plugins = None,
    truth: Annotated[
        Path | None, typer.Option(metavar="FILE", help="The ground truth, to measure against.")
    ] = None,
    out: Annotated[Path, out_folder("Where Save writes.")] = Path("tuned"),
    port: Annotated[
        int, typer.Option(min=0, max=65535, help="The port on 127.0.0.1; 0 takes a free one.")
    ] = 0,
    no_browser: Annotated[
        bool, typer.Option("--no-browser", help="Only print the page's address.")
    ] = False,
) -> None:
    """Tune a pipeline by eye, on a local page."""
    if not (find_spec("starlette") and find_spec("uvicorn")):
        raise missing_extra("isp tune needs starlette and uvicorn", "tune")
    from ..viewer.server import Server
    from ..viewer.session import Command, Session

    load_plugins(plugins)
    stated = dict(pairs("--set", "NODE.KEY=VALUE", changes, once=False))
    command = Command(pipeline, parse_inputs(inputs), sensor, stated, plugins or [], truth, out)
    server = Server(Session(command, parse_changes), port)
    print(server.address, flush=True)
    typer.echo("Open this address in a browser. Ctrl+C ends the session.", err=True)
    server.run(None if no_browser else webbrowser.open)
