"""One convolution layer of a neural network, 1×1 or 3×3, on channels-last float32 features.

A 1×1 layer is a matrix product over the channels. A 3×3 layer is 36 such products, one for each
term of Winograd's transform of a 4×4 tile. Either works on a block of twelve pixels or tiles at a
time, whose sums stay in registers. For 32 to 128 channels, a 3×3 layer takes about half of
the time of ONNX Runtime's direct convolution, on one Zen 5 core.

A vector holds a group of `LANES` channels. If the channels do not fill the last group, it starts
earlier and overlaps the one before, so that no array needs padding.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numba.extending import register_jitable

from ..compiler.buffers import as_read_only, pooled_empty
from ..compiler.jit import helper, inlined
from ..simd.vectors import Vector, load_scalar, prefetch, prefetch_span
from ..simd.wide_vectors import LANES, broadcast, has_wide_registers, load, maximum, store
from .winograd import PATCH, TILE, transform_filters, transform_input, transform_output

_BLOCK = 12  # pixels or tiles: enough sums to hide the latency of two multiply-add units
_SPAN = _BLOCK * LANES  # float32 values in one group of a block
_TERMS = PATCH * PATCH
_ALIGNMENT = 16  # float32 values in a cache line

# As `inlined`, but neither the function nor those that it calls count references to arrays. Numba
# cannot remove those atomic operations from these loops, where they take most of the time.
_uncounted = register_jitable(_nrt=False, error_model="numpy")


@dataclass(frozen=True, eq=False)
class ConvolutionLayer:
    """A layer's weights, as `pack_layer` arranges them for `apply_layer`."""

    inputs: int
    outputs: int
    weights: np.ndarray  # output groups × terms (1 or 36) × inputs × LANES
    bias: np.ndarray  # output groups × LANES


class _Output(NamedTuple):
    """Where the sums go, and what is done to them first. An absent gate or addend is empty."""

    values: np.ndarray
    bias: np.ndarray
    rectify: bool
    gate: np.ndarray
    add: np.ndarray


def pack_layer(weights: np.ndarray, bias: np.ndarray | None = None) -> ConvolutionLayer:
    """Prepare a layer: a cross-correlation with zero padding and stride 1, as in PyTorch.

    `weights` is outputs × inputs × k × k, where k is 1 or 3. `bias` has one value for each output.
    """
    weights = np.asarray(weights, np.float64)
    if weights.shape[2:] not in ((1, 1), (3, 3)) or not weights.size:
        raise ValueError(
            f"A layer's weights must be outputs × inputs × k × k with k = 1 or 3, "
            f"not {weights.shape}."
        )
    outputs, inputs, size, _ = weights.shape
    bias = np.zeros(outputs) if bias is None else np.asarray(bias)
    _check_shape("bias", bias, (outputs,))
    terms = (transform_filters(weights) if size == 3 else weights).reshape(outputs, inputs, -1)
    # With fewer outputs than lanes, the spare lanes repeat the last output.
    starts = [_find_group_start(group, outputs) for group in range(_count_groups(outputs))]
    channels = np.minimum(np.add.outer(starts, np.arange(LANES)), outputs - 1)
    packed = _allocate_aligned((len(starts), terms.shape[2], inputs, LANES))
    packed[:] = terms[channels].transpose(0, 3, 2, 1)
    return ConvolutionLayer(inputs, outputs, as_read_only(packed), as_read_only(bias[channels]))


def apply_layer(
    layer: ConvolutionLayer,
    features: np.ndarray,
    *,
    rectify: bool = False,
    gate: np.ndarray | None = None,
    add: np.ndarray | None = None,
) -> np.ndarray:
    """(layer ⋆ features + bias) · gate + add, on the calling thread and without the GIL.

    `features` is H × W × inputs. `gate`, `add` and the float32 result are H × W × outputs. With
    `rectify`, negative values of the bracket become zero.

    A 3×3 layer rounds to about 1e-5 of the largest values in each 6×6 patch, and a value that is
    not finite spoils every 4×4 tile whose patch holds it.
    """
    _check_shape("features", features, (*features.shape[:2], layer.inputs))
    shape = (*features.shape[:2], layer.outputs)
    values = pooled_empty((*shape[:2], max(layer.outputs, LANES)))
    gate, add = _prepare_operand("gate", gate, shape), _prepare_operand("add", add, shape)
    out = _Output(values, layer.bias, bool(rectify), gate, add)
    terms = layer.weights.shape[1]
    # The spare vector keeps the terms from sharing a few sets of the cache.
    block = _allocate_aligned((terms, _count_groups(layer.inputs) * _SPAN + LANES))
    sums = _allocate_aligned((terms, _SPAN))
    _convolve(_pad_to_one_group(features), layer.weights, block, sums, out)
    return np.ascontiguousarray(values[..., : layer.outputs])


def _check_shape(name: str, array: np.ndarray, shape: tuple[int, ...]) -> None:
    if array.shape != shape:
        raise ValueError(f"This layer needs `{name}` of shape {shape}, not {array.shape}.")


def _prepare_operand(name: str, array: np.ndarray | None, shape: tuple[int, ...]) -> np.ndarray:
    if array is None:
        return as_read_only(np.empty((0, 0, 0)))
    _check_shape(name, array, shape)
    return _pad_to_one_group(array)


def _allocate_aligned(shape: tuple[int, ...]) -> np.ndarray:
    """Float32 zeros that start on a cache line, so that no vector lies across two lines."""
    size = math.prod(shape)
    memory = np.zeros(size + _ALIGNMENT, np.float32)
    start = -memory.ctypes.data // memory.itemsize % _ALIGNMENT
    return memory[start : start + size].reshape(shape)


def _pad_to_one_group(array: np.ndarray) -> np.ndarray:
    """An H × W × channels array as the kernels take it: float32, with at least `LANES` channels."""
    missing = LANES - array.shape[2]
    return as_read_only(np.pad(array, ((0, 0), (0, 0), (0, missing))) if missing > 0 else array)


@inlined
def _count_groups(channels: int) -> int:
    return (channels + LANES - 1) // LANES


@inlined
def _find_group_start(group: int, channels: int) -> int:
    return min(group * LANES, max(channels - LANES, 0))


@helper
def _convolve(
    features: np.ndarray, weights: np.ndarray, block: np.ndarray, sums: np.ndarray, out: _Output
) -> None:
    """Apply a layer. `block` and `sums` are scratch space, with a row for each term.

    A row of `block` is input groups × `_BLOCK` × `LANES`, and one of `sums` is `_BLOCK` × `LANES`.
    """
    if weights.shape[1] == _TERMS:
        _convolve_3x3(features, weights, block, sums, out)
    else:
        _convolve_1x1(features, weights, block, sums, out)


@_uncounted
def _convolve_1x1(
    features: np.ndarray, weights: np.ndarray, block: np.ndarray, sums: np.ndarray, out: _Output
) -> None:
    height, width, inputs = features.shape
    outputs = out.values.shape[2]
    for first in range(0, height * width, _BLOCK):
        count = min(_BLOCK, height * width - first)
        for n in range(count):
            for group in range(_count_groups(inputs)):
                values = load(features, (first + n) * inputs + _find_group_start(group, inputs))
                store(block, group * _SPAN + n * LANES, values)
        for group in range(len(weights)):
            ahead = first + 2 * _BLOCK  # each group prefetches its share of a later block
            for part in range(group, _count_groups(inputs), len(weights)):
                prefetch_span(features, ahead * inputs + part * _SPAN, _SPAN)
            prefetch_span(out.gate, ahead * outputs + group * _SPAN, _SPAN)
            prefetch_span(out.add, ahead * outputs + group * _SPAN, _SPAN)
            prefetch_span(out.values, ahead * outputs + group * _SPAN, _SPAN)
            _multiply_block(block, weights, group, 0, sums)
            at = first * outputs + _find_group_start(group, outputs)
            for n in range(count):
                values = load(sums, n * LANES) + load(out.bias, group * LANES)
                _store_result(values, at + n * outputs, out)


@_uncounted
def _convolve_3x3(
    features: np.ndarray, weights: np.ndarray, block: np.ndarray, sums: np.ndarray, out: _Output
) -> None:
    height, width, inputs = features.shape
    across = (width + TILE - 1) // TILE
    tiles = (height + TILE - 1) // TILE * across
    for first in range(0, tiles, _BLOCK):
        count = min(_BLOCK, tiles - first)
        for n in range(count):
            row, column = divmod(first + n, across)
            _transform_patch(features, row * TILE - 1, column * TILE - 1, block, n)
        for group in range(len(weights)):
            # The products hide the wait for memory: after every few terms, prefetch one tile's
            # output, and the pixels of a patch of the next block that no earlier patch has.
            for n in range(_BLOCK):
                row, column = divmod(first + n, across)
                _prefetch_tile(out.gate, row * TILE, column * TILE, group)
                _prefetch_tile(out.add, row * TILE, column * TILE, group)
                _prefetch_tile(out.values, row * TILE, column * TILE, group)
                row, column = divmod(first + n + _BLOCK, across)
                for part in range(group, _count_groups(inputs), len(weights)):
                    _prefetch_tile(features, row * TILE + 1, column * TILE + 1, part)
                for term in range(n * _TERMS // _BLOCK, (n + 1) * _TERMS // _BLOCK):
                    _multiply_block(block, weights, group, term, sums)
            for n in range(count):
                row, column = divmod(first + n, across)
                _store_tile(sums, n, row * TILE, column * TILE, group, out)


@inlined
def _transform_patch(features: np.ndarray, top: int, left: int, block: np.ndarray, n: int) -> None:
    """Put Bᵀ d B, for the 6×6 patch d at (top, left), in place `n` of the block."""
    height, width, inputs = features.shape
    step = block.shape[1]
    is_inside = 0 <= top <= height - PATCH and 0 <= left <= width - PATCH
    for group in range(_count_groups(inputs)):
        source = (top * width + left) * inputs + _find_group_start(group, inputs)
        target = group * _SPAN + n * LANES
        for y in range(PATCH):
            at, to = source + y * width * inputs, target + y * PATCH * step
            if is_inside:
                values = _load_six(features, at, inputs)
            else:
                for x in range(PATCH):
                    exists = 0 <= top + y < height and 0 <= left + x < width
                    value = load(features, at + x * inputs) if exists else broadcast(0)
                    store(block, to + x * step, value)
                values = _load_six(block, to, step)
            _store_six(block, to, step, transform_input(values))
        for x in range(PATCH):
            at = target + x * step
            _store_six(block, at, PATCH * step, transform_input(_load_six(block, at, PATCH * step)))


@inlined
def _store_tile(sums: np.ndarray, n: int, top: int, left: int, group: int, out: _Output) -> None:
    """Write one group of the 4×4 tile at (top, left): Aᵀ m A, for place `n` of the sums m."""
    height, width, outputs = out.values.shape
    bias, step = load(out.bias, group * LANES), PATCH * _SPAN
    for x in range(PATCH):
        at = x * _SPAN + n * LANES
        values = transform_output(_load_six(sums, at, step))
        for y in range(TILE):
            store(sums, at + y * step, values[y])
    for y in range(min(TILE, height - top)):
        values = transform_output(_load_six(sums, y * step + n * LANES, _SPAN))
        at = ((top + y) * width + left) * outputs + _find_group_start(group, outputs)
        for x in range(TILE):
            if left + x < width:
                _store_result(values[x] + bias, at + x * outputs, out)


@inlined
def _store_result(values: Vector, at: int, out: _Output) -> None:
    if out.rectify:
        values = maximum(values, 0.0)
    if out.gate.size:
        values = values * load(out.gate, at)
    if out.add.size:
        values = values + load(out.add, at)
    store(out.values, at, values)


@inlined
def _prefetch_tile(array: np.ndarray, top: int, left: int, group: int) -> None:
    """Start to load one group of the 4×4 pixels at (top, left)."""
    height, width, channels = array.shape
    for y in range(top, min(top + TILE, height)):
        for x in range(left, min(left + TILE, width)):
            prefetch(array, (y * width + x) * channels + group * LANES)


@inlined
def _multiply_block(
    block: np.ndarray, weights: np.ndarray, group: int, term: int, sums: np.ndarray
) -> None:
    """The sums over the inputs, for one term and one group of outputs of a block."""
    _, terms, inputs, _ = weights.shape
    zero, half, row = broadcast(0), _SPAN // 2, (group * terms + term) * inputs
    # Without AVX-512, the registers hold only half of the sums at once.
    for start in range(0, _SPAN, _SPAN if has_wide_registers() else half):
        first = second = (zero, zero, zero, zero, zero, zero)
        for part in range(_count_groups(inputs)):
            origin = term * block.shape[1] + part * _SPAN + start
            origin -= _find_group_start(part, inputs)  # so that origin + k is input k
            for k in range(part * LANES, min((part + 1) * LANES, inputs)):
                weight = load(weights, (row + k) * LANES)
                first = _add_products(first, block, origin + k, weight)
                if has_wide_registers():
                    second = _add_products(second, block, origin + k + half, weight)
        _store_six(sums, term * _SPAN + start, LANES, first)
        if has_wide_registers():
            _store_six(sums, term * _SPAN + half, LANES, second)


@inlined
def _add_products(sums: tuple, block: np.ndarray, at: int, weight: Vector) -> tuple:
    """Add one input of six successive places of the block, times its weights, to their sums."""
    return (
        sums[0] + load_scalar(block, at) * weight,
        sums[1] + load_scalar(block, at + LANES) * weight,
        sums[2] + load_scalar(block, at + 2 * LANES) * weight,
        sums[3] + load_scalar(block, at + 3 * LANES) * weight,
        sums[4] + load_scalar(block, at + 4 * LANES) * weight,
        sums[5] + load_scalar(block, at + 5 * LANES) * weight,
    )


@inlined
def _load_six(array: np.ndarray, at: int, step: int) -> tuple:
    return (
        load(array, at), load(array, at + step), load(array, at + 2 * step),
        load(array, at + 3 * step), load(array, at + 4 * step), load(array, at + 5 * step),
    )  # fmt: skip


@inlined
def _store_six(array: np.ndarray, at: int, step: int, values: tuple) -> None:
    for n in range(6):
        store(array, at + n * step, values[n])
