"""SparseLoCo's compressor."""

import math

import torch
from torch import Tensor, nn

from .base import Compressor

_CHUNK = 4096
_SHARING = 256  # kept values, at least, that share two levels, which then add 3% to their bytes


class ChunkedTopK(Compressor):
    """The largest values of each chunk, in two bits: a sign, and which of two levels is nearer."""

    unbiased = False
    error_bound = "relative"

    def __init__(self, density: float) -> None:
        super().__init__()
        self.density = density

    def _group(self) -> int:
        """How many consecutive values share their levels."""
        return _CHUNK * math.ceil(_SHARING / max(self.density * _CHUNK, 1))

    def _count(self, length: int) -> int:
        """How many values a chunk of that length keeps."""
        return max(round(self.density * length), 1)

    def encode(self, z: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
        places = self._largest(z)
        sharing = self._group() // _CHUNK * self._count(_CHUNK)
        kept = nn.functional.pad(z[places], (0, -len(places) % sharing)).view(-1, sharing)
        size = kept.abs()
        sent = size > 0
        high = size > _mean(size, sent)
        levels = torch.cat([_mean(size, sent & ~high), _mean(size, high)], 1)
        codes = (kept.sign().to(torch.int8) * (1 + high.to(torch.int8))).flatten()[: len(places)]
        exact = levels.float().to(z.dtype)  # so that sums of them are
        return codes.new_zeros(len(z)).index_put_((places,), codes), exact.flatten()

    def _largest(self, z: Tensor) -> Tensor:
        """Their places, chunk after chunk."""
        whole, size = len(z) // _CHUNK * _CHUNK, z.abs()
        starts, places = torch.arange(0, len(z), _CHUNK, device=z.device)[:, None], []
        if whole:
            found = size[:whole].view(-1, _CHUNK).topk(self._count(_CHUNK), sorted=False).indices
            places.append((found + starts[: len(found)]).flatten())
        if rest := len(z) - whole:
            places.append(size[whole:].topk(self._count(rest), sorted=False).indices + whole)
        return torch.cat(places)

    def decode(self, symbols: Tensor, floats: Tensor) -> Tensor:
        (places,) = symbols.nonzero(as_tuple=True)
        kept = symbols[places]
        values = floats[2 * (places // self._group()) + kept.abs() - 1] * kept.sign()
        return floats.new_zeros(len(symbols)).index_put_((places,), values)


def _mean(values: Tensor, chosen: Tensor) -> Tensor:
    """In float64, so that the order of the sum does not show."""
    total = (values * chosen).sum(1, keepdim=True, dtype=torch.float64)
    return (total / chosen.sum(1, keepdim=True).clamp(min=1)).to(values.dtype)
