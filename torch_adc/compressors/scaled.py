"""Defines the compressors that send one scale for each bucket of consecutive values."""

import math

import torch
from torch import Tensor

from ..settings import integer
from .codec import Compressor
from .rounding import round_at_random


class _Bucketed(Compressor):
    """Computes C(z) = scale · symbol. A subclass chooses the scale, and rounding is random."""

    unbiased = True
    error_bound = "relative"

    def __init__(self, bucket: int) -> None:
        super().__init__()
        self.bucket = integer("bucket", bucket)

    def _scales(self, magnitudes: Tensor, counts: Tensor) -> Tensor:
        """Return a scale for each row of `magnitudes`, which is zero beyond its `counts` values."""
        raise NotImplementedError

    def _symbols(self, z: Tensor, scale: Tensor, generator: torch.Generator) -> Tensor:
        return round_at_random(torch.where(scale > 0, z / scale, 0), generator).long()

    def _spread(self, scales: Tensor, size: int) -> Tensor:
        return scales.repeat_interleave(min(self.bucket, size))[:size]

    def encode(self, z: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        width = min(self.bucket, len(z))
        padded = torch.nn.functional.pad(z.double().abs(), (0, -len(z) % width)).view(-1, width)
        counts = (len(z) - torch.arange(0, len(z), width, device=z.device)).clamp(max=width)
        scales = self._scales(padded, counts).to(z.dtype)
        return self._symbols(z, self._spread(scales, len(z)), generator), scales

    def decode(self, symbols: Tensor, floats: Tensor) -> Tensor:
        return symbols * self._spread(floats, len(symbols))


class QSGD(_Bucketed):
    """Round each value at random to a multiple of its bucket's norm divided by `levels`.

    With d values a bucket and s levels, E‖C(z) − z‖² ≤ min(d / s², √d / s)·‖z‖². The source is
    Alistarh et al., "QSGD", NeurIPS 2017.

    Args:
        levels: the number of grid steps between 0 and a bucket's Euclidean norm.
        bucket: the number of consecutive values that share a scale.

    Example:
        >>> import torch
        >>> from torch_adc.compressors import QSGD
        >>> QSGD(levels=5)(torch.tensor([3.0, -4.0, 0.0]))  # The norm is 5, so the grid is 1.
        tensor([ 3., -4.,  0.])
    """

    def __init__(self, levels: int = 16, bucket: int = 512) -> None:
        super().__init__(bucket)
        self.levels = integer("levels", levels)

    def _scales(self, magnitudes: Tensor, counts: Tensor) -> Tensor:
        return torch.linalg.vector_norm(magnitudes, dim=1) / self.levels

    def relative_variance(self, size: int) -> float:
        ratio = math.sqrt(min(self.bucket, size)) / self.levels
        return min(ratio**2, ratio)


class TernGrad(_Bucketed):
    """Round each value at random to 0 or to ± the largest magnitude in its bucket.

    With d values a bucket, E‖C(z) − z‖² ≤ (√d − 1) / 2 · ‖z‖². The source is Wen et al.,
    "TernGrad", NeurIPS 2017, without its gradient clipping.

    Args:
        bucket: the number of consecutive values that share a scale.

    Example:
        >>> import torch
        >>> from torch_adc.compressors import TernGrad
        >>> TernGrad()(torch.linspace(-2, 2, 99)).unique().tolist()
        [-2.0, 0.0, 2.0]
    """

    def __init__(self, bucket: int = 512) -> None:
        super().__init__(bucket)

    def _scales(self, magnitudes: Tensor, counts: Tensor) -> Tensor:
        return magnitudes.amax(1)

    def relative_variance(self, size: int) -> float:
        return (math.sqrt(min(self.bucket, size)) - 1) / 2


class Sign(_Bucketed):
    """Send one bit for each value: its sign, which is scaled by its bucket's mean magnitude.

    This compressor is biased.

    Args:
        bucket: the number of consecutive values that share a scale.

    Example:
        >>> import torch
        >>> from torch_adc.compressors import Sign
        >>> Sign()(torch.tensor([1.0, -5.0, 3.0]))
        tensor([ 3., -3.,  3.])
    """

    unbiased = False

    def __init__(self, bucket: int = 4096) -> None:
        super().__init__(bucket)

    def _scales(self, magnitudes: Tensor, counts: Tensor) -> Tensor:
        return magnitudes.sum(1) / counts

    def _symbols(self, z: Tensor, scale: Tensor, generator: torch.Generator) -> Tensor:
        return torch.where(z < 0, -1, 1)
