"""Packs rows of symbols into the two byte streams of a message, as docs/wire.md describes."""

import numpy as np

from ...kernels import codes
from ...kernels.memory import with_room
from ...kernels.runtime import Array, compiled
from ...kernels.symbols import Sparse
from . import gaps
from .varints import put_varint, read_varints

SPARSE, TWO_LEVELS = 0, 1  # A body's first byte is one of these, or else the code width.
_SPARSE_HEADER = 6  # This holds the first byte and the longest varint of a count.
_SPARSE_DENSITY = 0.16  # Below this, packed codes end up more than 5% above their entropy.
_MANY_TWOS = 16  # A bit for each value beats listing so many twos, if they are an eighth of all.


@compiled
def _put_sparse(columns: Array, values: Array, size: int, out: Array, cuts: Array) -> Array:
    at, others, twos, form = cuts[0], 0, 0, SPARSE
    for value in values:
        others += abs(value) != 1
        twos += abs(value) == 2
    if others == twos >= max(_MANY_TWOS, len(values) // 8) and size < 2**31:
        columns, values = columns.copy(), values.copy()
        for k in range(len(values)):  # A 2 becomes a 1 in an odd column of a row twice as long.
            columns[k] = 2 * columns[k] + (abs(values[k]) == 2)
            values[k] = np.sign(values[k])
        size, form = 2 * size, TWO_LEVELS
    body = gaps.MOST_BYTES * len(values) + gaps.MOST_MAGNITUDE_BYTES * others
    out = with_room(out, at, _SPARSE_HEADER + body + gaps.PADDING)
    out[at] = form
    cuts[1], cuts[2] = gaps.put_gaps(
        columns, values, size, out, put_varint(out, at + 1, len(values))
    )
    return out


@compiled
def pack_sparse(symbols: Sparse, size: int) -> tuple[Array, Array]:
    """Pack every row. Row i's codes and varints lie between the three `cuts[i]`."""
    out, cuts = np.empty(0, np.uint8), np.zeros((len(symbols.starts) - 1, 3), np.int64)
    for row in range(len(cuts)):
        a, b = symbols.starts[row], symbols.starts[row + 1]
        cuts[row, 0] = cuts[row - 1, 2] if row else 0
        out = _put_sparse(symbols.columns[a:b], symbols.values[a:b], size, out, cuts[row])
    return out, cuts


@compiled
def pack_dense(symbols: Array) -> tuple[Array, Array]:
    """Pack every row in the form that suits it. Return the bytes and cuts as `pack_sparse` does."""
    out, cuts = np.empty(0, np.uint8), np.zeros((len(symbols), 3), np.int64)
    size = symbols.shape[1]
    for row in range(len(cuts)):
        values = symbols[row]
        cuts[row, 0] = at = cuts[row - 1, 2] if row else 0
        count, over1, over7, over127 = codes.count_magnitudes(values)
        if count < _SPARSE_DENSITY * size:
            columns, kept = gaps.nonzero(values, count), np.empty(count, values.dtype)
            for k in range(count):
                kept[k] = values[columns[k]]
            out = _put_sparse(columns, kept, size, out, cuts[row])
        else:
            width, escapes = codes.choose_width(size, over1, over7, over127)
            cuts[row, 1] = tail = at + 1 + (size * width + 7) // 8
            out = with_room(out, at, tail - at + (values.itemsize + 2) * escapes)
            out[at] = width
            listed = np.empty(escapes, values.dtype)
            codes.put_codes(values, width, out[at + 1 :], listed)
            for value in listed:
                tail = put_varint(out, tail, value)
            cuts[row, 2] = tail
    return out, cuts


@compiled
def read_sparse(padded: Array, size: int) -> tuple[Array, Array, Array]:
    """Parse a padded body into a one-row `Sparse`'s fields, with no starts if it is malformed."""
    data, starts = padded[: -gaps.PADDING], np.zeros(2, np.int64)
    at, doubled = read_varints(data, 1, starts[1:]), padded[0] == TWO_LEVELS
    good = at > 0 and 0 <= starts[1] <= min(size, 4 * len(data)) and not (doubled and size >= 2**31)
    count = starts[1] if good else 0
    columns, values = np.empty(count, np.uint32), np.empty(count, np.int64)
    at = gaps.read_gaps(padded, at, size << doubled, columns, values) if good else -1
    good = at == len(data) if doubled else at >= 0 and gaps.read_magnitudes(data, at, values)
    for k in range(count if good and doubled else 0):
        values[k] *= 1 + (columns[k] & 1)
        columns[k] >>= 1
        good &= k == 0 or columns[k - 1] < columns[k]
    return starts[: 2 if good else 0], columns, values
