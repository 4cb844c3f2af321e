"""The terminal's progress bar, and the notice that kernels are being compiled."""

import itertools
import sys
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from ..support.notebook import get_notebook_shell, show_notebook_progress
from ..support.progress import Progress, watch_compilation

_COMPILING_NOTICE = "Compiling kernels, which can take a minute or two. Later runs reuse them."
_LINE_SECONDS, _LINE_SHARE = 60, 0.1  # a log gets a line after either of these; chosen by eye

_active_bars: list[Any] = []  # holds the bar that is on the terminal, if there is one


@contextmanager
def show_progress_bar() -> Iterator[Progress]:
    """Yield a callback that draws on standard error, if that is a terminal, or in a notebook."""
    if get_notebook_shell():
        with show_notebook_progress(None) as report:
            yield report
    elif (bar := _make_bar()) is None:
        yield lambda node, done: None
    else:
        with bar, ExitStack() as cleanup:
            _active_bars.append(bar)
            cleanup.callback(_active_bars.remove, bar)
            task = bar.add_task("checking", total=1)
            yield lambda node, done: bar.update(task, description=node, completed=done)


@contextmanager
def show_long_progress() -> Iterator[Progress]:
    """As `show_progress_bar`, but without a terminal it prints a plain line now and then."""
    last_time, last_done = time.monotonic(), 0.0

    def print_line(text: str, done: float) -> None:
        nonlocal last_time, last_done
        if time.monotonic() - last_time >= _LINE_SECONDS or done - last_done >= _LINE_SHARE:
            last_time, last_done = time.monotonic(), done
            print(f"{done:4.0%} {text}", file=sys.stderr, flush=True)

    with show_progress_bar() as draw_bar:
        yield draw_bar if _active_bars else print_line


@contextmanager
def show_compilation() -> Iterator[None]:
    """Name each kernel on a terminal while it compiles. A log gets one line, at the first."""
    numbers = itertools.count(1)

    @contextmanager
    def show(name: str) -> Iterator[None]:
        number = next(numbers)
        text = f"compiling once: kernel {number}, {name.strip('_')}"
        with ExitStack() as cleanup:
            if _active_bars:
                cleanup.callback(
                    _active_bars[-1].remove_task, _active_bars[-1].add_task(text, total=None)
                )
            elif bar := _make_bar(redirect_stdout=False):
                cleanup.enter_context(bar).add_task(text, total=None)
            elif number == 1:
                print(_COMPILING_NOTICE, file=sys.stderr, flush=True)
            yield

    with watch_compilation(show):
        yield


def _make_bar(**options: Any) -> Any:
    """A rich progress bar, or None unless standard error is a terminal that can redraw a line."""
    # Jupyter sets FORCE_COLOR for the programs it starts, and rich then takes pipes for terminals.
    if not sys.stderr.isatty():
        return None
    from rich import console, progress  # slow to import

    terminal = console.Console(stderr=True)
    if not terminal.is_interactive:
        return None
    columns = (
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description:<18}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
    )
    return progress.Progress(*columns, console=terminal, transient=True, **options)
