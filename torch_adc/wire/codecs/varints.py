"""Encodes signed integers in as few bytes as they need: zigzag, then seven bits a byte."""

import numpy as np

from ...kernels.runtime import Array, Integer, compiled


@compiled
def put_varint(out: Array, at: int, value: Integer) -> int:
    rest = np.uint64((np.int64(value) << 1) ^ (np.int64(value) >> 63))
    while rest >= 128:
        out[at] = np.uint8(rest) | np.uint8(128)
        rest >>= np.uint64(7)
        at += 1
    out[at] = rest
    return at + 1


@compiled
def read_varints(data: Array, at: int, out: Array) -> int:
    """Fill `out` from `data[at:]`. Return where they end, or -1 if they are malformed."""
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
