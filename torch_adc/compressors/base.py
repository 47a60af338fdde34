"""The compressor interface."""

from typing import Any, Literal

import torch
from torch import Tensor, nn

from .. import interrupts
from ..kernels import noise
from ..settings import settings
from .codec import codec_for


class Compressor(nn.Module):
    """Turns a vector into integer symbols and a few floats, which the library packs and sends.

    A subclass sets `unbiased` and `error_bound`, and defines `encode` and `decode`. It keeps no
    state between calls: one instance serves all the nodes of a process. It is an `nn.Module`,
    and `compressor(z, generator=None)` returns C(z).

    Attributes:
        unbiased: whether E[C(z)] = z.
        error_bound: "absolute" if the error is bounded whatever z, "relative" if it scales with z.
    """

    unbiased: bool
    error_bound: Literal["absolute", "relative"]
    _calls = 0

    def encode(self, z: Tensor, generator: torch.Generator) -> tuple[Tensor | None, Tensor | None]:
        """Return `(symbols, floats)` for a finite 1-D `z`, taking any noise from `generator`.

        `symbols` is an integer tensor as long as `z`, which is entropy coded; zeros cost next to
        nothing. `floats` is a tensor of scales or values, sent in z's dtype. Either may be None.
        """
        raise NotImplementedError(f"{type(self).__name__} must define encode(z, generator)")

    def decode(self, symbols: Any, floats: Any) -> Tensor:
        """Return C(z) from int64 `symbols` and 1-D `floats`. It must be deterministic."""
        raise NotImplementedError(f"{type(self).__name__} must define decode(symbols, floats)")

    def relative_variance(self, size: int) -> float:
        """An ω with E‖C(z) − z‖² ≤ ω‖z‖², if C is unbiased with a relative bound, and otherwise 0.

        CHOCO and LEAD damp their estimates by 1 / (1 + ω).
        """
        return 0.0

    @interrupts.deferred
    def forward(self, z: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """C(z), for study. Without a generator, each call draws afresh from a private stream."""
        if not z.is_floating_point():
            raise TypeError(f"z has dtype {z.dtype}: pass a real floating-point tensor")
        if not z.numel():
            return z.clone()
        self._calls += 1
        seed = 0
        if generator is not None:
            seed = int(torch.randint(2**62, (), generator=generator, device=generator.device))
        keys = noise.keys(seed, 0, 1, self._calls if generator is None else 0)
        row = z.detach().reshape(1, -1).to(torch.promote_types(z.dtype, torch.float32)).contiguous()
        codec, result = codec_for(self), torch.zeros_like(row)
        codec.add_decoded(result, codec.encode(row, None, 1.0, keys))
        return result.view(z.shape).to(z.dtype)

    def extra_repr(self) -> str:
        return settings(self)


class Identity(Compressor):
    """No compression: C(z) = z, sent as raw floats in the parameters' own dtypes.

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


def random_like(z: Tensor, generator: torch.Generator) -> Tensor:
    return torch.rand(z.shape, generator=generator, dtype=z.dtype, device=z.device)


def round_at_random(z: Tensor, generator: torch.Generator) -> Tensor:
    """⌊z⌋ + 1 with probability z − ⌊z⌋, else ⌊z⌋."""
    floor = z.floor()
    return floor + (random_like(z, generator) < z - floor)
