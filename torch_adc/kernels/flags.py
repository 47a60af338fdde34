"""Finds the few set flags in a block, without a branch for each flag."""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from .runtime import Array, compiled


@compiled
def list_flags(flags: Array, start: int, out: Array, found: int) -> int:
    """Append `start + i` to `out[:found]` for each set byte i of `flags`, a multiple of 64 long.

    The entry beyond the end is overwritten too, which saves mispredicted branches.
    """
    words = flags.view(np.uint64)
    for group in range(len(words) // 8):
        bits = np.uint64(0)
        for w in range(8):  # The product gathers the low bits of eight bytes in its top byte.
            byte = (words[8 * group + w] * np.uint64(0x0102040810204080)) >> np.uint64(56)
            bits |= byte << np.uint64(8 * w)
        while True:
            for _ in range(3):
                out[np.uint64(found)] = start + 64 * group + np.int64(trailing_zeros(bits))
                found += bits != 0
                bits &= bits - np.uint64(1)
            if not bits:
                break
    return found
