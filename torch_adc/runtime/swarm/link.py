"""The link interface in a swarm."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from ...kernels.runtime import Array
from ..pairwise.stateful import StatefulLink, checked
from ..pairwise.turns import End
from .session import Shared
from .state import SwarmState

Sender = Callable[[list[Array], float], int | None]


class Facts(NamedTuple):
    """As `Link` has them. `node` tells this member's noise from others'."""

    node: int
    step: int
    memo: dict[str, Any]
    degree: int
    interval: int
    delay: int
    elapsed: int = 0


class SwarmLink(StatefulLink):
    """With a `sender`, it is this end's turn."""

    def __init__(
        self, station: SwarmState, shared: Shared, facts: Facts, sender: Sender | None
    ) -> None:
        assert shared.reference is not None
        state = replace(
            station.job.state,
            step=station.steps,
            estimates=shared.reference,
            link_memory=shared.memory,
            link_scalars=shared.scalars,
        )
        end = End(number=0, row=0, node=facts.node, neighbor=0, peer=None)
        vectors = station.vectors
        super().__init__(state, vectors, end, vectors.views(0), facts.memo, sender is not None)
        self._facts, self._sender = facts, sender

    @property
    def step(self) -> int:
        return self._facts.step

    @property
    def degree(self) -> int:
        return self._facts.degree

    @property
    def interval(self) -> int:
        return self._facts.interval

    @property
    def delay(self) -> int:
        return self._facts.delay

    @property
    def elapsed(self) -> int:
        self._require_turn("elapsed")
        return self._facts.elapsed

    def send(self, parts: Sequence[Array], limit: float = float("inf")) -> int | None:
        self._require_turn("send")
        assert self._sender
        return self._sender(checked(parts, self._vectors.shape[1]), limit)
