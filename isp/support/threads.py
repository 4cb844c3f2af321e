"""Keep stages from the two uses of Numba's threads that abort the process."""

import contextlib
import os
import sys
import threading

from .errors import IspError

_one_at_a_time = threading.RLock()
_is_forked_from_openmp = False


def numba_guard() -> contextlib.AbstractContextManager:
    """Enter this around whatever may run a parallel kernel.

    Numba's `workqueue` layer takes one calling thread at a time, and GNU OpenMP cannot be used
    in a forked child of a process that has started it.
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
    numba.get_num_threads()  # makes it choose its layer
    return _one_at_a_time if numba.threading_layer() == "workqueue" else contextlib.nullcontext()


def _after_fork() -> None:
    global _one_at_a_time, _is_forked_from_openmp
    _one_at_a_time = threading.RLock()  # the thread that held it is not in this process
    with contextlib.suppress(KeyError, AttributeError, ValueError):  # no layer has started
        layer = sys.modules["numba"].threading_layer()
        _is_forked_from_openmp = layer == "omp" and sys.platform == "linux"


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
