"""Allocating model-sized state."""

import numpy as np
import torch


def zeros(like: torch.Tensor, *shape: int) -> torch.Tensor:
    """On the CPU through NumPy, which asks for huge pages. That speeds up sparse updates."""
    if not like.is_cpu or like.is_complex():
        return like.new_zeros(shape)
    raw = np.empty(shape, f"i{like.element_size()}")
    return torch.from_numpy(raw).view(like.dtype).zero_()
