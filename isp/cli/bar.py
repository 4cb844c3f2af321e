"""The progress bar, and the line that says that kernels are being compiled."""

import itertools
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

from ..support.compiling import watching_compiler
from ..support.notebook import notebook_shell, watching
from ..support.progress import Progress

_IN_A_LOG = "Compiling kernels, which can take a minute. Later runs reuse them."

_shown: list[Any] = []  # the bar that is on the terminal, if any


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """Yield a callback that draws on standard error, if that is a terminal, or in a notebook."""
    if notebook_shell():
        with watching(None) as report:
            yield report
    elif (bar := _new_bar()) is None:
        yield lambda node, done: None
    else:
        with bar, ExitStack() as after:
            _shown.append(bar)
            after.callback(_shown.remove, bar)
            task = bar.add_task("checking", total=1)
            yield lambda node, done: bar.update(task, description=node, completed=done)


@contextmanager
def showing_compilation() -> Iterator[None]:
    """On a terminal, a live line while a kernel compiles. In a log, one line at the first."""
    numbers = itertools.count(1)

    @contextmanager
    def show(name: str) -> Iterator[None]:
        number = next(numbers)
        text = f"compiling once: kernel {number}, {name.strip('_')}"
        with ExitStack() as after:
            if _shown:
                after.callback(_shown[-1].remove_task, _shown[-1].add_task(text, total=None))
            elif bar := _new_bar(redirect_stdout=False):
                after.enter_context(bar).add_task(text, total=None)
            elif number == 1:
                print(_IN_A_LOG, file=sys.stderr, flush=True)
            yield

    with watching_compiler(show):
        yield


def _new_bar(**options: Any) -> Any:
    """None unless standard error is a terminal that can redraw a line."""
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
