"""The `isp` command."""

import atexit
import gc
import io
import os
import signal
import sys
import warnings
from importlib.metadata import entry_points, version
from typing import Annotated, Any

import typer

from ..support.errors import explain, warn
from ..support.wording import command_line
from . import listings
from .compare import compare
from .run import cache, replay, run
from .schema import schema
from .sweep import sweep
from .tune import tune


@command_line()
def main() -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit(143))  # so that drafts are cleared away
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")
    # The libraries make very many lasting objects, and searching them for garbage takes long.
    gc.set_threshold(100_000)
    atexit.register(gc.freeze)
    warnings.showwarning = _show_warning
    try:
        build_app()(prog_name="isp")
    except Exception as error:
        if os.environ.get("ISP_DEBUG"):
            raise
        sys.exit(f"error: {explain(error)}")


def build_app() -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        context_settings={"help_option_names": ["--help", "-h"]},
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_options)
    for command in (
        run,
        compare,
        sweep,
        tune,
        replay,
        listings.stages,
        listings.sensors,
        listings.pipelines,
        schema,
        cache,
    ):
        app.command()(command)
    for point in entry_points(group="isp.commands"):
        try:
            if isinstance(loaded := point.load(), typer.Typer):
                app.add_typer(loaded, name=point.name)
            else:
                app.command(point.name)(loaded)
        except Exception as error:
            warn(f"the command '{point.name}' ({point.module}) failed to load: {error!r}")
    return app


def _print_version(wanted: bool) -> None:
    if wanted:
        print(f"rgbir-isp {version('rgbir-isp')}")
        raise typer.Exit


def _options(
    _: Annotated[
        bool, typer.Option("--version", callback=_print_version, help="Print the version.")
    ] = False,
) -> None:
    """Simulate RGB-IR sensors and run camera pipelines on their frames."""


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    print(f"warning: {message}", file=sys.stderr)
