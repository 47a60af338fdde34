"""Whole numbers of any size as int64 symbols, and the sparse form of a symbol matrix.

Below 2^53 a symbol is the number itself. Above, float64 holds only whole numbers, few enough to be
counted off in what is left of int64's range. So no finite number ever wraps or clips.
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
        """The row of each entry."""
        return np.repeat(np.arange(len(self.starts) - 1), np.diff(self.starts))


@compiled
def _fit_int16(symbols: Array) -> bool:
    misfits = False
    for symbol in symbols:
        misfits |= not -(2**15) < symbol < 2**15
    return not misfits


def narrowed(symbols: Array) -> Array:
    """int64 symbols as int16 if they fit. The compiled loops take those two types."""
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
    """Twin of `to_symbol`."""
    size = whole.double().abs()
    rank = torch.where(
        size < _EXACT, size.clamp(max=_EXACT).long(), size.view(torch.int64) - _SHIFT
    )
    return torch.where(whole < 0, -rank, rank)


def to_numbers(symbols: torch.Tensor) -> torch.Tensor:
    """Twin of `to_number`."""
    rank = symbols.long().abs()
    size = torch.where(rank < _EXACT, rank.double(), (rank + _SHIFT).view(torch.float64))
    return torch.where(symbols < 0, -size, size)
