"""Counter-based noise: a pure function of (seed, node, message, column), with no state to save."""

from typing import Any

import numba
import numpy as np
import torch
from numba.extending import intrinsic

from . import transfer
from .runtime import Array, compiled

_MASK = 0xFFFFFFFF
_FIRST, _SECOND = 0x7FEB352D, 0x846CA68B  # multipliers of the lowbias32 integer hash


@compiled
def _stir(word: np.uint64) -> np.uint64:
    """One step of splitmix64."""
    word = word + np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@compiled
def keys(seed: int, first_node: int, count: int, sequence: int) -> Array:
    """One non-negative int64 key for each of `count` consecutive nodes' messages."""
    result = np.empty(count, np.int64)
    for i in range(count):
        node = _stir(_stir(np.uint64(seed)) ^ np.uint64(first_node + i))
        result[i] = _stir(node ^ np.uint64(sequence)) >> np.uint64(1)
    return result


@intrinsic
def _round(_context: Any, _word: Any, _shift: Any, _factor: Any) -> Any:
    """(word ^ word >> shift) * factor. numba would widen it to 64 bits, at half the speed."""

    def generate(_context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        word, shift, factor = arguments
        return builder.mul(builder.xor(word, builder.lshr(word, shift)), factor)

    return numba.uint32(numba.uint32, numba.uint32, numba.uint32), generate


@compiled
def uniform(key: int, start: int, out: Array) -> None:
    """Fill `out` with the draws from [0, 1) for the columns from `start` on."""
    counter = np.uint32(np.uint32(key) + np.uint32(start))
    for i in range(len(out)):
        word = _round(counter, np.uint32(16), np.uint32(_FIRST))
        word = _round(np.uint32(word ^ np.uint32(key >> 32)), np.uint32(15), np.uint32(_SECOND))
        word = _round(word, np.uint32(16), np.uint32(_FIRST))
        out[i] = np.float32(np.int32(word >> np.uint32(8))) * np.float32(2.0**-24)
        counter = np.uint32(counter + np.uint32(1))


def uniform_twin(row_keys: Array, size: int, device: torch.device) -> torch.Tensor:
    """`uniform` for every key and column."""
    return uniform_at(halves(row_keys, device), slice(0, size))


def halves(row_keys: Array, device: torch.device) -> torch.Tensor:
    """The low and the high word of each key, in a row."""
    words = np.stack([row_keys & _MASK, row_keys >> 32], 1).astype(np.uint32)
    return transfer.upload(words.view(np.int32), device)


def uniform_at(key: torch.Tensor, columns: slice) -> torch.Tensor:
    """For the `halves` of keys. It works in int32, which wraps, and so has to mask its shifts."""

    def stir(shift: int, factor: int) -> torch.Tensor:
        word.bitwise_xor_((word >> shift).bitwise_and_(_MASK >> shift))
        return word.mul_(_signed(factor))

    counter = torch.arange(columns.stop - columns.start, dtype=torch.int32, device=key.device)
    word = counter + (key[:, :1] + _signed(columns.start))
    stir(16, _FIRST).bitwise_xor_(key[:, 1:])
    stir(15, _SECOND)
    return stir(16, _FIRST).bitwise_right_shift_(8).bitwise_and_(_MASK >> 8).float().mul_(2.0**-24)


def _signed(word: int) -> int:
    return word - (word >> 31 << 32)
