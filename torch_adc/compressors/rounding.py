"""Defines unbiased random rounding, which is the compressor of the ADC paper."""

import torch
from torch import Tensor

from ..kernels.rounding import add_scaled, round_randomly
from ..kernels.runtime import Array
from ..kernels.symbols import to_numbers, to_symbols
from ..settings import number
from ..wire.payload import Payload
from .codec import Codec, Compressor, fast_path_of


def random_like(z: Tensor, generator: torch.Generator) -> Tensor:
    return torch.rand(z.shape, generator=generator, dtype=z.dtype, device=z.device)


def round_at_random(z: Tensor, generator: torch.Generator) -> Tensor:
    """Return ⌊z⌋ + 1 with probability z − ⌊z⌋, and otherwise ⌊z⌋."""
    floor = z.floor()
    return floor + (random_like(z, generator) < z - floor)


class RandomRounding(Compressor):
    """Round each value at random to one of the two nearest multiples of `step`, without bias.

    Each value's variance is at most step² / 4. This is Example 2 of Zhang et al.

    Args:
        step: the spacing of the grid, in the units of the input.

    Example:
        >>> import torch
        >>> from torch_adc.compressors import RandomRounding
        >>> draws = RandomRounding(0.5)(torch.full((10_000,), 1.2))
        >>> draws.unique().tolist(), round(draws.mean().item(), 1)
        ([1.0, 1.5], 1.2)
    """

    unbiased = True
    error_bound = "absolute"

    def __init__(self, step: float = 1.0) -> None:
        super().__init__()
        self.step = number("step", step)

    def encode(self, z: Tensor, generator: torch.Generator) -> tuple[Tensor, None]:
        return to_symbols(round_at_random(z.double() / self.step, generator)), None

    def decode(self, symbols: Tensor, floats: None) -> Tensor:
        return to_numbers(symbols) * self.step


@fast_path_of(RandomRounding)
class CompiledRounding(Codec):
    """Runs `RandomRounding` on all rows at once, in compiled loops."""

    compressor: RandomRounding

    def encode(self, x: Tensor, origin: Tensor | None, gain: float, keys: Array) -> Payload:
        origin = torch.zeros_like(x) if origin is None else origin
        return Payload(round_randomly(x, origin, gain / self.compressor.step, keys), None, gain)

    def add_decoded(self, into: Tensor, payload: Payload) -> None:
        add_scaled(into, payload.unpacked(), self.compressor.step / payload.gain)

    def peak(self, payload: Payload, like: Tensor) -> float:
        return payload.peak() * self.compressor.step
