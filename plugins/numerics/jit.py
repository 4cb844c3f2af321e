"""How every kernel is compiled."""

import functools
import os
import sys
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numba
import numpy as np
from numba.extending import register_jitable

# Idle OpenMP threads otherwise spin for milliseconds, which starves the FFT's threads and makes
# two runs on one machine many times slower than one.
os.environ.setdefault("GOMP_SPINCOUNT", "5000")

# Multiplications and additions may fuse, but not be reordered: a helper is optimised again within
# each caller, and would round differently in the process that compiles it than in later ones.
_OPTIONS = {"nogil": True, "error_model": "numpy", "fastmath": {"contract"}}

# `prange` counts without a sign, and Numba makes a float of its sum with a signed number.
row_index: Callable[[int], int] = np.int64  # type: ignore[assignment]


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function whose `prange` loops are shared among threads."""
    return _compiled(function, parallel=True)


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that runs on the thread that calls it."""
    return _compiled(function, parallel=False)


def inlined(function: Callable[..., Any]) -> Callable[..., Any]:
    """A few lines that become part of each kernel or helper that calls them."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def _compiled(function: Callable[..., Any], parallel: bool) -> Callable[..., Any]:
    # Numba names its cache files after this, and by itself misses edits to any other file.
    function.__qualname__ += f"_{_source_stamp(function.__module__):08x}"
    try:
        return numba.njit(cache=True, parallel=parallel, **_OPTIONS)(function)
    except RuntimeError:  # neither the installation nor the home folder can be written to
        return numba.njit(parallel=parallel, **_OPTIONS)(function)


@functools.cache
def _source_stamp(module_name: str) -> int:
    """A checksum of a module's source, and of ours whose functions it has imported."""
    module, root = sys.modules[module_name], __name__.rsplit(".", 2)[0]
    stamp = zlib.crc32(Path(str(module.__file__)).read_bytes())
    origins = {str(getattr(value, "__module__", "")) for value in vars(module).values()}
    for origin in sorted(origins - {module_name}):
        if origin.startswith(root):
            stamp = zlib.crc32(_source_stamp(origin).to_bytes(4), stamp)
    return stamp
