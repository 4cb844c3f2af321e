"""The operations that `wide_vectors` lists, as LLVM vector instructions."""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from ._llvm import _FUSE, _make_memory_intrinsic

LANES = 16

_WIDE = ir.VectorType(ir.FloatType(), LANES)
_wide_type = type("WideVectorType", (types.Type,), {})("WideVector")
register_model(type(_wide_type))(lambda manager, kind: models.PrimitiveModel(manager, kind, _WIDE))


def _widen(context: Any, builder: Any, value: Any, kind: Any) -> Any:
    """A vector as it is, or a number in every lane."""
    if kind == _wide_type:
        return value
    number, word = context.cast(builder, value, kind, types.float32), ir.IntType(32)
    first = builder.insert_element(_WIDE(ir.Undefined), number, word(0))
    return builder.shuffle_vector(first, first, ir.VectorType(word, LANES)(None))


def _make_lanewise(emit: Callable[..., Any]) -> Any:
    """An intrinsic of two vectors or numbers. `emit` gets both as vectors."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_widen(context, builder, *pair) for pair in pairs))

    @intrinsic
    def apply(_: Any, first: Any, second: Any) -> Any:
        return _wide_type(first, second), generate

    return apply


def _overload_operator(function: Callable[..., Any], instruction: str) -> None:
    apply = _make_lanewise(lambda to, a, b: getattr(to, instruction)(a, b, flags=_FUSE))

    @overload(function, strict=False, jit_options={"forceinline": True})
    def choose(a: Any, b: Any) -> Any:
        return (lambda a, b: apply(a, b)) if _wide_type in (a, b) else None


_overload_operator(operator.add, "fadd")
_overload_operator(operator.sub, "fsub")
_overload_operator(operator.mul, "fmul")
maximum = _make_lanewise(lambda to, a, b: to.select(to.fcmp_ordered("<", a, b), b, a))


@intrinsic
def broadcast(_: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        return _widen(context, builder, values[0], number)

    return _wide_type(number), generate


@intrinsic
def load(_: Any, array: Any, at: Any) -> Any:
    def emit(builder: Any, address: Any) -> Any:
        return builder.load(builder.bitcast(address, _WIDE.as_pointer()), align=4)

    return _make_memory_intrinsic(_wide_type, emit, array)


@intrinsic
def store(_: Any, array: Any, at: Any, value: Any) -> Any:
    def emit(builder: Any, address: Any, vector: Any) -> None:
        builder.store(vector, builder.bitcast(address, _WIDE.as_pointer()), align=4)

    return _make_memory_intrinsic(types.void, emit, array, _wide_type)


@intrinsic
def has_wide_registers(_: Any) -> Any:
    def generate(context: Any, *_: Any) -> Any:
        _triple, _processor, features = context.codegen().magic_tuple()
        return context.get_constant(types.boolean, "+avx512f" in features)

    return types.boolean(), generate
