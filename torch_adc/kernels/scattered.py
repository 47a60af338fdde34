"""Lets compiled loops treat each node's parameters as one row of a matrix, without copying."""

from typing import Any, NamedTuple

import numba
import numpy as np
import torch
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic

from .runtime import Array, compiled, over_columns


class Scattered(NamedTuple):
    """Says that columns `offsets[t]:offsets[t + 1]` of row i lie on the CPU at `addresses[i, t]`.

    Its creator must ensure that the memory is valid, and discard it before the tensors can move.
    """

    addresses: Array
    offsets: Array


Rows = Scattered | torch.Tensor


def scattered(rows: Rows, offsets: Array) -> Scattered:
    """Describe a contiguous CPU matrix in the same way as parameters in place."""
    if isinstance(rows, Scattered):
        return rows
    first = np.arange(len(rows))[:, None] * rows.shape[1] + offsets[:-1]
    return Scattered(rows.data_ptr() + first * rows.element_size(), offsets)


@intrinsic
def _pointer(_context: Any, address: Any, like: Any) -> Any:
    pointer = numba.types.CPointer(like.dtype)

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        return builder.inttoptr(arguments[0], context.get_value_type(pointer))

    return pointer(address, like), generate


@intrinsic
def prefetch(_context: Any, array: Any, index: Any) -> Any:
    """Start loading `array[index]`, for loops that jump through more than the caches hold."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        data = context.make_array(array)(context, builder, arguments[0]).data
        address = builder.bitcast(builder.gep(data, [arguments[1]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = builder.module.declare_intrinsic("llvm.prefetch", [cgutils.voidptr_t], kind)
        # The flags ask for a write, to be kept in every level of the data cache.
        builder.call(function, [address, *map(cgutils.int32_t, (1, 3, 1))])

    return numba.void(array, index), generate


@compiled
def segment(x: Scattered, row: int, tensor: int, start: int, stop: int, like: Array) -> Array:
    """Return columns `start:stop` of a row, all in one tensor, as an array of `like`'s dtype."""
    address = x.addresses[row, tensor] + (start - x.offsets[tensor]) * like.itemsize
    return values_at(address, stop - start, like)


@compiled
def values_at(address: int, count: int, like: Array) -> Array:
    return numba.carray(_pointer(address, like), count)


@compiled
def _copy_loop(x: Scattered, flat: Array, to_flat: bool, start: int, stop: int) -> None:
    for row in range(len(flat)):
        for tensor in range(len(x.offsets) - 1):
            a, b = max(x.offsets[tensor], start), min(x.offsets[tensor + 1], stop)
            if a < b:
                live, stored = segment(x, row, tensor, a, b, flat), flat[row, a:b]
                source, target = (live, stored) if to_flat else (stored, live)
                for i in range(b - a):
                    target[i] = source[i]


def copy(x: Scattered, flat: torch.Tensor, *, to_flat: bool) -> None:
    """Copy between parameters and a contiguous matrix."""
    over_columns(_copy_loop, flat.shape, x, flat.numpy(), to_flat)


@compiled
def gather(addresses: Array, indices: Array, out: Array) -> None:
    """Fill `out[i, t]` from `indices[t]` within tensor t of row i."""
    for row in range(len(out)):
        for tensor in range(len(indices)):
            live = _pointer(addresses[row, tensor], out)
            for k in range(indices.shape[1]):
                out[row, tensor, k] = live[indices[tensor, k]]
