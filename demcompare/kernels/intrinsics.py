"""Two instructions that Numba has no word for, which the loops that scatter cells into tables need."""

from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.extending import intrinsic

COPIES = 4
"""Neighbouring cells mostly add to one row, and would each wait for the last. So they take turns among copies of it."""


def _add_to_row(typing_context: Any, table: Any, row: Any, values: Any) -> Any:
    """table[row] += values, for a C-contiguous float64 table with as many columns as there are values.

    It is one vector instruction, where Numba would update one number at a time.
    """
    if not (isinstance(table, types.Array) and table.layout == "C" and table.dtype == values.dtype == types.float64):
        return None

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        vector_type = ir.VectorType(ir.DoubleType(), values.count)
        start = context.make_array(table)(context, builder, arguments[0]).data
        index = context.cast(builder, arguments[1], row, types.intp)
        offset = builder.mul(index, context.get_constant(types.intp, values.count))
        address = builder.bitcast(builder.gep(start, [offset]), vector_type.as_pointer())
        vector = ir.Constant(vector_type, ir.Undefined)
        for lane in range(values.count):
            vector = builder.insert_element(vector, builder.extract_value(arguments[2], lane), ir.IntType(32)(lane))
        builder.store(builder.fadd(builder.load(address, typ=vector_type, align=8), vector), address, align=8)

    return types.void(table, row, values), generate


def _prefetch(typing_context: Any, table: Any, index: Any) -> Any:
    """Start fetching table[index] from memory. An index out of range does no harm."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        start = context.make_array(table)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(start, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, *[cgutils.int32_t] * 3])
        for_writing, keep_in_all_caches, data = map(cgutils.int32_t, (1, 3, 1))
        function = builder.module.declare_intrinsic("llvm.prefetch", [address.type], kind)
        builder.call(function, [address, for_writing, keep_in_all_caches, data])

    return types.void(table, index), generate


add_to_row: Any = intrinsic(_add_to_row)
prefetch: Any = intrinsic(_prefetch)
