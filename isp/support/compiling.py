"""How the compiler tells whoever is watching that a kernel is being compiled."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from contextvars import ContextVar

Watcher = Callable[[str], AbstractContextManager]  # takes the kernel's name

_watchers: list[Watcher] = []  # for all threads, since any may be the first to call a kernel
_is_compiling = ContextVar("is_compiling", default=False)


@contextmanager
def watching_compiler(watcher: Watcher) -> Iterator[None]:
    """Within the block, enter `watcher` around the compiling of each kernel, one at a time."""
    _watchers.append(watcher)
    try:
        yield
    finally:
        _watchers.remove(watcher)


@contextmanager
def compiling(name: str) -> Iterator[None]:
    """Enter this while a kernel is compiled. The helpers that it calls count as part of it."""
    with ExitStack() as entered:
        for watcher in () if _is_compiling.get() else tuple(_watchers):
            entered.enter_context(watcher(name))
        entered.callback(_is_compiling.reset, _is_compiling.set(True))
        yield
