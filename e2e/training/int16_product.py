"""The product of float32 matrices in 16-bit integers, of which AVX2 multiplies twice as many in a cycle.

This is block floating point. Each row of an operand is cut into blocks of 256 values, and each is scaled
to the norm 2^15 and rounded. By the Cauchy-Schwarz inequality, no sum of products can then overflow 32 bits.
The relative error is about 2e-4: that of a GPU's TF32, and a tenth of bfloat16's.

An operand is packed into panels of 16 rows, [panels, pairs of columns, 16], with two values in each int32.
"""

from functools import cache
from typing import Any

import numba
import numpy as np
import torch
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from torch import Tensor

from e2e.recognizers.backends.torch.openmp import on_all_threads, openmp_address, take_number
from lm.support.jit import fast_kernel, intrinsic

_LANES = 8  # of 32 bits, in a register
_PANEL_ROWS = 2 * _LANES
_TILE_ROWS = 4  # the sums of so many rows with a whole panel stay in registers
_GROUP_PANELS = 8  # of the larger operand, which is packed a group at a time so that it stays in the cache
_BLOCK_PAIRS = 128
_UNROLLED_PAIRS = 2
_BLOCK_NORM = np.float32(32760)  # just below 2^15, to leave room for rounding
_MIN_SQUARED_NORM = np.float32(1e-34)  # above all that can underflow in a block's squares
_ITEM_BYTES = 4


@cache
def int16_is_faster() -> bool:
    """Whether `product` beats torch's on this CPU. MKL uses AVX-512 on Intel's, but not on AMD's."""
    config: Any = numba.config
    if config.DISABLE_JIT or config.CPU_NAME or not config.ENABLE_AVX or not openmp_address():
        return False
    capability = torch.backends.cpu.get_cpu_capability()
    return capability == "AVX2" or (
        capability == "AVX512" and binding.get_host_cpu_name().startswith("znver")
    )


def product(left: Tensor, right: Tensor, bias: Tensor | None = None) -> np.ndarray:
    """Return ``left @ right.T + bias``. Each matrix may be contiguous or the transpose of one that is."""
    padded = [-(-len(each) // _PANEL_ROWS) * _PANEL_ROWS for each in (left, right)]
    outputs = torch.empty(padded).numpy()  # torch aligns its arrays to the cache's lines
    initial = np.zeros(padded[1], np.float32)
    if bias is not None:
        initial[: len(right)] = bias.detach().numpy()
    left_is_larger = len(left) >= len(right)
    larger, smaller = map(_as_stored, (left, right) if left_is_larger else (right, left))
    openmp = openmp_address()
    assert openmp, "int16_is_faster() must be asked first"
    if not _product(openmp, torch.get_num_threads(), *larger, *smaller, left_is_larger, initial, outputs):
        raise MemoryError
    return np.ascontiguousarray(outputs[: len(left), : len(right)])


def _as_stored(matrix: Tensor) -> tuple[np.ndarray, bool]:
    """Return a matrix as a contiguous array, and whether that array is its transpose."""
    array = matrix.detach().numpy()
    is_transposed = array.strides[0] < array.strides[1]
    return np.ascontiguousarray(array.T if is_transposed else array), is_transposed


@fast_kernel
def _empty_panels(count: int | np.int64, columns: int) -> tuple[np.ndarray, np.ndarray]:
    """Return room for the panels of a matrix, and for their scales [panels, blocks, 16]."""
    pairs = -(-columns // (2 * _UNROLLED_PAIRS)) * _UNROLLED_PAIRS
    size = count * pairs * _PANEL_ROWS
    room = np.empty(size + _PANEL_ROWS, np.int32)
    aligned = -np.int64(room.ctypes.data) // _ITEM_BYTES % _PANEL_ROWS
    scales = np.empty((count, -(-pairs // _BLOCK_PAIRS), _PANEL_ROWS), np.float32)
    return room[aligned : aligned + size].reshape((count, pairs, _PANEL_ROWS)), scales


@fast_kernel
def _pack(
    matrix: np.ndarray, is_transposed: bool, first: int, panels: np.ndarray, scales: np.ndarray
) -> None:
    """Fill the `panels` and their `scales` from the matrix's rows, beginning at its panel number `first`."""
    if is_transposed:
        _pack_columns(matrix, first * _PANEL_ROWS, panels, scales)
    else:
        _pack_rows(matrix[first * _PANEL_ROWS :], panels, scales)


@fast_kernel
def _pack_rows(rows: np.ndarray, panels: np.ndarray, scales: np.ndarray) -> None:
    levels = np.empty(2 * _BLOCK_PAIRS, np.int16)
    pairs = levels.view(np.int32)
    for row in range(len(panels) * _PANEL_ROWS):
        panel, lane = divmod(row, _PANEL_ROWS)
        for block in range(scales.shape[1]):
            start = block * _BLOCK_PAIRS
            values = rows[min(row, len(rows) - 1), 2 * start : 2 * (start + _BLOCK_PAIRS)]
            squares = _MIN_SQUARED_NORM
            for k in range(len(values)):
                squares += values[k] * values[k]
            scales[panel, block, lane] = np.sqrt(squares) / _BLOCK_NORM
            factor = _BLOCK_NORM / np.sqrt(squares)
            for k in range(len(values)):
                levels[k] = np.int32(np.rint(values[k] * factor))
            levels[len(values) :] = 0
            packed = panels[panel, start : start + _BLOCK_PAIRS]
            for k in range(len(packed)):
                packed[k, lane] = pairs[k]


@fast_kernel
def _pack_columns(matrix: np.ndarray, first: int, panels: np.ndarray, scales: np.ndarray) -> None:
    width = len(panels) * _PANEL_ROWS
    values = np.zeros((2 * _BLOCK_PAIRS, width), np.float32)
    factors = np.empty(width, np.float32)
    for block in range(scales.shape[1]):
        start = block * _BLOCK_PAIRS
        rows = min(2 * _BLOCK_PAIRS, len(matrix) - 2 * start)
        squares = np.full(width, _MIN_SQUARED_NORM)
        for row in range(rows):
            source = matrix[2 * start + row, first : first + width]
            for k in range(len(source)):
                values[row, k] = source[k]
                squares[k] += source[k] * source[k]
        values[rows : rows + 2 * _UNROLLED_PAIRS] = 0
        for k in range(width):
            scales[k // _PANEL_ROWS, block, k % _PANEL_ROWS] = np.sqrt(squares[k]) / _BLOCK_NORM
            factors[k] = _BLOCK_NORM / np.sqrt(squares[k])
        for pair in range(min(_BLOCK_PAIRS, panels.shape[1] - start)):
            for panel in range(len(panels)):
                k = panel * _PANEL_ROWS
                _interleave(
                    _address(values, (2 * pair, k)),
                    _address(values, (2 * pair + 1, k)),
                    _address(factors, (k,)),
                    _address(panels, (panel, start + pair, 0)),
                )
    _keep_alive(values, factors)


@fast_kernel
def _product(
    openmp: int,
    threads: int,
    larger: np.ndarray,
    larger_is_transposed: bool,
    smaller: np.ndarray,
    smaller_is_transposed: bool,
    left_is_larger: bool,
    initial: np.ndarray,
    outputs: np.ndarray,
) -> bool:
    """Pack the smaller operand, and multiply the larger with it. Return whether there was enough memory."""
    columns = len(smaller) if smaller_is_transposed else smaller.shape[1]
    panels, scales = _empty_panels(min(outputs.shape) // _PANEL_ROWS, columns)
    packing = _groups(len(panels), threads), smaller, smaller_is_transposed, panels, scales
    groups = _groups(max(outputs.shape) // _PANEL_ROWS, threads)
    multiplying = groups, larger, larger_is_transposed, left_is_larger, panels, scales, initial, outputs
    is_packed = on_all_threads(openmp, threads, _pack_groups, packing)
    return is_packed and on_all_threads(openmp, threads, _multiply_groups, multiplying)


@fast_kernel
def _groups(panels: int, threads: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the bounds of groups of panels that divide evenly among the threads, and a counter for them."""
    count = min(panels, -(-panels // (_GROUP_PANELS * threads)) * threads)
    return np.arange(count + 1) * panels // count, np.zeros(1, np.int64)


@fast_kernel
def _pack_groups(
    groups: tuple[np.ndarray, np.ndarray],
    matrix: np.ndarray,
    is_transposed: bool,
    panels: np.ndarray,
    scales: np.ndarray,
) -> None:
    bounds, counter = groups
    while True:
        group = take_number(counter)
        if group >= len(bounds) - 1:
            return
        first, end = bounds[group], bounds[group + 1]
        _pack(matrix, is_transposed, first, panels[first:end], scales[first:end])


@fast_kernel
def _multiply_groups(
    groups: tuple[np.ndarray, np.ndarray],
    matrix: np.ndarray,
    is_transposed: bool,
    is_left: bool,
    other: np.ndarray,
    other_scales: np.ndarray,
    initial: np.ndarray,
    outputs: np.ndarray,
) -> None:
    """Pack each group of the matrix's panels, and multiply it with all the `other` operand's panels."""
    bounds, counter = groups
    room, scales = _empty_panels(np.int64(_GROUP_PANELS), 2 * other.shape[1])
    while True:
        group = take_number(counter)
        if group >= len(bounds) - 1:
            return
        first = bounds[group]
        panels = room[: bounds[group + 1] - first]
        _pack(matrix, is_transposed, first, panels, scales)
        if is_left:
            _multiply_panels(
                panels, scales, other, other_scales, initial, outputs[first * _PANEL_ROWS :], np.int64(0)
            )
        else:
            _multiply_panels(other, other_scales, panels, scales, initial, outputs, first * _PANEL_ROWS)


@fast_kernel
def _multiply_panels(
    left: np.ndarray,
    left_scales: np.ndarray,
    right: np.ndarray,
    right_scales: np.ndarray,
    initial: np.ndarray,
    outputs: np.ndarray,
    first_column: int | np.int64,
) -> None:
    """Write the products of all panels, plus the `initial` row, into the outputs from `first_column` on."""
    for group in range(0, len(right), _GROUP_PANELS):
        for block in range(left_scales.shape[1]):
            start = block * _BLOCK_PAIRS
            for i in range(len(left)):
                for j in range(group, min(group + _GROUP_PANELS, len(right))):
                    column = first_column + j * _PANEL_ROWS
                    for lane in range(0, _PANEL_ROWS, _TILE_ROWS):
                        tile = _address(outputs, (i * _PANEL_ROWS + lane, column))
                        _multiply_tile(
                            _address(left, (i, start, lane)),
                            _address(right, (j, start, 0)),
                            min(_BLOCK_PAIRS, left.shape[1] - start) // _UNROLLED_PAIRS,
                            _address(left_scales, (i, block, lane)),
                            _address(right_scales, (j, block, 0)),
                            tile if block else _address(initial, (column,)),
                            outputs.shape[1] if block else 0,
                            tile,
                            outputs.shape[1],
                        )


# numba has no vector types, so the innermost loops are written in LLVM's own language.
_INT32 = ir.IntType(32)
_INT64 = ir.IntType(64)
_FLOATS = ir.VectorType(ir.FloatType(), _LANES)
_INTEGERS = ir.VectorType(_INT32, _LANES)
_SHORTS = ir.VectorType(ir.IntType(16), 2 * _LANES)


@intrinsic
def _address(context: Any, array: Any, index: Any) -> Any:
    """Return the address of an array's element."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0])
        indices = cgutils.unpack_tuple(builder, arguments[1])
        return builder.ptrtoint(cgutils.get_item_pointer(context, builder, array, data, indices), _INT64)

    return types.int64(array, index), generate


@intrinsic
def _keep_alive(context: Any, first: Any, second: Any) -> Any:
    """Do nothing. numba frees an array after its last use, and does not count a use of its address."""
    return types.void(first, second), lambda *_: None


def _pointer(builder: Any, address: Any, items: Any, kind: Any) -> Any:
    """Return a pointer to the value that lies so many 32-bit `items` after an address."""
    offset = builder.mul(_INT64(items) if isinstance(items, int) else items, _INT64(_ITEM_BYTES))
    return builder.inttoptr(builder.add(address, offset), kind.as_pointer())


def _load(builder: Any, address: Any, items: Any, kind: Any) -> Any:
    return builder.load(_pointer(builder, address, items, kind), align=_ITEM_BYTES)


def _broadcast(builder: Any, address: Any, items: Any, kind: Any) -> Any:
    """Load one value into all the lanes of a register."""
    first_lane = builder.insert_element(kind(None), _load(builder, address, items, kind.element), _INT32(0))
    return builder.shuffle_vector(first_lane, first_lane, _INTEGERS(0))


def _call(builder: Any, name: str, result: Any, *arguments: Any) -> Any:
    kind = ir.FunctionType(result, [each.type for each in arguments])
    return builder.call(cgutils.get_or_insert_function(builder.module, kind, name), arguments)


def _prefetch(builder: Any, pointer: Any) -> None:
    """Start to load a line into the cache, for writing."""
    function = builder.module.declare_intrinsic(
        "llvm.prefetch", [pointer.type], ir.FunctionType(ir.VoidType(), [pointer.type, *[_INT32] * 3])
    )
    builder.call(function, [pointer, _INT32(1), _INT32(3), _INT32(1)])


@intrinsic
def _interleave(context: Any, even: Any, odd: Any, factors: Any, pairs: Any) -> Any:
    """Scale and round 16 values from each of two rows, and store them as 16 pairs."""

    def generate(context: Any, builder: Any, signature: Any, addresses: Any) -> None:
        *rows, factors, pairs = addresses
        for lane in range(0, _PANEL_ROWS, _LANES):
            factor = _load(builder, factors, lane, _FLOATS)
            scaled = (builder.fmul(_load(builder, row, lane, _FLOATS), factor) for row in rows)
            low, high = (_call(builder, "llvm.x86.avx.cvt.ps2dq.256", _INTEGERS, each) for each in scaled)
            joined = builder.or_(builder.and_(low, _INTEGERS(0xFFFF)), builder.shl(high, _INTEGERS(16)))
            builder.store(joined, _pointer(builder, pairs, lane, _INTEGERS), align=_ITEM_BYTES)

    return types.void(*[types.int64] * 4), generate


@intrinsic
def _multiply_tile(
    context: Any,
    left: Any,
    right: Any,
    rounds: Any,
    left_scales: Any,
    right_scales: Any,
    initial: Any,
    initial_stride: Any,
    outputs: Any,
    stride: Any,
) -> Any:
    """Store `initial` plus the scaled products of one block, for four rows of one panel and 16 of another."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        left, right, rounds, left_scales, right_scales, initial, initial_stride, outputs, stride = arguments
        places = [(row, lane) for row in range(_TILE_ROWS) for lane in range(0, _PANEL_ROWS, _LANES)]
        sums = {place: cgutils.alloca_once_value(builder, _INTEGERS(None)) for place in places}
        for row in range(_TILE_ROWS):
            _prefetch(builder, _pointer(builder, outputs, builder.mul(stride, _INT64(row)), ir.IntType(8)))
        with cgutils.for_range(builder, rounds) as loop:
            done = builder.mul(loop.index, _INT64(_UNROLLED_PAIRS * _PANEL_ROWS))
            for pair in range(0, _UNROLLED_PAIRS * _PANEL_ROWS, _PANEL_ROWS):
                for (row, lane), total in sums.items():
                    repeated = _broadcast(builder, left, builder.add(done, _INT64(pair + row)), _INTEGERS)
                    lanes = _load(builder, right, builder.add(done, _INT64(pair + lane)), _SHORTS)
                    products = _call(
                        builder,
                        "llvm.x86.avx2.pmadd.wd",
                        _INTEGERS,
                        builder.bitcast(repeated, _SHORTS),
                        lanes,
                    )
                    builder.store(builder.add(builder.load(total), products), total)
        for (row, lane), total in sums.items():
            before, after = (
                builder.add(builder.mul(each, _INT64(row)), _INT64(lane)) for each in (initial_stride, stride)
            )
            scaled = builder.sitofp(builder.load(total), _FLOATS)
            scaled = builder.fmul(scaled, _broadcast(builder, left_scales, row, _FLOATS))
            scaled = builder.fmul(scaled, _load(builder, right_scales, lane, _FLOATS))
            result = builder.fadd(scaled, _load(builder, initial, before, _FLOATS))
            builder.store(result, _pointer(builder, outputs, after, _FLOATS), align=_ITEM_BYTES)

    return types.void(*[types.int64] * 9), generate
