"""Random rounding, the default compressor, on its compiled path."""

import torch
from torch import Tensor

from ..kernels.rounding import add_scaled, round_randomly
from ..kernels.runtime import Array
from ..kernels.symbols import to_numbers, to_symbols
from ..settings import number
from ..wire.payload import Payload
from .base import Compressor, round_at_random


class RandomRounding(Compressor):
    """Round to one of the two nearest multiples of `step`, so that the mean is z.

    Each coordinate's variance is at most step² / 4. This is Example 2 of Zhang et al.

    Example:
        >>> RandomRounding(0.5)(torch.tensor([1.5, -2.0]))
        tensor([ 1.5000, -2.0000])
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

    # The compiled path would bypass a subclass's own encode and decode.

    def _encode_rows(self, x: Tensor, origin: Tensor | None, gain: float, keys: Array) -> Payload:
        if type(self) is not RandomRounding:
            return super()._encode_rows(x, origin, gain, keys)
        origin = torch.zeros_like(x) if origin is None else origin
        return Payload(round_randomly(x, origin, gain / self.step, keys), None, gain)

    def _add_decoded(self, into: Tensor, payload: Payload) -> None:
        if type(self) is not RandomRounding:
            super()._add_decoded(into, payload)
        else:
            add_scaled(into, payload.unpacked(), self.step / payload.gain)

    def _peak(self, payload: Payload, like: Tensor) -> float:
        if type(self) is not RandomRounding:
            return super()._peak(payload, like)
        return payload.peak() * self.step
