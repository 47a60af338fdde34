"""Defines the compressor that changes nothing."""

import torch
from torch import Tensor

from .codec import Compressor


class Identity(Compressor):
    """Compress nothing, so that C(z) = z. The values travel in the parameters' own dtypes.

    Example:
        >>> import torch
        >>> from torch_adc.compressors import Identity
        >>> Identity()(torch.tensor([0.3, -1.7]))
        tensor([ 0.3000, -1.7000])
    """

    unbiased = True
    error_bound = "absolute"

    def encode(self, z: Tensor, generator: torch.Generator) -> tuple[None, Tensor]:
        return None, z

    def decode(self, symbols: None, floats: Tensor) -> Tensor:
        return floats
