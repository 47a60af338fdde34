"""Symbols to byte streams that a Huffman coder handles well, and back. See docs/wire.md.

Bytes are made on the CPU whatever the device, so these loops have no torch twin.
"""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from .runtime import BLOCK, Array, compiled
from .symbols import Sparse

SPARSE = 0x80  # set in a body's first byte, beside the code width
LONG_GAP = 255
_SPARSE_DENSITY = 0.16  # below it, packed codes end up more than 5% above their entropy
_ESCAPE_COST = 3  # in bytes: its size, and the time it takes


@compiled
def _put_varint(out: Array, at: int, value: int) -> int:
    rest = np.uint64((np.int64(value) << 1) ^ (np.int64(value) >> 63))
    while rest >= 128:
        out[at] = np.uint8(rest) | np.uint8(128)
        rest >>= np.uint64(7)
        at += 1
    out[at] = rest
    return at + 1


@compiled
def read_varints(data: Array, at: int, out: Array) -> int:
    """Fill `out` from `data[at:]`. Returns where they end, or -1 if they are malformed."""
    for k in range(len(out)):
        value, shift = np.uint64(0), 0
        while True:
            if at >= len(data) or shift > 63:
                return -1
            byte = data[at]
            at += 1
            value |= np.uint64(byte & 127) << np.uint64(shift)
            shift += 7
            if byte < 128:
                break
        out[k] = np.int64(value >> np.uint64(1)) ^ -np.int64(value & np.uint64(1))
    return at


@compiled
def _escape_bits(word: np.uint64, width: int) -> np.uint64:
    """The lowest bit of each code in `word` that is all ones."""
    word &= word >> np.uint64(1)
    if width == 2:
        return word & np.uint64(0x5555555555555555)
    word &= word >> np.uint64(2)
    if width == 4:
        return word & np.uint64(0x1111111111111111)
    return word & (word >> np.uint64(4)) & np.uint64(0x0101010101010101)


@compiled
def _census(values: Array) -> tuple[int, int, int, int]:
    """How many values are larger in magnitude than 0, 1, 7 and 127."""
    over0 = over1 = over7 = over127 = 0
    for start in range(0, len(values), BLOCK):
        block = values[start : start + BLOCK]
        a = b = c = d = np.uint16(0)  # narrow counters vectorize four times as wide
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
def _choose_width(count: int, over1: int, over7: int, over127: int) -> tuple[int, int]:
    """The cheapest code width, and how many values escape it."""
    width, escapes = 2, over1
    for wider, fewer in ((4, over7), (8, over127)):
        if count * (wider - width) < 8 * _ESCAPE_COST * (escapes - fewer):
            width, escapes = wider, fewer
    return width, escapes


@compiled
def _put_codes(values: Array, width: int, out: Array, at: int, tail: int) -> int:
    """Write codes from `at` on and the values that escape them from `tail` on; return its end."""
    limit = (1 << (width - 1)) - 1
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
                tail = _put_varint(
                    out, tail, block[(64 * w + np.int64(trailing_zeros(bits))) >> shift]
                )
                bits &= bits - np.uint64(1)
    return tail


@compiled
def _room(out: Array, used: int, needed: int) -> Array:
    if used + needed <= len(out):
        return out
    larger = np.empty(2 * used + needed, np.uint8)
    larger[:used] = out[:used]
    return larger


@compiled
def _put_sparse(columns: Array, values: Array, size: int, out: Array, cuts: Array) -> Array:
    count, at = len(values), cuts[0]
    _, over1, over7, over127 = _census(values)
    width, escapes = _choose_width(count, over1, over7, over127)
    long_gaps = min(count, size // LONG_GAP)
    out = _room(out, at, 11 + 2 * count + 5 * long_gaps + (values.itemsize + 2) * escapes)
    out[at] = width | SPARSE
    at = _put_varint(out, at + 1, count)
    cuts[1] = at + count
    cuts[2] = tail = cuts[1] + (count * width + 7) // 8
    previous = -1
    for k in range(count):
        gap = columns[k] - previous - 1
        previous = columns[k]
        out[at + k] = min(gap, LONG_GAP)
        if gap >= LONG_GAP:
            tail = _put_varint(out, tail, gap - LONG_GAP)
    cuts[3] = _put_codes(values, width, out, cuts[1], tail)
    return out


@compiled
def pack_sparse(symbols: Sparse, size: int) -> tuple[Array, Array]:
    """Pack every row. Row i's gaps, codes and varints lie between the four `cuts[i]`."""
    out, cuts = np.empty(0, np.uint8), np.zeros((len(symbols.starts) - 1, 4), np.int64)
    for row in range(len(cuts)):
        a, b = symbols.starts[row], symbols.starts[row + 1]
        cuts[row, 0] = cuts[row - 1, 3] if row else 0
        out = _put_sparse(symbols.columns[a:b], symbols.values[a:b], size, out, cuts[row])
    return out, cuts


@compiled
def list_flags(flags: Array, start: int, out: Array, found: int) -> int:
    """Append `start + i` to `out[:found]` for each set byte i of `flags`, a multiple of 64 long."""
    words = flags.view(np.uint64)
    for group in range(len(words) // 8):
        bits = np.uint64(0)
        for w in range(8):  # the product gathers the low bits of eight bytes in its top byte
            byte = (words[8 * group + w] * np.uint64(0x0102040810204080)) >> np.uint64(56)
            bits |= byte << np.uint64(8 * w)
        while bits:
            out[found] = start + 64 * group + np.int64(trailing_zeros(bits))
            found += 1
            bits &= bits - np.uint64(1)
    return found


@compiled
def _nonzero(values: Array, count: int) -> Array:
    columns, flags, found = np.empty(count, np.int64), np.empty(BLOCK + 64, np.uint8), 0
    for start in range(0, len(values), BLOCK):
        block = values[start : start + BLOCK]
        for i in range(len(block)):
            flags[i] = block[i] != 0
        flags[len(block) : len(block) + 64] = 0
        found = list_flags(flags[: (len(block) + 63) // 64 * 64], start, columns, found)
    return columns


@compiled
def pack_dense(symbols: Array) -> tuple[Array, Array]:
    """As `pack_sparse`, choosing for each row the form that suits it."""
    out, cuts = np.empty(0, np.uint8), np.zeros((len(symbols), 4), np.int64)
    size = symbols.shape[1]
    for row in range(len(cuts)):
        values = symbols[row]
        cuts[row, 0] = at = cuts[row - 1, 3] if row else 0
        count, over1, over7, over127 = _census(values)
        if count < _SPARSE_DENSITY * size:
            columns = _nonzero(values, count)
            out = _put_sparse(columns, values[columns], size, out, cuts[row])
        else:
            width, escapes = _choose_width(size, over1, over7, over127)
            length = (size * width + 7) // 8
            out = _room(out, at, 1 + length + (values.itemsize + 2) * escapes)
            out[at] = width
            cuts[row, 1], cuts[row, 2] = at + 1, at + 1 + length
            cuts[row, 3] = _put_codes(values, width, out, at + 1, at + 1 + length)
    return out, cuts


@compiled
def find_escapes(words: Array, width: int) -> Array:
    """The indices of the codes that stand for a value in the varint stream."""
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


@compiled
def read_codes(packed: Array, width: int, out: Array) -> None:
    """Fill `out` with the values of the codes; those of escapes are left to the caller."""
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


@compiled
def read_columns(gaps: Array, data: Array, at: int, size: int, out: Array) -> int:
    """Turn gaps into columns, reading long ones from `data[at:]`. Returns their end, or -1."""
    extra, column = np.empty(1, np.int64), -1
    for k in range(len(gaps)):
        column += 1 + np.int64(gaps[k])
        if gaps[k] == LONG_GAP:
            at = read_varints(data, at, extra)
            if at < 0 or not 0 <= extra[0] < size:
                return -1
            column += extra[0]
        out[k] = column
    return at if column < size else -1
