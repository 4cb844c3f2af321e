"""SIMD: sixteen float32 values at a time, for kernels that are limited by multiplications.

A wide vector is one register of AVX-512, two of AVX2 or four of NEON. It takes + − * with other
wide vectors and with numbers. These functions work only inside a kernel, and check no index:

    load(array, at), store(array, at, v)     `LANES` values, from the flat index `at` onwards
    broadcast(number)                        the number in every lane
    maximum(a, b)                            b in the lanes where a < b, and a in the others
    has_wide_registers()                     whether the code is compiled for AVX-512

The last is no constant of this module, since a cluster requires those to agree on all its machines.
With the plain kernels these are the vectors of `vectors`, and `LANES` is 8.
"""

from typing import Any

from ..compiler.jit import inlined
from . import vectors

_backend: Any
if vectors.PLAIN_KERNELS:
    _backend = vectors

    @inlined
    def maximum(a: Any, b: Any) -> Any:
        is_less = vectors.greater_than(b, a)
        return is_less * b + (1 - is_less) * a

    @inlined
    def has_wide_registers() -> bool:
        return False

else:
    from . import _llvm_wide as _backend

    maximum, has_wide_registers = _backend.maximum, _backend.has_wide_registers

LANES: int = _backend.LANES
load, store, broadcast = _backend.load, _backend.store, _backend.broadcast
