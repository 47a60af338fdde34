"""Encodes sparse symbols as adaptive Rice codes of the gaps between them, each with a sign.

A sparse message is often under a kilobyte, and Huffman tables would be a seventh of it. Rice codes
need none, and follow the density as it changes from layer to layer.
"""

import numpy as np
from numba.cpython.unsafe.numbers import leading_zeros, trailing_zeros

from ...kernels.flags import list_flags
from ...kernels.runtime import BLOCK, Array, Integer, compiled
from .varints import put_varint, read_varints

MOST_BYTES = 9  # One gap and its sign take at most this.
MOST_MAGNITUDE_BYTES = 15  # The two varints of a value other than ±1 take at most this.
PADDING = 24  # Reading and writing may touch so many bytes beyond the last code.
_UNARY = 4  # Larger quotients continue as Elias gamma codes.


@compiled
def nonzero(values: Array, count: int) -> Array:
    columns, flags, found = np.empty(count + 1, np.uint32), np.empty(BLOCK + 64, np.uint8), 0
    for start in range(0, len(values), BLOCK):
        block = values[start : start + BLOCK]
        for i in range(len(block)):
            flags[i] = block[i] != 0
        flags[len(block) : len(block) + 64] = 0
        found = list_flags(flags[: (len(block) + 63) // 64 * 64], start, columns, found)
    return columns[:count]


@compiled
def _log2(value: Integer) -> Integer:
    return 63 - leading_zeros(np.int64(value) | 1)


@compiled
def _low_bits(mean: int) -> int:
    """Return the Rice parameter, log₂(0.7 · mean gap). The mean is kept in 64ths."""
    return min(_log2((mean * 45) >> 12), 31)


@compiled
def _follow(mean: int, gap: Integer) -> int:
    return mean + ((min(64 * gap, 8 * mean + 512) - mean) >> 3)


@compiled
def _peek(data: Array, bit: int) -> Integer:
    """Return at least 56 bits from `bit` on."""
    at, word = np.uint64(bit >> 3), np.uint64(0)
    for i in range(8):
        word |= np.uint64(data[at + np.uint64(i)]) << np.uint64(8 * i)
    return np.int64(word >> np.uint64(bit & 7))


@compiled
def _put(out: Array, bit: int, pending: int, value: Integer, length: Integer) -> tuple[int, int]:
    """Append bits. `pending` holds those of the unfinished byte."""
    at, word = np.uint64(bit >> 3), pending | (value << (bit & 7))
    for i in range(8):
        out[at + np.uint64(i)] = word >> (8 * i)
    return bit + length, word >> (((bit & 7) + length) & ~7)


@compiled
def put_gaps(columns: Array, values: Array, size: int, out: Array, at: int) -> tuple[int, int]:
    """Write the codes from `at` on, then varints for values other than ±1. Return both ends."""
    bit, pending, previous, mean = 8 * at, 0, -1, 64 * size // (len(values) + 1)
    for k in range(len(values)):
        gap, low = columns[k] - previous - 1, _low_bits(mean)
        previous, mean, zeros, length = previous + gap + 1, _follow(mean, gap), gap >> low, low
        if zeros >= _UNARY:
            gap -= (_UNARY - 1) << low
            length = _log2(gap)
            zeros = _UNARY + length - low
        bit, pending = _put(out, bit, pending, 1 << zeros, zeros + 1)
        rest = (gap & ((1 << length) - 1)) << 1 | (values[k] < 0)
        bit, pending = _put(out, bit, pending, rest, length + 1)
    end = tail = (bit + 7) >> 3
    previous = -1
    for k in range(len(values)):
        if abs(values[k]) != 1:
            tail = put_varint(
                out, put_varint(out, tail, k - previous - 1), abs(np.int64(values[k]))
            )
            previous = k
    return end, tail


@compiled
def read_gaps(data: Array, at: int, size: int, columns: Array, signs: Array) -> int:
    """Undo the codes of `put_gaps` in padded `data`. Return their end, or -1 if malformed."""
    bit, column, mean = 8 * at, -1, 64 * size // (len(columns) + 1)
    for k in range(len(columns)):
        zeros, low = trailing_zeros(_peek(data, bit) | (1 << 48)), _low_bits(mean)
        length = low + max(zeros - _UNARY, 0)
        if length > 32:
            return -1
        rest = _peek(data, bit + zeros + 1)
        base = zeros << low if zeros < _UNARY else ((_UNARY - 1) << low) + (1 << length)
        gap = base + ((rest >> 1) & ((1 << length) - 1))
        bit, column, mean = bit + zeros + length + 2, column + gap + 1, _follow(mean, gap)
        if column >= size or bit > 8 * (len(data) - PADDING):
            return -1
        columns[k], signs[k] = column, 1 - 2 * (rest & 1)
    return (bit + 7) >> 3


@compiled
def read_magnitudes(data: Array, at: int, values: Array) -> bool:
    """Multiply signs by the magnitudes in `data[at:]`. Return whether those are well formed."""
    pair, k = np.empty(2, np.int64), -1
    while at < len(data):
        at = read_varints(data, at, pair)
        if at < 0 or not 0 <= pair[0] < len(values) - k - 1:
            return False
        k += pair[0] + 1
        values[k] *= pair[1]
    return True
