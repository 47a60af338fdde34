"""Decides at which steps each kind of exchange sends its messages and applies them."""

import contextlib
from collections.abc import Iterator
from typing import Any, Protocol

import numpy as np
import torch

from ...errors import MessageError
from ...exchanges.broadcast.exchange import BroadcastExchange
from ...exchanges.neighborhood import Neighborhood
from ...exchanges.pairwise.exchange import PairwiseExchange
from ...exchanges.pairwise.state import LinkEnd, Timing, Turn
from ...kernels.portable import full_precision, single_threaded
from ...topology.matchings import edge_colouring
from ..calls import Call
from ..statistics import Traffic
from .router import Router

_SPOKE_AT = "_spoke_at"  # This key of `scalars` holds the step of each node's last turn.


class Schedule(Protocol):
    @property
    def lag(self) -> int:
        """Return how far `sequence` may rise before a node must have heard from each neighbour."""

    def position(self) -> tuple[Any, ...]:
        """Return what must be equal on all ranks if they are to go on together."""

    def before_update(self) -> None: ...

    def step(self) -> None: ...

    def drain(self) -> None:
        """Finish the delivered messages before the parameters change."""

    def resume(self, call: Call) -> None:
        """Agree with the other ranks on how to go on after a load."""


class RoundSchedule:
    """Runs a broadcast exchange, whose algorithm starts and ends its own rounds in every step."""

    lag = 1

    def __init__(self, exchange: BroadcastExchange, router: Router) -> None:
        self._exchange, self._router = exchange, router

    def position(self) -> tuple[int, ...]:
        return self._exchange.state.sequence, bool(self._exchange.state.round)

    def before_update(self) -> None:
        self._exchange.before_update(self._router.deliver)

    def step(self) -> None:
        self._exchange.step(self._router.deliver)

    def drain(self) -> None:
        """Do nothing, as the round in flight is just dropped."""

    def resume(self, call: Call) -> None:
        """Do nothing, as rounds need no agreement."""


class MatchingSchedule:
    """Runs a pairwise exchange.

    The links are split into matchings, in which no node has two links. The matchings take turns,
    one in every `period` steps, and each turn is heard `delay` steps after it began.
    """

    def __init__(
        self, exchange: PairwiseExchange, router: Router, place: Neighborhood, traffic: Traffic
    ) -> None:
        self._exchange, self._router, self._place, self._traffic = exchange, router, place, traffic
        self._shapes, self._period = list[torch.Size](), 1
        colour = edge_colouring(place.topology.edges)
        count = max(colour.values(), default=0) + 1
        self._matchings: list[list[tuple[int, int]]] = [[] for _ in range(count)]
        for link in exchange.state.ends:
            self._matchings[colour[link]].append(link)

    @property
    def interval(self) -> int:
        """Return the steps from one turn of a link to its next."""
        return self._period * len(self._matchings)

    @property
    def lag(self) -> int:
        return self.interval + self._exchange.delay

    def position(self) -> tuple[int, ...]:
        return (self._exchange.state.sequence,)

    def before_update(self) -> None:
        state, vectors = self._exchange.state, self._exchange.models.vectors
        if vectors.shapes != self._shapes:
            self._period, self._shapes = self._exchange.period(len(self._matchings)), vectors.shapes
        if _SPOKE_AT not in state.scalars:
            state.scalars[_SPOKE_AT] = np.full(vectors.shape[0], state.step)
        self._exchange.before_update()

    def step(self) -> None:
        exchange, state = self._exchange, self._exchange.state
        state.sequence += 1
        self._router.note_losses()
        self._traffic.uncompressed += exchange.models.vectors.nbytes * self._place.degrees
        exchange.after_update()
        if has_turn := state.step % self._period == 0:
            exchange.prepare_turns()
        with _reproducibly(exchange.models.like):
            self._hear(state.step - exchange.delay)
            if has_turn:
                self._speak(state.step)
                if not exchange.delay:
                    self._hear(state.step)

    def _speak(self, step: int) -> None:
        exchange, spoke_at = self._exchange, self._exchange.state.scalars[_SPOKE_AT]
        matching = self._matchings[(step // self._period - 1) % len(self._matchings)]
        ends = [end for link in matching if not (end := exchange.state.ends[link]).lost]
        turns = {Turn(e, step): self._timing(e, step, step - int(spoke_at[e.row])) for e in ends}
        exchange.speak(turns, exchange.models.vectors)
        spoke_at[[end.row for end in ends]] = step

    def _hear(self, until: int) -> None:
        exchange, vectors = self._exchange, self._exchange.models.vectors
        self._router.deliver(until)
        for turn, timing in self._due(until).items():
            try:
                exchange.hear(turn, timing, vectors)
            except MessageError as error:
                self._router.reject(turn.sender, error)
                exchange.hear(turn, timing, vectors)
                self._router.note_losses()

    def _due(self, until: int) -> dict[Turn, Timing]:
        """Return the turns in flight that began up to a step, oldest first."""
        turns = self._exchange.state.turns.values()
        return {turn: self._timing(turn.end, turn.number) for turn in turns if turn.number <= until}

    def _timing(self, end: LinkEnd, step: int, elapsed: int = 0) -> Timing:
        degree = max(int(self._place.degrees[end.row]), 1)
        return Timing(step, degree, self.interval, self._exchange.delay, elapsed, own_step=step)

    def drain(self) -> None:
        with _reproducibly(self._exchange.models.like), torch.no_grad():
            self._exchange.discard(self._due(self._exchange.state.sequence))

    def resume(self, call: Call) -> None:
        if any(call.gather(self._exchange.state.restarted).values()):
            self._exchange.restart()


@contextlib.contextmanager
def _reproducibly(like: torch.Tensor) -> Iterator[None]:
    with single_threaded(like), full_precision(like):
        yield
