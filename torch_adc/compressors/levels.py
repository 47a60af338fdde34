"""Defines the quantizers whose levels the user chooses."""

import numbers
from collections.abc import Sequence

import torch
from torch import Tensor

from ..kernels.symbols import to_numbers, to_symbols
from ..settings import integer
from .codec import Compressor
from .rounding import random_like, round_at_random

Levels = int | Sequence[float] | Tensor


class _Partition(Compressor):
    """Numbers levels from the one nearest 0, and continues them at the outermost spacings."""

    unbiased = True
    error_bound = "absolute"

    def __init__(self, levels: Tensor) -> None:
        super().__init__()
        if levels.ndim != 1 or len(levels) < 2 or not _increasing(levels):
            raise ValueError(
                f"levels={levels.tolist()} is invalid: pass two or more finite, increasing numbers"
            )
        self.levels = tuple(levels.tolist())
        self._table = levels
        self._zero = int(levels.abs().argmin())

    def _position(self, z: Tensor) -> Tensor:
        """Return the level number of z, interpolated between the two enclosing levels."""
        table = self._table.to(z.device)
        i = (torch.searchsorted(table, z, right=True) - 1).clamp(0, len(table) - 2)
        return i - self._zero + (z - table[i]) / (table[i + 1] - table[i])

    def _level(self, number: Tensor) -> Tensor:
        table, index = self._table.to(number.device), number + self._zero
        nearest = index.clamp(0, len(table) - 1)
        spacing = torch.where(index < 0, table[1] - table[0], table[-1] - table[-2])
        return table[nearest.long()] + (index - nearest) * spacing


def _increasing(levels: Tensor) -> bool:
    return bool(levels.isfinite().all() and (levels.diff() > 0).all())


def _table(levels: Levels) -> Tensor:
    if isinstance(levels, numbers.Integral):
        count = integer("levels", levels)
        return torch.arange(count + 1, dtype=torch.float64) / count
    return torch.as_tensor(levels, dtype=torch.float64, device="cpu").clone()


class LowPrecisionQuantizer(_Partition):
    """Round each value at random to one of the two levels that enclose it, without bias.

    Each value's variance is at most a quarter of the square of the widest interval. This is Example
    1 of Zhang et al.

    Args:
        levels: increasing numbers, or an integer m for m equal intervals of [0, 1]. The levels
            continue beyond both ends at the outermost spacing, so nothing is clipped.

    Example:
        >>> import torch
        >>> from torch_adc.compressors import LowPrecisionQuantizer
        >>> draws = LowPrecisionQuantizer([0, 0.25, 1])(torch.full((10_000,), 0.4))
        >>> draws.unique().tolist(), round(draws.mean().item(), 1)
        ([0.25, 1.0], 0.4)
    """

    def __init__(self, levels: Levels) -> None:
        super().__init__(_table(levels))

    def encode(self, z: Tensor, generator: torch.Generator) -> tuple[Tensor, None]:
        return to_symbols(round_at_random(self._position(z.double()), generator)), None

    def decode(self, symbols: Tensor, floats: None) -> Tensor:
        return self._level(to_numbers(symbols))


class QuantizationSparsifier(_Partition):
    """Round each magnitude at random to the next level above it or to 0, without bias.

    A value z becomes ±a with probability |z| / a, where a is the next level above |z|. This is
    Example 3 of Zhang et al., which ends at the top level M. Larger values are rounded as
    `LowPrecisionQuantizer` rounds them. So for every z, each value's variance is at most M times
    the widest interval.

    Args:
        levels: increasing magnitudes, with or without 0, or an integer m for m equal intervals of
            [0, 1].

    Example:
        >>> import torch
        >>> from torch_adc.compressors import QuantizationSparsifier
        >>> draws = QuantizationSparsifier([0.5, 1, 2])(torch.full((10_000,), -0.7))
        >>> draws.unique().tolist(), round(draws.mean().item(), 1)
        ([-1.0, 0.0], -0.7)
    """

    def __init__(self, levels: Levels) -> None:
        table = _table(levels)
        if (table < 0).any():
            raise ValueError(f"levels={table.tolist()} is invalid: pass magnitudes, none negative")
        missing_zero = table.ndim == 1 and len(table) > 0 and table[0] > 0
        super().__init__(torch.cat([table.new_zeros(1), table]) if missing_zero else table)

    def encode(self, z: Tensor, generator: torch.Generator) -> tuple[Tensor, None]:
        size = z.double().abs()
        position = self._position(size)
        above = position.floor() + 1
        inside = above * (random_like(size, generator) < size / self._level(above))
        number = torch.where(size < self.levels[-1], inside, round_at_random(position, generator))
        return to_symbols(number * z.sign()), None

    def decode(self, symbols: Tensor, floats: None) -> Tensor:
        return self._level(to_numbers(symbols.abs())) * symbols.sign()
