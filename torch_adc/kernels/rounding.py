"""Rounds amplified differences without bias, and adds the result to estimates."""

import numpy as np
import torch

from . import noise, transfer
from .chunks import chunks
from .runtime import BLOCK, Array, compiled, over_columns, use_loops
from .symbols import Sparse, to_number, to_numbers, to_symbol, to_symbols

_NARROW = 32766.0


class NotFinite(ArithmeticError):
    """A value to be sent is NaN or infinite."""

    def __init__(self, row: int, column: int) -> None:
        super().__init__(f"cannot compress NaN or infinity, found at index {column}")
        self.row, self.column = row, column


def require_finite(rows: torch.Tensor) -> None:
    # The sum is one cheap pass. If it merely overflows, the search below finds nothing.
    if rows.sum().isfinite():
        return
    bad = (~rows.isfinite()).nonzero()
    if len(bad):
        raise NotFinite(*bad[0].tolist())


@compiled
def _round_narrow(
    x: Array, origin: Array, gain: float, keys: Array, out: Array, start: int, stop: int
) -> bool:
    """Round to int16 with vector instructions, and return whether all was finite and fitted."""
    real = x.dtype.type
    factor, draws, overflowed = real(gain), np.empty(BLOCK, np.float32), False
    for row in range(len(x)):
        for a in range(start, stop, BLOCK):
            b = min(a + BLOCK, stop)
            new, old, symbols = x[row, a:b], origin[row, a:b], out[row, a:b]
            noise.uniform(keys[row], a, draws[: b - a])
            for i in range(b - a):
                value = (new[i] - old[i]) * factor
                fits = abs(value) <= real(_NARROW)
                overflowed |= not fits
                value = value if fits else real(0)
                floor = np.floor(value)
                symbols[i] = np.int32(floor + real(1) if draws[i] < value - floor else floor)
    return not overflowed


@compiled
def _round_wide(x: Array, origin: Array, gain: float, keys: Array, out: Array) -> int:
    """Round to int64 symbols, and return the flat index of the first non-finite value, or -1."""
    draws = np.empty(x.shape[1], np.float32)
    for row in range(len(x)):
        noise.uniform(keys[row], 0, draws)
        for i in range(len(draws)):
            value = (x[row, i] - origin[row, i]) * x.dtype.type(gain)
            whole = np.float64(np.floor(value)) + (draws[i] < value - np.floor(value))
            if not np.isfinite(whole):  # The value may have overflowed only in float32.
                whole = np.rint((np.float64(x[row, i]) - origin[row, i]) * gain)
                if not np.isfinite(whole):
                    return row * len(draws) + i
            out[row, i] = to_symbol(whole)
    return -1


def round_randomly(x: torch.Tensor, origin: torch.Tensor, gain: float, keys: Array) -> Array:
    """Round z = gain·(x − origin) to ⌊z⌋ + 1 with probability z − ⌊z⌋, and otherwise to ⌊z⌋."""
    if not use_loops(x):
        return _round_in_torch(x, origin, gain, keys)
    arguments = x.numpy(), origin.numpy(), gain, keys
    narrow = np.empty(x.shape, np.int16)
    if all(over_columns(_round_narrow, x.shape, *arguments, narrow)):
        return narrow
    wide = np.empty(x.shape, np.int64)
    bad = _round_wide(*arguments, wide)
    if bad >= 0:
        raise NotFinite(*divmod(bad, x.shape[1]))
    return wide


def _round_in_torch(x: torch.Tensor, origin: torch.Tensor, gain: float, keys: Array) -> Array:
    symbols, key = x.new_empty(x.shape, dtype=torch.int16), noise.halves(keys, x.device)
    largest, escapes = [], []
    for cut in chunks(x):
        value = (x[:, cut] - origin[:, cut]).mul_(gain)
        whole, draws = value.floor(), noise.uniform_at(key, cut)
        symbols[:, cut] = whole.add_(value.sub_(whole).gt_(draws))
        largest.append(whole.abs_().amax())
        escapes.append(transfer.escapes_at_each_width(whole))
    sizes, counts = transfer.fetch(torch.stack(largest), torch.stack(escapes))
    if not (sizes <= _NARROW).all():
        return _round_wide_in_torch(x, origin, gain, keys)
    return transfer.to_host(symbols.view(-1), counts.sum(0)).reshape(x.shape)


def _round_wide_in_torch(x: torch.Tensor, origin: torch.Tensor, gain: float, keys: Array) -> Array:
    value = (x - origin) * gain
    floor = value.floor()
    whole = floor.double() + (noise.uniform_in_torch(keys, x.shape[1], x.device) < value - floor)
    if not whole.isfinite().all():
        whole = whole.where(whole.isfinite(), ((x.double() - origin) * gain).round())
        require_finite(whole)
    return to_symbols(whole).cpu().numpy()


@compiled
def _add_dense(into: Array, symbols: Array, scale: float, start: int, stop: int) -> None:
    for row in range(len(into)):
        target, source = into[row, start:stop], symbols[row, start:stop]
        if symbols.itemsize < 8:
            for i in range(stop - start):
                target[i] += np.float64(source[i]) * scale
        else:
            for i in range(stop - start):
                target[i] += to_number(np.int64(source[i])) * scale


@compiled
def _add_sparse(into: Array, symbols: Sparse, scale: float) -> None:
    for row in range(len(into)):
        for k in range(symbols.starts[row], symbols.starts[row + 1]):
            into[row, symbols.columns[k]] += to_number(np.int64(symbols.values[k])) * scale


def add_scaled(into: torch.Tensor, symbols: Array | Sparse, scale: float) -> None:
    """Add scale·symbols to `into`, computing in float64 and rounding once."""
    if not use_loops(into):
        dense = symbols.dense(into.shape[1]) if isinstance(symbols, Sparse) else symbols
        arrived = transfer.to_device(dense, into.device)
        for cut in chunks(into):
            into[:, cut] = to_numbers(arrived[:, cut]).mul_(scale).add_(into[:, cut])
    elif isinstance(symbols, Sparse):
        _add_sparse(into.numpy(), symbols, scale)
    else:
        over_columns(_add_dense, into.shape, into.numpy(), symbols, scale)
