"""Defines the compressors that send some values as floats, with a mask as their symbols."""

import torch
from torch import Tensor

from ..settings import number
from .codec import Compressor


class _Masked(Compressor):
    error_bound = "relative"

    def __init__(self, ratio: float) -> None:
        super().__init__()
        self.ratio = number("ratio", ratio, high=1)

    def _count(self, size: int) -> int:
        return max(1, round(self.ratio * size))

    def _keep(self, z: Tensor, indices: Tensor) -> tuple[Tensor, Tensor]:
        mask = torch.zeros_like(z, dtype=torch.bool)
        mask[indices] = True
        return mask, z[mask]

    def decode(self, symbols: Tensor, floats: Tensor) -> Tensor:
        return floats.new_zeros(len(symbols)).masked_scatter_(symbols != 0, floats)


class TopK(_Masked):
    """Keep the values that are largest in magnitude, and zero the rest. This is biased.

    Args:
        ratio: the fraction of the values to keep. At least one value is kept.

    Example:
        >>> import torch
        >>> from torch_adc.compressors import TopK
        >>> TopK(0.5)(torch.tensor([1.0, -4.0, 3.0, 2.0]))
        tensor([ 0., -4.,  3.,  0.])
    """

    unbiased = False

    def encode(self, z: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        return self._keep(z, z.abs().topk(self._count(len(z)), sorted=False).indices)


class RandomK(_Masked):
    """Keep k of the d values at random, and multiply them by d / k so that there is no bias.

    The error is E‖C(z) − z‖² = (d / k − 1)·‖z‖².

    Args:
        ratio: k / d, the fraction of the values to keep. At least one value is kept.

    Example:
        >>> import torch
        >>> from torch_adc.compressors import RandomK
        >>> RandomK(0.25)(torch.ones(4)).sort().values
        tensor([0., 0., 0., 4.])
    """

    unbiased = True

    def encode(self, z: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        count = self._count(len(z))
        mask, kept = self._keep(
            z, torch.randperm(len(z), generator=generator, device=z.device)[:count]
        )
        return mask, kept * (len(z) / count)

    def relative_variance(self, size: int) -> float:
        return size / self._count(size) - 1
