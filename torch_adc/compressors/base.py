"""The compressor interface."""

from collections.abc import Iterator
from typing import Any, Literal

import numpy as np
import torch
from torch import Tensor, nn

from .. import interrupts
from ..kernels import noise
from ..kernels.rounding import require_finite
from ..kernels.runtime import Array
from ..kernels.symbols import narrowed
from ..settings import settings
from ..wire.messages import float_limit
from ..wire.payload import Payload


class Compressor(nn.Module):
    """Turns a vector into integer symbols and a few floats, which the library packs and sends.

    A subclass sets `unbiased` and `error_bound`, and defines `encode` and `decode`. It keeps no
    state between calls: one instance serves all the nodes of a process.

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

    @interrupts.held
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
        result = torch.zeros_like(row)
        self._add_decoded(result, self._encode_rows(row, None, 1.0, keys))
        return result.view(z.shape).to(z.dtype)

    def extra_repr(self) -> str:
        return settings(self)

    # The optimizer calls the three methods below, which take one row for each node.

    def _encode_rows(self, x: Tensor, origin: Tensor | None, gain: float, keys: Array) -> Payload:
        """Encode gain·(x − origin)."""
        z = x.clone() if origin is None else x - origin
        if gain != 1:
            z *= gain
        require_finite(z)
        generator = torch.Generator(z.device)
        encoded = [
            self._checked(self.encode(row, generator.manual_seed(key)), row)
            for row, key in zip(z, keys.tolist(), strict=True)
        ]
        symbols = [each for each, _ in encoded if each is not None]
        floats = [each for _, each in encoded if each is not None]
        if {len(symbols), len(floats)} - {0, len(z)}:
            raise ValueError(
                f"{type(self).__name__}.encode returned None for some vectors only: return zeros "
                "or an empty tensor instead"
            )
        return Payload(narrowed(np.stack(symbols)) if symbols else None, floats or None, gain)

    def _add_decoded(self, into: Tensor, payload: Payload) -> None:
        """into += C(z) / gain."""
        for row, value in zip(into, self._decode_rows(payload, into), strict=True):
            row += value if payload.gain == 1 else value / payload.gain

    def _peak(self, payload: Payload, like: Tensor) -> float:
        """The largest magnitude in C(z)."""
        return max(float(value.abs().max()) for value in self._decode_rows(payload, like))

    def _decode_rows(self, payload: Payload, like: Tensor) -> Iterator[Tensor]:
        symbols, floats = payload.dense(like.shape[1]), payload.floats
        for row in range(len(like)):
            value = self.decode(
                None if symbols is None else torch.tensor(symbols[row]).to(like.device).long(),
                None if floats is None else torch.tensor(floats[row]).to(like),
            )
            if value.shape != like.shape[1:]:
                raise ValueError(
                    f"{type(self).__name__}.decode returned shape {tuple(value.shape)}: it must "
                    f"return a vector of {like.shape[1]} values, like the one it encoded"
                )
            yield value.to(like.dtype)

    def _checked(self, encoded: Any, z: Tensor) -> tuple[Array | None, Array | None]:
        where = f"{type(self).__name__}.encode"
        if not isinstance(encoded, tuple) or len(encoded) != 2 or encoded[0] is encoded[1] is None:
            raise TypeError(f"{where} must return (symbols, floats), of which one may be None")
        symbols, floats = encoded
        if symbols is not None:
            if symbols.is_floating_point() or symbols.shape != z.shape:
                raise TypeError(
                    f"{where} returned {symbols.dtype} symbols of shape {tuple(symbols.shape)}: "
                    f"return one integer for each of the {len(z)} values, as from .long()"
                )
            symbols = symbols.long().cpu().numpy()
        if floats is not None:
            floats = torch.as_tensor(floats, dtype=z.dtype).detach().reshape(-1).cpu().numpy()
            if len(floats) > float_limit(len(z)) or not np.isfinite(floats).all():
                raise ValueError(
                    f"{where} returned floats that cannot be sent: they must be finite (guard "
                    f"against division by zero and overflow), and at most {float_limit(len(z))}"
                )
        return symbols, floats


class Identity(Compressor):
    """No compression: C(z) = z, sent as raw floats in the parameters' own dtypes."""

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
