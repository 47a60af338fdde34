"""Represents whole numbers of any size as int64 symbols, and symbol matrices in sparse form.

Below 2^53 a symbol is the number itself. Above that, float64 holds only whole numbers, and few
enough of them to be numbered in the rest of int64's range. So no finite number ever wraps or clips.
"""

from typing import NamedTuple

import numpy as np
import torch

from .runtime import Array, Integer, compiled

_EXACT = 1 << 53
_SHIFT = int(np.float64(_EXACT).view(np.int64)) - _EXACT


class Sparse(NamedTuple):
    """Row i holds `values[k]` at `columns[k]`, ascending, for k in `starts[i]:starts[i + 1]`."""

    starts: Array
    columns: Array
    values: Array

    def dense(self, size: int) -> Array:
        rows = np.zeros((len(self.starts) - 1, size), self.values.dtype)
        rows[self.rows(), self.columns] = self.values
        return rows

    def rows(self) -> Array:
        """Return the row of each entry."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))


@compiled
def _fit_int16(symbols: Array) -> bool:
    overflowed = False
    for symbol in symbols:
        overflowed |= not -(2**15) < symbol < 2**15
    return not overflowed


def narrowed(symbols: Array) -> Array:
    """Convert int64 symbols to int16 if they all fit. The compiled loops take those two types."""
    return symbols.astype(np.int16) if _fit_int16(symbols.ravel()) else symbols


@compiled
def to_symbol(whole: float) -> int:
    if abs(whole) < _EXACT:
        return int(whole)
    rank = int(np.float64(abs(whole)).view(np.int64)) - _SHIFT
    return rank if whole > 0 else -rank


@compiled
def to_number(symbol: Integer) -> float:
    if abs(symbol) < _EXACT:
        return float(symbol)
    magnitude = float(np.int64(abs(symbol) + _SHIFT).view(np.float64))
    return magnitude if symbol > 0 else -magnitude


def to_symbols(whole: torch.Tensor) -> torch.Tensor:
    """Convert a tensor of whole floats to symbols, as `to_symbol` does for one number."""
    size = whole.double().abs()
    rank = torch.where(
        size < _EXACT, size.clamp(max=_EXACT).long(), size.view(torch.int64) - _SHIFT
    )
    return torch.where(whole < 0, -rank, rank)


def to_numbers(symbols: torch.Tensor) -> torch.Tensor:
    """Convert a tensor of symbols to float64, as `to_number` does for one symbol."""
    if symbols.element_size() < 8:
        return symbols.double()
    rank = symbols.abs()
    size = torch.where(rank < _EXACT, rank.double(), (rank + _SHIFT).view(torch.float64))
    return torch.where(symbols < 0, -size, size)


def as_sparse(symbols: Array | Sparse) -> Sparse:
    if isinstance(symbols, Sparse):
        return symbols
    rows, columns = symbols.nonzero()
    starts = np.searchsorted(rows, np.arange(len(symbols) + 1))
    return Sparse(starts, columns.astype(np.uint32), symbols[rows, columns])


@compiled
def _is_well_formed(starts: Array, columns: Array, values: Array, size: int) -> bool:
    faults = starts[0] != 0 or not starts[-1] == len(columns) == len(values)
    for row in range(len(starts) - 1):
        faults |= starts[row] > starts[row + 1]
    if faults:
        return False
    for row in range(len(starts) - 1):
        own = columns[starts[row] : starts[row + 1]]
        for k in range(1, len(own)):
            faults |= own[k - 1] >= own[k]
        faults |= len(own) > 0 and own[-1] >= size
    for value in values:
        faults |= value == 0
    return not faults


def checked_sparse(
    starts: Array, columns: Array, values: Array, shape: tuple[int, int]
) -> Sparse | None:
    """Return the arrays in the types that loops take, or None unless they form such a matrix."""
    for part in starts, columns, values:
        if not (isinstance(part, np.ndarray) and part.ndim == 1 and part.dtype.kind in "iu"):
            return None
    if columns.dtype != np.uint32:
        columns = np.where((columns >= 0) & (columns < shape[1]), columns, shape[1])
    if values.dtype != np.int16:
        values = narrowed(np.ascontiguousarray(values, np.int64))
    starts, columns = (
        np.ascontiguousarray(starts, np.int64),
        np.ascontiguousarray(columns, np.uint32),
    )
    if len(starts) == shape[0] + 1 and _is_well_formed(starts, columns, values, shape[1]):
        return Sparse(starts, columns, np.ascontiguousarray(values))
    return None
