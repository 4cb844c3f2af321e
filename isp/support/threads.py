"""Share Numba's threads, and guard against the two uses of them that would abort the process."""

import contextlib
import os
import sys
import threading

from .errors import IspError

_workqueue_lock = threading.RLock()
_is_forked_from_openmp = False


def guard_numba_threads() -> contextlib.AbstractContextManager:
    """A context to enter around any code that may run a parallel kernel.

    Numba's `workqueue` threading layer aborts if two threads enter it, so on that layer this is a
    lock. GNU OpenMP aborts in a forked child of a process that has used it, so there this raises an
    error.
    """
    if _is_forked_from_openmp:
        raise IspError(
            "This process was forked from one that has run kernels, and OpenMP does not survive "
            "that. Start workers with 'spawn', as in "
            'ProcessPoolExecutor(mp_context=multiprocessing.get_context("spawn")).'
        )
    if "numba" not in sys.modules:
        return contextlib.nullcontext()
    numba = __import__("numba")  # waits, if another thread is still importing it
    numba.get_num_threads()  # makes Numba choose its threading layer
    return _workqueue_lock if numba.threading_layer() == "workqueue" else contextlib.nullcontext()


def count_numba_threads() -> int:
    """The threads that this thread's kernels use; 1 if two threads cannot both run kernels."""
    if "numba" not in sys.modules or guard_numba_threads() is _workqueue_lock:
        return 1
    return sys.modules["numba"].get_num_threads()


def set_numba_threads(count: int) -> None:
    """Set that number, for the calling thread alone."""
    sys.modules["numba"].set_num_threads(count)


def _reset_after_fork() -> None:
    global _workqueue_lock, _is_forked_from_openmp
    _workqueue_lock = threading.RLock()  # the thread that held it is not in this process
    with contextlib.suppress(KeyError, AttributeError, ValueError):  # no layer has started
        layer = sys.modules["numba"].threading_layer()
        _is_forked_from_openmp = layer == "omp" and sys.platform == "linux"


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_reset_after_fork)
