"""Converts to and from bfloat16 in compiled loops, which store its bits in an int16."""

import numpy as np

from .runtime import compiled


@compiled
def truncate(value: float) -> np.int16:
    return np.int16(np.float32(value).view(np.int32) >> 16)


@compiled
def nearest(value: float) -> np.int16:
    """Round to the nearest bfloat16. Ties go to even, as in torch."""
    bits = np.float32(value).view(np.int32)
    return np.int16(np.int32(bits + np.int32(0x7FFF) + (bits >> 16 & 1)) >> 16)


@compiled
def widen(bits: np.int16) -> np.float32:
    return np.int32(np.int32(bits) << 16).view(np.float32)
