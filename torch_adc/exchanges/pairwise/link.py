"""Implements the `Link` interface that a pairwise algorithm is given."""

import math
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from ...algorithms.links import Link
from ...kernels import noise
from ...kernels.memory import zeros
from ...kernels.rounding import NotFinite
from ...kernels.runtime import Array
from ...kernels.symbols import narrowed
from ...parameters.vectors import Vectors
from ...wire.link_messages import MOST_PARTS, symbol_limit
from .state import TRAIL, PairwiseState, Timing, Turn
from .updates import LEAST_SMOOTHING, RATES, SMOOTHING


class LocalLink(Link):
    """Shows one turn to the algorithm, for one call of it, with `vectors` as the parameters.

    Args:
        send: is given the turn and the checked arguments of `Link.send`. In `hear` it is None.
    """

    def __init__(
        self,
        state: PairwiseState,
        vectors: Vectors,
        turn: Turn,
        timing: Timing,
        send: Callable[[Turn, list[Array], float], int | None] | None = None,
    ) -> None:
        self._state, self._vectors, self._end = state, vectors, turn.end
        self._turn, self._timing, self._send = turn, timing, send

    @cached_property
    def x(self) -> Sequence[Tensor]:
        return self._vectors.views(self._end.row)

    @cached_property
    def reference(self) -> Sequence[Tensor]:
        return self._vectors.shaped(self._end.reference)

    @cached_property
    def trail(self) -> Sequence[Tensor]:
        trail, begun = self.memory(TRAIL), self.scalars(TRAIL, 1)
        if not begun[0]:
            for each, x in zip(trail, self.x, strict=True):
                each.copy_(x)
            begun[0] = True
        return trail

    def memory(
        self, name: str, dtype: torch.dtype | None = None, *, per_link: bool = False
    ) -> Sequence[Tensor]:
        end, (nodes, size) = self._end, self._vectors.shape
        table = end.memory if per_link else self._state.memory
        if name not in table:
            like = end.reference.new_empty(0, dtype=dtype)
            table[name] = zeros(like, 1, size)[0] if per_link else zeros(like, nodes, size)
        return self._vectors.shaped(table[name] if per_link else table[name][end.row])

    def scalars(self, name: str, size: int, *, per_link: bool = False) -> Array:
        table = self._end.scalars if per_link else self._state.scalars
        if name not in table:
            table[name] = np.zeros(size if per_link else (self._vectors.shape[0], size))
        values: Array = table[name] if per_link else table[name][self._end.row]
        return values

    @property
    def memo(self) -> dict[str, Any]:
        return self._turn.memo

    @property
    def step(self) -> int:
        return self._timing.step

    @property
    def degree(self) -> int:
        return self._timing.degree

    @property
    def interval(self) -> int:
        return self._timing.interval

    @property
    def delay(self) -> int:
        return self._timing.delay

    @property
    def rates(self) -> Array:
        return self.scalars(RATES, len(self._vectors.names))

    @property
    def smoothing(self) -> Array:
        size = len(self._vectors.names)
        return np.maximum(self.scalars(SMOOTHING, size), self.scalars(LEAST_SMOOTHING, size))

    def refuse(self, tensor: int) -> NoReturn:
        raise NotFinite(self._end.row, int(self._vectors.offsets[tensor]))

    @property
    def elapsed(self) -> int:
        if not self._send:
            raise _only_in_speak("elapsed")
        return self._timing.elapsed

    @cached_property
    def generator(self) -> torch.Generator:
        if not self._send:
            raise _only_in_speak("generator")
        (key,) = noise.keys(self._state.seed, self._end.node, 1, self._timing.own_step).tolist()
        return torch.Generator(self._end.reference.device).manual_seed(key)

    def send(self, parts: Sequence[Array], limit: float = math.inf) -> int | None:
        if not self._send:
            raise _only_in_speak("send")
        if self._turn.encoded:
            raise RuntimeError("link.send was called twice in one turn: send all parts at once")
        return self._send(self._turn, _checked(parts, self._vectors.shape[1]), limit)


def _only_in_speak(name: str) -> RuntimeError:
    return RuntimeError(f"link.{name} belongs to a turn: use it in speak(), not in hear()")


def _checked(parts: Sequence[Array], size: int) -> list[Array]:
    """Return copies of the parts in the types that the neighbour gets and the coders trust."""
    plain = all(
        isinstance(part, np.ndarray) and part.ndim == 1 and np.can_cast(part.dtype, np.int64)
        for part in parts
    )
    if not plain or len(parts) > MOST_PARTS or sum(map(len, parts)) > symbol_limit(size):
        raise ValueError(
            f"link.send takes a list of at most {MOST_PARTS} 1-D NumPy arrays of integers, with at "
            f"most {symbol_limit(size)} in all"
        )
    return [
        part.astype(np.int16)
        if np.can_cast(part.dtype, np.int16)
        else narrowed(part.astype(np.int64))
        for part in parts
    ]
