"""The `isp` command."""

import os
import sys
import warnings
from importlib.metadata import entry_points, version
from typing import Annotated, Any

import typer

from ..errors import IspError, warn
from . import listings
from .run import run


def main() -> None:
    warnings.showwarning = _show_warning
    try:
        build_app()(prog_name="isp")
    except Exception as error:
        if os.environ.get("ISP_DEBUG"):
            raise
        sys.exit(f"error: {_explain(error)}")


def build_app() -> typer.Typer:
    app = typer.Typer(
        add_completion=False,
        no_args_is_help=True,
        pretty_exceptions_enable=False,
        rich_markup_mode=None,
    )
    app.callback()(_options)
    for command in (run, listings.stages, listings.sensors, listings.pipelines):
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


def _explain(error: Exception) -> str:
    place = "".join(f" [{note}]" for note in getattr(error, "__notes__", ()))
    if isinstance(error, IspError):
        return f"{error}{place}"
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}. Check the path and its permissions."
    if isinstance(error, MemoryError):
        return f"out of memory{place}. Use a smaller frame."
    return f"unexpected {error!r}{place}. Set ISP_DEBUG=1 to see where."
