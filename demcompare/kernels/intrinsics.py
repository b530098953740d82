"""Instructions that Numba has no function for, chiefly for the loops that scatter cells into tables.

Such a loop cannot vectorise across cells, since two cells may add to one row. It can still add a whole row at once,
and ask for a row before it needs it. All are written in LLVM's IR and take a plain address, so that they depend on
nothing of how Numba lays out an array. They can be called only from a kernel.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload

from demcompare.arrays import Array

COPIES = 4
"""Neighbouring cells mostly add to one row, and would each wait for the last. So they take turns among copies of it."""

_INT32 = ir.IntType(32)


def add_to_row(table: Array, row: Any, values: tuple[Any, ...]) -> None:
    """table[row] += values, as one vector instruction, where Numba would update one number at a time.

    table: float64[rows, n], C-contiguous
    values: a tuple of n float64
    """
    raise NotImplementedError


def prefetch(table: Array, index: Any) -> None:
    """Start fetching table[index] from memory. An index out of range does no harm.

    table: any[n], contiguous
    """
    raise NotImplementedError


def copy_16_bytes(values: Array, source: Any, target: Any) -> None:
    """values[target : target + 16] = values[source : source + 16], read before any is written. Nothing is checked.

    values: uint8[n], contiguous
    """
    raise NotImplementedError


def accumulate_16_bytes(values: Array, start: Any, total: Any) -> Any:
    """Running sums of values[start : start + 16], in place and on top of `total`, in four steps. Gives the last.

    values: uint8[n], contiguous
    """
    raise NotImplementedError


def _accumulate_at(typing_context: Any, address: Any, total: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, places = ir.VectorType(ir.IntType(8), 16), ir.VectorType(_INT32, 16)
        pointer, zeros = builder.inttoptr(arguments[0], kind.as_pointer()), ir.Constant(kind, None)
        sums = builder.load(pointer, typ=kind, align=1)
        for step in (1, 2, 4, 8):
            earlier = ir.Constant(places, [16] * step + list(range(16 - step)))
            sums = builder.add(sums, builder.shuffle_vector(sums, zeros, earlier))
        before = builder.shuffle_vector(
            builder.insert_element(zeros, arguments[1], _INT32(0)), zeros, ir.Constant(places, None)
        )
        builder.store(builder.add(sums, before), pointer, align=1)
        return builder.add(arguments[1], builder.extract_element(sums, _INT32(15)))

    return types.uint8(types.intp, types.uint8), generate


def _copy_at(typing_context: Any, source: Any, target: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        kind = ir.VectorType(ir.IntType(8), 16)
        first, second = (builder.inttoptr(each, kind.as_pointer()) for each in arguments)
        builder.store(builder.load(first, typ=kind, align=1), second, align=1)

    return types.void(types.intp, types.intp), generate


def _add_at(typing_context: Any, address: Any, values: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector_type = ir.VectorType(ir.DoubleType(), len(values))
        pointer = builder.inttoptr(arguments[0], vector_type.as_pointer())
        vector = ir.Constant(vector_type, ir.Undefined)
        for index in range(len(values)):
            vector = builder.insert_element(vector, builder.extract_value(arguments[1], index), _INT32(index))
        builder.store(builder.fadd(builder.load(pointer, typ=vector_type, align=8), vector), pointer, align=8)

    return types.void(types.intp, values), generate


def _prefetch_at(typing_context: Any, address: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        pointer = builder.inttoptr(arguments[0], ir.IntType(8).as_pointer())
        kind = ir.FunctionType(ir.VoidType(), [pointer.type, _INT32, _INT32, _INT32])
        for_writing, keep_in_all_caches, data = map(_INT32, (1, 3, 1))
        function = builder.module.declare_intrinsic("llvm.prefetch", [pointer.type], kind)
        builder.call(function, [pointer, for_writing, keep_in_all_caches, data])

    return types.void(types.intp), generate


def _compile_add_to_row(table, row, values):  # type: ignore[no-untyped-def]
    if not (isinstance(table, types.Array) and table.layout == "C" and table.dtype == values.dtype == types.float64):
        return None
    return lambda table, row, values: _ADD_AT(np.intp(table.ctypes.data) + np.intp(row) * 8 * len(values), values)


def _compile_prefetch(table, index):  # type: ignore[no-untyped-def]
    size = table.dtype.bitwidth // 8
    return lambda table, index: _PREFETCH_AT(np.intp(table.ctypes.data) + np.intp(index) * size)


def _compile_copy(values, source, target):  # type: ignore[no-untyped-def]
    return lambda values, source, target: _COPY_AT(
        np.intp(values.ctypes.data) + np.intp(source), np.intp(values.ctypes.data) + np.intp(target)
    )


def _compile_accumulate(values, start, total):  # type: ignore[no-untyped-def]
    return lambda values, start, total: _ACCUMULATE_AT(np.intp(values.ctypes.data) + np.intp(start), total)


_ACCUMULATE_AT: Any = intrinsic(_accumulate_at)
_COPY_AT: Any = intrinsic(_copy_at)
_ADD_AT: Any = intrinsic(_add_at)
_PREFETCH_AT: Any = intrinsic(_prefetch_at)
overload(add_to_row, jit_options={"forceinline": True})(_compile_add_to_row)
overload(prefetch, jit_options={"forceinline": True})(_compile_prefetch)
overload(copy_16_bytes, jit_options={"forceinline": True})(_compile_copy)
overload(accumulate_16_bytes, jit_options={"forceinline": True})(_compile_accumulate)
