"""Defines the `Compressor` interface, and the `Codec` that runs one on a row for each node."""

from collections.abc import Callable, Iterator
from typing import Any, Literal, TypeVar

import numpy as np
import torch
from torch import Tensor, nn

from .. import interrupts
from ..kernels import noise
from ..kernels.portable import divided
from ..kernels.rounding import require_finite
from ..kernels.runtime import Array
from ..kernels.symbols import narrowed
from ..settings import settings
from ..wire.messages import float_limit
from ..wire.payload import Payload


class Compressor(nn.Module):
    """The base class of compressors, which turn a vector into integer symbols and a few floats.

    The library packs and sends those. C(z) stands for the vector that the receiver decodes from
    them.

    A subclass sets `unbiased` and `error_bound`, and defines `encode` and `decode`. It must keep no
    state between calls, because one instance serves all the nodes of a process. It is an
    `nn.Module`, and `compressor(z, generator=None)` returns C(z).

    Attributes:
        unbiased: whether E[C(z)] = z.
        error_bound: "absolute" if one bound on the error holds for every z, or "relative" if the
            error scales with z.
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
        """Return an ω for which E‖C(z) − z‖² ≤ ω‖z‖² on vectors of `size` values.

        Return 0 unless the compressor is unbiased and has a relative error. CHOCO and LEAD damp
        their estimates by 1 / (1 + ω).
        """
        return 0.0

    @interrupts.deferred
    def forward(self, z: Tensor, generator: torch.Generator | None = None) -> Tensor:
        """Return C(z). Without a generator, each call takes new noise from a private stream."""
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


class Codec:
    """Calls a compressor's `encode` and `decode` one row at a time, and checks their results."""

    def __init__(self, compressor: Compressor) -> None:
        self.compressor = compressor

    def encode(self, x: Tensor, origin: Tensor | None, gain: float, keys: Array) -> Payload:
        """Encode gain·(x − origin), with each row's noise seeded by its key."""
        z = x.clone() if origin is None else x - origin
        if gain != 1:
            z *= gain
        require_finite(z)
        generator = torch.Generator(z.device)
        encoded = [
            self._checked(self.compressor.encode(row, generator.manual_seed(key)), row)
            for row, key in zip(z, keys.tolist(), strict=True)
        ]
        symbols = [each for each, _ in encoded if each is not None]
        floats = [each for _, each in encoded if each is not None]
        if {len(symbols), len(floats)} - {0, len(z)}:
            raise ValueError(
                f"{type(self.compressor).__name__}.encode returned None for some vectors only: "
                "return zeros or an empty tensor instead"
            )
        return Payload(narrowed(np.stack(symbols)) if symbols else None, floats or None, gain)

    def add_decoded(self, into: Tensor, payload: Payload) -> None:
        """Add C(z) / gain to `into`."""
        for row, value in zip(into, self._decoded(payload, into), strict=True):
            row += value if payload.gain == 1 else divided(value, payload.gain)

    def peak(self, payload: Payload, like: Tensor) -> float:
        """Return the largest magnitude in C(z)."""
        return max(float(value.abs().max()) for value in self._decoded(payload, like))

    def _decoded(self, payload: Payload, like: Tensor) -> Iterator[Tensor]:
        symbols, floats = payload.dense(like.shape[1]), payload.floats
        for row in range(len(like)):
            value = self.compressor.decode(
                None if symbols is None else torch.tensor(symbols[row]).to(like.device).long(),
                None if floats is None else torch.tensor(floats[row]).to(like),
            )
            if value.shape != like.shape[1:]:
                raise ValueError(
                    f"{type(self.compressor).__name__}.decode returned shape {tuple(value.shape)}: "
                    f"it must return a vector of {like.shape[1]} values, like the one it encoded"
                )
            yield value.to(like.dtype)

    def _checked(self, encoded: Any, z: Tensor) -> tuple[Array | None, Array | None]:
        where = f"{type(self.compressor).__name__}.encode"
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


_Codec = TypeVar("_Codec", bound=type[Codec])
_FAST: dict[type, type[Codec]] = {}


def fast_path_of(kind: type[Compressor]) -> Callable[[_Codec], _Codec]:
    """Register a faster codec for exactly this class, as a subclass may override `encode`."""

    def register(codec: _Codec) -> _Codec:
        _FAST[kind] = codec
        return codec

    return register


def codec_for(compressor: Compressor) -> Codec:
    return _FAST.get(type(compressor), Codec)(compressor)
