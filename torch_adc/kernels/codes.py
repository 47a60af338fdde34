"""Packs dense symbols as 2, 4 or 8 bit codes, which are small and suit Huffman coding.

A code is its symbol plus `reach`. A symbol that is too large for a code is an *escape*: its code is
all ones, and its value is the next one in a separate list.
"""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from .runtime import BLOCK, Array, compiled

_ESCAPE_COST = 3  # An escape counts as this many bytes, for its size and the time that it takes.


def reach(width: int) -> int:
    """Return the largest magnitude that has a code of this width."""
    return (1 << width - 1) - 1


@compiled
def _escape_bits(word: np.uint64, width: int) -> np.uint64:
    """Return a mask with the lowest bit of each code in `word` that is all ones."""
    word &= word >> np.uint64(1)
    if width == 2:
        return word & np.uint64(0x5555555555555555)
    word &= word >> np.uint64(2)
    if width == 4:
        return word & np.uint64(0x1111111111111111)
    return word & (word >> np.uint64(4)) & np.uint64(0x0101010101010101)


@compiled
def count_magnitudes(values: Array) -> tuple[int, int, int, int]:
    """Count the values that are larger in magnitude than 0, 1, 7 and 127."""
    over0 = over1 = over7 = over127 = 0
    for start in range(0, len(values), BLOCK):
        block = values[start : start + BLOCK]
        a = b = c = d = np.uint16(0)  # 16-bit counters vectorize four times as wide.
        for i in range(len(block)):
            value = block[i]
            a = np.uint16(a + np.uint16(value != 0))
            b = np.uint16(b + np.uint16((value > 1) | (value < -1)))
            c = np.uint16(c + np.uint16((value > 7) | (value < -7)))
            d = np.uint16(d + np.uint16((value > 127) | (value < -127)))
        over0, over1, over7, over127 = (
            over0 + int(a),
            over1 + int(b),
            over7 + int(c),
            over127 + int(d),
        )
    return over0, over1, over7, over127


@compiled
def choose_width(count: int, over1: int, over7: int, over127: int) -> tuple[int, int]:
    """Return the cheapest code width, and the number of values that are escapes at that width."""
    width, escapes = 2, over1
    for wider, fewer in ((4, over7), (8, over127)):
        if count * (wider - width) < 8 * _ESCAPE_COST * (escapes - fewer):
            width, escapes = wider, fewer
    return width, escapes


@compiled
def put_codes(values: Array, width: int, out: Array, escapes: Array) -> None:
    """Write the codes at the start of `out`, and the values that do not fit into `escapes`."""
    limit, at, found = (1 << (width - 1)) - 1, 0, 0
    codes, packed = np.empty(BLOCK, np.uint8), np.empty(BLOCK, np.uint8)
    pairs, quads, words = codes.view(np.uint16), codes.view(np.uint32), packed.view(np.uint64)
    for start in range(0, len(values), BLOCK):
        block = values[start : start + BLOCK]
        for i in range(len(block)):
            code = np.int16(min(max(block[i], -128), 128))
            codes[i] = min(np.uint16(code + np.int16(limit)), np.uint16(2 * limit + 1))
        size = (len(block) * width + 7) // 8
        codes[len(block) : len(block) + 3] = 0
        if width == 2:
            for i in range(size):
                packed[i] = quads[i] | (quads[i] >> 6) | (quads[i] >> 12) | (quads[i] >> 18)
        elif width == 4:
            for i in range(size):
                packed[i] = pairs[i] | (pairs[i] >> 4)
        else:
            for i in range(size):
                packed[i] = codes[i]
        packed[size : size + 7] = 0
        target = out[at : at + size]
        for i in range(size):
            target[i] = packed[i]
        at += size
        shift = trailing_zeros(width)
        for w in range((size + 7) // 8):
            bits = _escape_bits(words[w], width)
            while bits:
                escapes[found] = block[(64 * w + np.int64(trailing_zeros(bits))) >> shift]
                found += 1
                bits &= bits - np.uint64(1)


@compiled
def find_escapes(words: Array, width: int) -> Array:
    """Return the indices of the codes that stand for an escape."""
    count = 0
    for w in range(len(words)):
        bits = _escape_bits(words[w], width)
        while bits:
            count += 1
            bits &= bits - np.uint64(1)
    found, count, shift = np.empty(count, np.int64), 0, trailing_zeros(width)
    for w in range(len(words)):
        bits = _escape_bits(words[w], width)
        while bits:
            found[count] = (64 * w + np.int64(trailing_zeros(bits))) >> shift
            count += 1
            bits &= bits - np.uint64(1)
    return found


def as_words(packed: Array) -> Array:
    """Copy packed codes into zero-padded 64-bit words, which `find_escapes` takes."""
    words = np.zeros(-(-len(packed) // 8), np.uint64)
    words.view(np.uint8)[: len(packed)] = packed
    return words


@compiled
def read_codes(packed: Array, width: int, out: Array) -> None:
    """Fill `out` with the values of the codes. The caller must fill in the escapes."""
    limit = (1 << (width - 1)) - 1
    codes = np.empty(BLOCK, np.uint8)
    pairs, quads = codes.view(np.uint16), codes.view(np.uint32)
    for start in range(0, len(out), BLOCK):
        target = out[start : start + BLOCK]
        source = packed[start * width // 8 : (start + BLOCK) * width // 8]
        if width == 2:
            for i in range(len(source)):
                byte = np.uint32(source[i])
                quads[i] = (byte | (byte << 6) | (byte << 12) | (byte << 18)) & 0x03030303
        elif width == 4:
            for i in range(len(source)):
                pairs[i] = (source[i] | (np.uint16(source[i]) << 4)) & 0x0F0F
        else:
            for i in range(len(source)):
                codes[i] = source[i]
        for i in range(len(target)):
            target[i] = np.int16(codes[i]) - limit
