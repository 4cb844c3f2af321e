"""The progress bar."""

from collections.abc import Iterator
from contextlib import contextmanager

from ..engine.executor import Progress


@contextmanager
def progress_bar() -> Iterator[Progress]:
    """Yield a callback that draws on standard error, if that is a terminal."""
    from rich import console, progress  # keeps --help quick

    terminal = console.Console(stderr=True)
    columns = (
        progress.SpinnerColumn(),
        progress.TextColumn("{task.description:<18}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
    )
    hidden = not terminal.is_terminal
    with progress.Progress(*columns, console=terminal, transient=True, disable=hidden) as bar:
        task = bar.add_task("checking", total=1)
        yield lambda node, done: bar.update(task, description=node, completed=done)
