"""A compressor at work on a matrix with a row for each node, with its results checked."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from ..kernels.portable import divided
from ..kernels.rounding import require_finite
from ..kernels.runtime import Array
from ..kernels.symbols import narrowed
from ..wire.messages import float_limit
from ..wire.payload import Payload

if TYPE_CHECKING:
    from .base import Compressor


class Codec:
    """Goes through the compressor's own `encode` and `decode`, a row at a time."""

    def __init__(self, compressor: "Compressor") -> None:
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
        """into += C(z) / gain."""
        for row, value in zip(into, self._decoded(payload, into), strict=True):
            row += value if payload.gain == 1 else divided(value, payload.gain)

    def peak(self, payload: Payload, like: Tensor) -> float:
        """The largest magnitude in C(z)."""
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


def fast_path_of(kind: "type[Compressor]") -> Callable[[_Codec], _Codec]:
    """Use a codec for this very class. A subclass may have its own `encode` and `decode`."""

    def register(codec: _Codec) -> _Codec:
        _FAST[kind] = codec
        return codec

    return register


def codec_for(compressor: "Compressor") -> Codec:
    return _FAST.get(type(compressor), Codec)(compressor)
