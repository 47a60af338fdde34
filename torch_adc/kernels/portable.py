"""Operations whose plain spelling gives other bits on some device, or fails there."""

import torch
from torch import Tensor


def divided(tensor: Tensor, divisor: float) -> Tensor:
    """CUDA would multiply by the reciprocal of a Python number, and round twice."""
    return tensor / tensor.new_full((), divisor)


def wide(tensor: Tensor) -> Tensor:
    """On the CPU and in double precision, which MPS lacks."""
    return tensor.detach().cpu().to(torch.promote_types(tensor.dtype, torch.float64))
