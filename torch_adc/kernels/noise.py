"""Generates noise as a pure function of seed, node, message and column, with no state to save."""

from typing import Any

import numba
import numpy as np
import torch
from numba.extending import intrinsic

from . import transfer
from .runtime import Array, compiled

_MASK = 0xFFFFFFFF
_FIRST, _SECOND = 0x7FEB352D, 0x846CA68B  # These are the multipliers of the lowbias32 hash.


@compiled
def _splitmix(word: np.uint64) -> np.uint64:
    """Apply one step of the splitmix64 generator."""
    word = word + np.uint64(0x9E3779B97F4A7C15)
    word = (word ^ (word >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    word = (word ^ (word >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return word ^ (word >> np.uint64(31))


@compiled
def keys(seed: int, first_node: int, count: int, sequence: int) -> Array:
    """Return a non-negative int64 key for the message of each of `count` consecutive nodes."""
    result = np.empty(count, np.int64)
    for i in range(count):
        node = _splitmix(_splitmix(np.uint64(seed)) ^ np.uint64(first_node + i))
        result[i] = _splitmix(node ^ np.uint64(sequence)) >> np.uint64(1)
    return result


@intrinsic
def _round(_context: Any, _word: Any, _shift: Any, _factor: Any) -> Any:
    """Compute (word ^ word >> shift) * factor in 32 bits. numba would use 64, at half the speed."""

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


def uniform_in_torch(row_keys: Array, size: int, device: torch.device) -> torch.Tensor:
    """Return the draws of `uniform` for every key and column, computed with torch."""
    return uniform_at(halves(row_keys, device), slice(0, size))


def halves(row_keys: Array, device: torch.device) -> torch.Tensor:
    """Return a row for each key, with its low and its high 32 bits."""
    words = np.stack([row_keys & _MASK, row_keys >> 32], 1).astype(np.uint32)
    return transfer.upload(words.view(np.int32), device)


def uniform_at(key: torch.Tensor, columns: slice) -> torch.Tensor:
    """Return the draws of `uniform` at some columns, for keys that were split by `halves`.

    The arithmetic is in int32, which wraps as required but is signed, so shifts have to be masked.
    """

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
