"""Rounds differences to a grid for each node and tensor, and adds the result to estimates.

Tensor t has the columns `offsets[t]:offsets[t + 1]`, and `grids` has a column for each tensor.
"""

import numpy as np
import torch
from torch import Tensor

from . import transfer
from .chunks import chunks
from .runtime import BLOCK, Array, compiled, over_columns, use_loops
from .scattered import Rows, Scattered, scattered, segment
from .symbols import Sparse

# This fraction of a grid step is added to a magnitude before it is rounded down. Rounding to the
# nearest multiple would overshoot, and neighbours would go on swapping one step back and forth.
ROUND_UP = 0.05


def _tensors_in(offsets: Array, cut: slice) -> tuple[int, Array]:
    """Return the first tensor in a chunk of columns, and each tensor's number of columns there."""
    first, last = (np.searchsorted(offsets, [cut.start, cut.stop - 1], "right") - 1).tolist()
    return first, np.diff(offsets[first : last + 2].clip(cut.start, cut.stop))


def spread(per_tensor: Tensor, offsets: Array, cut: slice) -> Tensor:
    """Repeat each tensor's value over its columns in `cut`, or broadcast it if there is one."""
    first, sizes = _tensors_in(offsets, cut)
    values = per_tensor[..., first : first + len(sizes)]
    if len(sizes) == 1:
        return values
    repeats = transfer.upload(sizes, values.device)
    return values.repeat_interleave(repeats, -1, output_size=cut.stop - cut.start)


@compiled
def _sample_loop(x: Scattered, origin: Array, columns: Array, starts: Array) -> Array:
    out = np.empty((len(origin), len(columns)), origin.dtype)
    for row in range(len(out)):
        for tensor in range(len(starts) - 1):
            first = x.offsets[tensor]
            live = segment(x, row, tensor, first, x.offsets[tensor + 1], origin)
            for k in range(starts[tensor], starts[tensor + 1]):
                out[row, k] = live[columns[k] - first] - origin[row, columns[k]]
    return out


def sample(
    x: Rows, origin: Tensor, offsets: Array, columns: Array, starts: Array
) -> Array | Tensor:
    """Return (x − origin)[:, columns], which may still be on a device.

    Tensor t has `columns[starts[t]:starts[t + 1]]`.
    """
    if isinstance(x, Scattered) or use_loops(origin):
        return _sample_loop(scattered(x, offsets), origin.numpy(), columns, starts)
    at = transfer.indices_to_device(columns, x.shape[1], x.device)
    return x.index_select(1, at) - origin.index_select(1, at)


@compiled
def _largest_loop(
    x: Array, origin: Array, offsets: Array, word: Array, start: int, stop: int
) -> Array:
    """Compare magnitudes as integers of `word`'s dtype, which vectorizes and ranks NaN highest."""
    out = np.zeros((len(x), len(offsets) - 1), word.dtype)
    sizes = np.empty(BLOCK, x.dtype)
    bits = sizes.view(word.dtype)
    for row in range(len(x)):
        for tensor in range(len(offsets) - 1):
            end, most = min(offsets[tensor + 1], stop), out[row, tensor]
            for a in range(max(offsets[tensor], start), end, BLOCK):
                b = min(a + BLOCK, end)
                new, old = x[row, a:b], origin[row, a:b]
                for i in range(b - a):
                    sizes[i] = abs(new[i] - old[i])
                for i in range(b - a):
                    most = max(most, bits[i])
            out[row, tensor] = most
    return out.view(x.dtype)


def largest(x: Tensor, origin: Tensor, offsets: Array) -> Array | Tensor:
    """Return the largest |x − origin| of each row and tensor, or NaN. It may be on a device."""
    if use_loops(x):
        word = np.empty(0, f"i{x.element_size()}")
        found = over_columns(_largest_loop, x.shape, x.numpy(), origin.numpy(), offsets, word)
        return found[0] if len(found) == 1 else np.max(found, 0)
    out = x.new_zeros(len(offsets) - 1, len(x))
    for cut in chunks(x):
        first, sizes = _tensors_in(offsets, cut)
        parts = (x[:, cut] - origin[:, cut]).abs_().split(sizes.tolist(), 1)
        for tensor, part in enumerate(parts, first):
            if part.numel():
                out[tensor] = out[tensor].maximum(part.amax(1))
    return out.T.contiguous()


@compiled
def _round_loop(
    x: Array, origin: Array, offsets: Array, inverses: Array, out: Array, start: int, stop: int
) -> None:
    up = x.dtype.type(ROUND_UP)
    for row in range(len(x)):
        for tensor in range(len(offsets) - 1):
            a, b = max(offsets[tensor], start), min(offsets[tensor + 1], stop)
            new, old, symbols = x[row, a:b], origin[row, a:b], out[row, a:b]
            inverse = inverses[row, tensor]
            for i in range(b - a):
                value = (new[i] - old[i]) * inverse
                symbols[i] = np.int32(value + np.copysign(up, value))


def round_to(x: Tensor, origin: Tensor, offsets: Array, grids: Array) -> Array:
    """Return (x − origin) / grids as int16, which it must fit.

    Each magnitude is raised by `ROUND_UP` and then rounded down.
    """
    if use_loops(x):
        out = np.empty(x.shape, np.int16)
        over_columns(_round_loop, x.shape, x.numpy(), origin.numpy(), offsets, 1 / grids, out)
        return out
    symbols, inverses = (
        x.new_empty(x.shape, dtype=torch.int16),
        transfer.upload(1 / grids, x.device),
    )
    escapes = []
    for cut in chunks(x):
        value = (x[:, cut] - origin[:, cut]).mul_(spread(inverses, offsets, cut))
        size = value.abs().add_(ROUND_UP).floor_()
        symbols[:, cut] = torch.copysign(size, value, out=value)
        escapes.append(transfer.escapes_at_each_width(size))
    (counts,) = transfer.fetch(torch.stack(escapes))
    return transfer.to_host(symbols.view(-1), counts.sum(0)).reshape(x.shape)


@compiled
def _add_dense(
    into: Array, symbols: Array, offsets: Array, grids: Array, start: int, stop: int
) -> None:
    real = into.dtype.type
    for row in range(len(into)):
        for tensor in range(len(offsets) - 1):
            a, b = max(offsets[tensor], start), min(offsets[tensor + 1], stop)
            target, source, grid = into[row, a:b], symbols[row, a:b], grids[row, tensor]
            for i in range(b - a):
                target[i] += real(source[i]) * grid


@compiled
def _add_sparse(into: Array, symbols: Sparse, offsets: Array, grids: Array) -> None:
    real = into.dtype.type
    for row in range(len(into)):
        tensor = 0
        for k in range(symbols.starts[row], symbols.starts[row + 1]):
            while symbols.columns[k] >= offsets[tensor + 1]:
                tensor += 1
            into[row, symbols.columns[k]] += real(symbols.values[k]) * grids[row, tensor]


def add(into: Tensor, symbols: Array | Sparse, offsets: Array, grids: Array) -> None:
    """Add each symbol times its tensor's grid to `into`."""
    if not use_loops(into):
        dense = symbols.dense(into.shape[1]) if isinstance(symbols, Sparse) else symbols
        arrived, steps = transfer.to_device(dense, into.device), transfer.upload(grids, into.device)
        for cut in chunks(into):
            into[:, cut].add_(arrived[:, cut].to(into.dtype).mul_(spread(steps, offsets, cut)))
    elif isinstance(symbols, Sparse):
        _add_sparse(into.numpy(), symbols, offsets, grids)
    else:
        over_columns(_add_dense, into.shape, into.numpy(), symbols, offsets, grids)
