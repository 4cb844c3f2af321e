"""A pool of large arrays, whose memory is reused once nothing refers to them.

The operating system clears each new page of memory, which for a video frame can take as long as
filtering it.
"""

import math
import weakref
from collections import deque
from contextlib import suppress
from typing import Any

import numpy as np

# The sizes that are pooled; chosen by trial. The allocator reuses smaller blocks by itself, and
# larger ones belong to stills, which are processed only once.
_LEAST_BYTES, _MOST_BYTES = 2**19, 2**26
_POOL_BYTES = 300 * 2**20  # of free buffers: what two 1080p frames pass through
_pool: deque[np.ndarray] = deque()  # the oldest are released first
_CACHE_LINE = 64  # bytes, on x86-64; arrays are aligned to it


def pooled_empty(shape: tuple[int, ...], dtype: type = np.float32) -> np.ndarray:
    """As `numpy.empty`, but a large array reuses the memory of one that has been freed."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    if not _LEAST_BYTES <= size <= _MOST_BYTES:
        return np.empty(shape, dtype)
    memory = _take_buffer(size + _CACHE_LINE)
    start = -memory.ctypes.data % _CACHE_LINE
    # Its base is a memoryview and not an array, so NumPy makes this array the base of all its
    # views. It is therefore finalised only after the last of them has gone.
    array: np.ndarray = np.frombuffer(memory.data[start : start + size], dtype)
    weakref.finalize(array, _return_buffer, memory).atexit = False
    return array.reshape(shape)


def _return_buffer(memory: np.ndarray) -> None:
    _pool.append(memory)
    with suppress(IndexError):  # another thread took the last
        while sum(map(len, _pool.copy())) > _POOL_BYTES:
            _pool.popleft()


def _take_buffer(size: int) -> np.ndarray:
    """A buffer of exactly `size` bytes, from the pool if it has one."""
    for _ in range(len(_pool)):
        try:
            memory = _pool.pop()
        except IndexError:  # another thread took the last
            break
        if len(memory) == size:
            return memory
        _pool.appendleft(memory)
    return np.empty(size, np.uint8)


def as_read_only(array: Any, dtype: type = np.float32) -> np.ndarray:
    """A C-contiguous, read-only view of the array, or of a copy if it must be converted.

    Numba compiles a kernel separately for writable and read-only arguments. This avoids the second.
    """
    view: np.ndarray = np.ascontiguousarray(array, dtype).view()
    view.flags.writeable = False
    return view
