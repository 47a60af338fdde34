"""Sums a few weighted rows of a small table, which is one row of a sparse matrix product."""

from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from .runtime import Array, compiled

LANES = 32  # This many values are summed at once in registers.


@compiled
def padded(width: int) -> int:
    """Round a table's number of columns up to a multiple of `LANES`."""
    return -(-width // LANES) * LANES


@intrinsic
def _sum_lanes(_context: Any, *types: Any) -> Any:
    """Sum `LANES` columns in explicit vector code, as LLVM's checks cost more than such sums."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        given = cgutils.unpack_tuple(builder, arguments[0])
        arrays = zip(types[:4], given, strict=False)
        table, picks, weights, out = (context.make_array(t)(context, builder, a) for t, a in arrays)
        count, column, at = given[4:]
        width, real = builder.extract_value(table.shape, 1), types[0].dtype
        vector, align = ir.VectorType(context.get_value_type(real), LANES), real.bitwidth // 8
        everywhere = ir.VectorType(cgutils.int32_t, LANES)(None)

        def lanes(array: Any, index: Any) -> Any:
            return builder.bitcast(builder.gep(array.data, [index]), vector.as_pointer())

        total = cgutils.alloca_once_value(builder, vector(None))
        with cgutils.for_range(builder, count) as loop:
            pick, weight = (
                builder.load(builder.gep(a.data, [loop.index])) for a in (picks, weights)
            )
            start = builder.add(builder.mul(builder.zext(pick, width.type), width), column)
            weight = builder.insert_element(vector(None), weight, cgutils.int32_t(0))
            weight = builder.shuffle_vector(weight, weight, everywhere)
            term = builder.fmul(weight, builder.load(lanes(table, start), align=align))
            builder.store(builder.fadd(builder.load(total), term), total)
        builder.store(builder.load(total), lanes(out, at), align=align)

    return numba.void(numba.types.StarArgTuple.from_types(types)), generate


@compiled
def sum_rows(table: Array, picks: Array, weights: Array, count: int, out: Array, at: int) -> None:
    """Write Σ weights[k]·table[picks[k]] over k < count into `out`, from index `at` on.

    All arrays must be contiguous, the table's width must be `padded`, and `picks` must be uint32.
    """
    for column in range(0, table.shape[1], LANES):
        _sum_lanes(table, picks, weights, out, count, column, at + column)
