"""Defines SparseLoCo's compressor."""

import math

import torch
from torch import Tensor, nn

from .codec import Compressor

_CHUNK = 4096
_SHARING = 256  # At least this many kept values share two levels, which then add 3% to their bytes.


class ChunkedTopK(Compressor):
    """Keeps the largest values of each chunk, as a sign and a choice between two magnitudes."""

    unbiased = False
    error_bound = "relative"

    def __init__(self, density: float) -> None:
        super().__init__()
        self.density = density

    def _group(self) -> int:
        """Return how many consecutive values share their two levels."""
        return _CHUNK * math.ceil(_SHARING / max(self.density * _CHUNK, 1))

    def _count(self, length: int) -> int:
        """Return how many values a chunk of this length keeps."""
        return max(round(self.density * length), 1)

    def encode(self, z: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        indices = self._largest(z)
        sharing = self._group() // _CHUNK * self._count(_CHUNK)
        kept = nn.functional.pad(z[indices], (0, -len(indices) % sharing)).view(-1, sharing)
        size = kept.abs()
        sent = size > 0
        high = size > _mean(size, sent)
        levels = torch.cat([_mean(size, sent & ~high), _mean(size, high)], 1)
        codes = (kept.sign().to(torch.int8) * (1 + high.to(torch.int8))).flatten()[: len(indices)]
        exact = levels.float().to(z.dtype)  # Sums of float32 levels are exact in float64.
        return codes.new_zeros(len(z)).index_put_((indices,), codes), exact.flatten()

    def _largest(self, z: Tensor) -> Tensor:
        """Return the indices of the values to keep, ordered by chunk."""
        whole, size = len(z) // _CHUNK * _CHUNK, z.abs()
        starts, indices = torch.arange(0, len(z), _CHUNK, device=z.device)[:, None], []
        if whole:
            found = size[:whole].view(-1, _CHUNK).topk(self._count(_CHUNK), sorted=False).indices
            indices.append((found + starts[: len(found)]).flatten())
        if rest := len(z) - whole:
            indices.append(size[whole:].topk(self._count(rest), sorted=False).indices + whole)
        return torch.cat(indices)

    def decode(self, symbols: Tensor, floats: Tensor) -> Tensor:
        (indices,) = symbols.nonzero(as_tuple=True)
        kept = symbols[indices]
        values = floats[2 * (indices // self._group()) + kept.abs() - 1] * kept.sign()
        return floats.new_zeros(len(symbols)).index_put_((indices,), values)


def _mean(values: Tensor, chosen: Tensor) -> Tensor:
    """Average each row's chosen values in float64, so that the order of summing does not show."""
    total = (values * chosen).sum(1, keepdim=True, dtype=torch.float64)
    return (total / chosen.sum(1, keepdim=True).clamp(min=1)).to(values.dtype)
