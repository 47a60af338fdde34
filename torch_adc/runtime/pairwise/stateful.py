"""The part of the link interface that is the same in lock-step and in a swarm."""

from collections.abc import Sequence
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
from ...wire import link_messages
from ..parameters.vectors import Vectors
from ..state import TRAIL, RuleState
from .turns import End
from .updates import LEAST_SMOOTHING, RATES, SMOOTHING


class StatefulLink(Link):
    """Made for one call of a rule.

    Args:
        x: the node's parameters, or stand-ins for them.
        speaking: whether it is this end's turn.
    """

    def __init__(
        self,
        state: RuleState,
        vectors: Vectors,
        end: End,
        x: Sequence[Tensor],
        memo: dict[str, Any],
        speaking: bool,
    ) -> None:
        self._state, self._vectors, self._end = state, vectors, end
        self._x, self._memo, self._speaking = x, memo, speaking

    @property
    def memo(self) -> dict[str, Any]:
        return self._memo

    @property
    def x(self) -> Sequence[Tensor]:
        return self._x

    @cached_property
    def reference(self) -> Sequence[Tensor]:
        return self._vectors.shaped(self._state.estimates[self._end.number])

    @cached_property
    def trail(self) -> Sequence[Tensor]:
        trail, begun = self.memory(TRAIL), self.scalars(TRAIL, 1)
        for each, x in () if begun[0] else zip(trail, self._x, strict=True):
            each.copy_(x)
        begun[0] = True
        return trail

    def memory(
        self, name: str, dtype: torch.dtype | None = None, *, per_link: bool = False
    ) -> Sequence[Tensor]:
        state, (rows, row) = self._state, self._place(per_link)
        table = state.link_memory if per_link else state.memory
        if name not in table:
            like = state.estimates.new_empty(0, dtype=dtype)
            table[name] = zeros(like, rows, self._vectors.shape[1])
        return self._vectors.shaped(table[name][row])

    def scalars(self, name: str, size: int, *, per_link: bool = False) -> Array:
        state, (rows, row) = self._state, self._place(per_link)
        table = state.link_scalars if per_link else state.scalars
        if name not in table:
            table[name] = np.zeros((rows, size))
        values: Array = table[name][row]
        return values

    def _place(self, per_link: bool) -> tuple[int, int]:
        """How many rows a table has, and which is this end's."""
        if per_link:
            return len(self._state.estimates), self._end.number
        return self._vectors.shape[0], self._end.row

    @property
    def rates(self) -> Array:
        return self.scalars(RATES, len(self._vectors.names))

    @property
    def smoothing(self) -> Array:
        size = len(self._vectors.names)
        return np.maximum(self.scalars(SMOOTHING, size), self.scalars(LEAST_SMOOTHING, size))

    @cached_property
    def generator(self) -> torch.Generator:
        self._require_turn("generator")
        (key,) = noise.keys(self._state.seed, self._end.node, 1, self._state.step).tolist()
        return torch.Generator(self._state.estimates.device).manual_seed(key)

    def refuse(self, tensor: int) -> NoReturn:
        raise NotFinite(self._end.row, int(self._vectors.offsets[tensor]))

    def _require_turn(self, name: str) -> None:
        if not self._speaking:
            raise RuntimeError(f"link.{name} belongs to a turn: use it in speak(), not in hear()")


def checked(parts: Sequence[Array], size: int) -> list[Array]:
    """Copies, as the neighbour will have them. The compiled coders trust their types."""
    plain = all(
        isinstance(part, np.ndarray) and part.ndim == 1 and np.can_cast(part.dtype, np.int64)
        for part in parts
    )
    limit = link_messages.symbol_limit(size)
    if not plain or len(parts) > link_messages.MOST_PARTS or sum(map(len, parts)) > limit:
        raise ValueError(
            f"link.send takes at most {link_messages.MOST_PARTS} 1-D NumPy arrays of integers, "
            f"with at most {limit} in all"
        )
    return [
        part.astype(np.int16)
        if np.can_cast(part.dtype, np.int16)
        else narrowed(part.astype(np.int64))
        for part in parts
    ]
