"""Allocates model-sized state, and buffers that grow."""

import numpy as np
import torch

from .runtime import Array, compiled


def zeros(like: torch.Tensor, *shape: int) -> torch.Tensor:
    """Allocate zeros. On a CPU this uses NumPy, whose huge pages speed up sparse updates."""
    if not like.is_cpu or like.is_complex():
        return like.new_zeros(shape)
    raw = np.empty(shape, f"i{like.element_size()}")
    return torch.from_numpy(raw).view(like.dtype).zero_()


@compiled
def with_room(array: Array, used: int, needed: int) -> Array:
    """Return `array`, or a longer copy, with room for `needed` entries after the first `used`."""
    if used + needed <= len(array):
        return array
    longer = np.empty(2 * used + needed, array.dtype)
    for i in range(used):
        longer[i] = array[i]
    return longer
