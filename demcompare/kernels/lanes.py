"""One vector instruction for a row of sums, which Numba would otherwise update one number at a time."""

from typing import Any

from llvmlite import ir
from numba.core import types
from numba.extending import intrinsic


def _add_to_row(typing_context: Any, table: Any, row: Any, values: Any) -> Any:
    """table[row] += values, for a C-contiguous float64 table with as many columns as there are values."""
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


add_to_row: Any = intrinsic(_add_to_row)
