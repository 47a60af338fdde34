"""The link interface, over a job's parameters, state and channel."""

from collections.abc import Sequence
from functools import cached_property
from typing import NoReturn

import numpy as np
import torch
from torch import Tensor

from ...algorithms.links import Link
from ...kernels import noise
from ...kernels.memory import zeros
from ...kernels.rounding import NotFinite
from ...kernels.runtime import Array
from ...kernels.symbols import narrowed
from ...transport.base import framed
from ...wire import parcels
from ...wire.parcels import Parcel
from ...wire.spans import Span
from ..parameters.vectors import Vectors
from ..phases import phase
from ..state import TRAIL, RuleState
from .turns import End, Exchange, Turns

SPOKE_AT = "_spoke_at"  # in `scalars`
RATES = "_rates"  # in `scratch`


class LiveLink(Link):
    """Made for one call of a rule.

    Args:
        x: the node's parameters, or stand-ins for them.
        exact: if it is this end's turn, what has to travel with the rule's message.
    """

    def __init__(
        self,
        state: RuleState,
        vectors: Vectors,
        channel: Turns,
        end: End,
        x: Sequence[Tensor],
        exact: Sequence[Span] | None = None,
    ) -> None:
        self._state, self._vectors, self._channel = state, vectors, channel
        self._end, self._x, self._exact = end, x, exact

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

    def memory(self, name: str, *, per_link: bool = False) -> Sequence[Tensor]:
        state, (rows, row) = self._state, self._place(per_link)
        table = state.link_memory if per_link else state.memory
        if name not in table:
            table[name] = zeros(state.estimates, rows, self._vectors.shape[1])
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
    def degree(self) -> int:
        starts, row = self._channel.neighborhood.weights.starts, self._end.row
        return max(int(starts[row + 1] - starts[row]), 1)

    @property
    def interval(self) -> int:
        return self._channel.interval

    @property
    def elapsed(self) -> int:
        self._require_turn("elapsed")
        return self._state.step - int(self._state.scalars[SPOKE_AT][self._end.row])

    @property
    def rates(self) -> Array:
        rates: Array = self._state.scratch[RATES][self._end.row]
        return rates

    @cached_property
    def generator(self) -> torch.Generator:
        self._require_turn("generator")
        (key,) = noise.keys(self._state.seed, self._end.node, 1, self._state.step).tolist()
        return torch.Generator(self._state.estimates.device).manual_seed(key)

    def send(self, parts: Sequence[Array], limit: float = float("inf")) -> int | None:
        self._require_turn("send")
        end, step, size = self._end, self._state.step, self._vectors.shape[1]
        if (step, end.node) in self._channel.flight:
            raise RuntimeError("link.send was called twice in one turn: send all parts at once")
        parcel = Parcel(_checked(parts, size))
        with phase("encode"):
            message = parcels.encode(parcel, size, end.node, step)
            length, cost = len(message), framed(len(message))
            if cost > limit:
                return None
            if self._exact:
                parcel = parcel._replace(exact=self._exact)
                message = parcels.encode(parcel, size, end.node, step)
        self._channel.send(Exchange(step, end, size, message, parcel), len(message) - length)
        return cost

    def refuse(self, tensor: int) -> NoReturn:
        raise NotFinite(self._end.row, int(self._vectors.offsets[tensor]))

    def _require_turn(self, name: str) -> None:
        if self._exact is None:
            raise RuntimeError(f"link.{name} belongs to a turn: use it in speak(), not in hear()")


def _checked(parts: Sequence[Array], size: int) -> list[Array]:
    """Copies, as the neighbour will have them. The compiled coders trust their types."""
    plain = all(
        isinstance(part, np.ndarray) and part.ndim == 1 and np.can_cast(part.dtype, np.int64)
        for part in parts
    )
    limit = parcels.symbol_limit(size)
    if not plain or len(parts) > parcels.MOST_PARTS or sum(map(len, parts)) > limit:
        raise ValueError(
            f"link.send takes a list of at most {parcels.MOST_PARTS} 1-D NumPy arrays of integers, "
            f"with at most {limit} in all"
        )
    return [
        part.astype(np.int16) if part.itemsize == 1 else narrowed(part.astype(np.int64))
        for part in parts
    ]
