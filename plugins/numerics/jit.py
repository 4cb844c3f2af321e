"""How every kernel is compiled.

Numba's cache does not notice an edit to a helper in another file, so a kernel calls only helpers
from its own file.
"""

import os
from collections.abc import Callable
from typing import Any

import numba
import numpy as np

# Idle OpenMP threads otherwise spin for milliseconds, which starves the FFT's threads and makes
# two runs on one machine many times slower than one.
os.environ.setdefault("GOMP_SPINCOUNT", "5000")

# All of fast-math but the promise that no value is NaN or infinite.
_OPTIONS = {
    "nogil": True,
    "error_model": "numpy",
    "fastmath": {"nsz", "arcp", "contract", "afn", "reassoc"},
}

# `prange` counts without a sign, and Numba makes a float of its sum with a signed number.
row_index: Callable[[int], int] = np.int64  # type: ignore[assignment]


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function whose `prange` loops are shared among threads."""
    return _compiled(function, parallel=True)


def helper(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a function that runs on the thread that calls it."""
    return _compiled(function, parallel=False)


def _compiled(function: Callable[..., Any], parallel: bool) -> Callable[..., Any]:
    try:
        return numba.njit(cache=True, parallel=parallel, **_OPTIONS)(function)
    except RuntimeError:  # neither the installation nor the home folder can be written to
        return numba.njit(parallel=parallel, **_OPTIONS)(function)
