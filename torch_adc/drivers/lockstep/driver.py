"""Keeps the ranks of a job in step with each other.

Neighbours may be a step apart, so an interrupt finds the ranks at different steps. Before a
collective call, the ranks that are behind gossip without an update until they have caught up.
"""

import contextlib
from collections.abc import Callable
from typing import Any, NoReturn

from ... import interrupts, shards
from ...algorithms import LinkAlgorithm
from ...errors import PeerError
from ...exchanges.broadcast.exchange import BroadcastExchange
from ...exchanges.neighborhood import Neighborhood
from ...exchanges.pairwise.exchange import PairwiseExchange
from ...exchanges.routed import RoutedExchange
from ...parameters.base_optimizer import Load
from ...parameters.vectors import Vectors
from ...wire import records, safe_serialization
from ..base import Driver, Placement
from ..calls import COLLECTIVES, Call
from ..options import Plan
from ..record import NodeRecord
from ..statistics import Stats
from .collectives import LinkedCall
from .dispatcher import GOSSIP_KINDS
from .peers import Peers, Topic
from .router import Router
from .schedules import MatchingSchedule, RoundSchedule, Schedule


class _SignalPending(Exception):
    """Ends a wait, so that a signal handler can run outside it."""


class LockstepDriver(Driver):
    """Applies each message at a fixed step, and waits for it if need be.

    Attributes:
        on_call: is given the name of each collective call that this rank begins.
        on_joined: is given each collective call that all ranks have begun.
    """

    exchange: RoutedExchange[Any]

    def __init__(self, plan: Plan, place: Neighborhood, peers: Peers, identifier: str) -> None:
        shard = plan.config.get("shard", "")
        placement = Placement(place.rank, place.local, place.ranks.tolist(), place.topology, shard)
        super().__init__(plan, self._new_exchange(plan, place), placement, identifier)
        self.peers, self.is_alone = peers, len(place.topology) == 1
        self._schedule = self._new_schedule(place, peers)
        self.on_call: Callable[[str], None] | None = None
        self.on_joined: Callable[[Call], None] | None = None
        self._era = 0  # This counts resumes. An announcement from an earlier era is void.
        self._is_linked, self._has_loaded, self._has_stopped = bool(place.sources), False, False

    def _new_exchange(self, plan: Plan, place: Neighborhood) -> RoutedExchange[Any]:
        if isinstance(plan.algorithm, LinkAlgorithm):
            nodes, neighbors = enumerate(place.local), place.topology.neighbors
            links = [(row, node, other) for row, node in nodes for other in neighbors(node)]
            return PairwiseExchange(plan.models, plan.algorithm, plan.seed, links)
        return BroadcastExchange(plan.models, plan.algorithm, plan.compressor, place, plan.seed)

    def _new_schedule(self, place: Neighborhood, peers: Peers) -> Schedule:
        """Also make the router that the schedule uses."""
        exchange = self.exchange
        self._router = router = Router(exchange, place, peers, self.traffic)
        if isinstance(exchange, PairwiseExchange):
            return MatchingSchedule(exchange, router, place, self.traffic)
        assert isinstance(exchange, BroadcastExchange)
        return RoundSchedule(exchange, router)

    @property
    def has_peers(self) -> bool:
        return bool(self.peers.live)

    def abort(self, error: Exception) -> NoReturn:
        self.peers.abort(error)

    @interrupts.deferred
    def close(self, error: BaseException | None = None) -> None:
        self.closed = True
        if error is not None:
            self.peers.leave_because(error)
        self.peers.close({peer: len(each) for peer, each in self._router.awaited().items()})

    @interrupts.deferred
    def stats(self) -> Stats:
        self._router.note_losses()
        losses, peers = self._router.losses._asdict(), self.peers
        return self._stats(peers.transport.bytes_sent, wait_seconds=peers.waited, **losses)

    # A step

    def _prepare_exchange(self) -> None:
        try:
            self._schedule.before_update()
        finally:
            self._router.send()

    def _after_update(self, interruptible: bool = True) -> None:
        peers, state = self.peers, self.exchange.state
        if not peers.live:
            super()._after_update()
            return
        with self._refusing():
            self._await_due_messages(interruptible)
        if self.stop_requested and not self._announced(Topic.STOP):
            # An announcement crosses at least one link in `lag` messages. The earliest stop holds.
            last = state.sequence + 1 + self._schedule.lag * peers.hops
            peers.announce(Topic.STOP, self._era, last)
        catching_up = peers.catching_up
        try:
            with peers.while_waiting(self._ask_to_catch_up):
                super()._after_update()
        finally:
            peers.catching_up = catching_up
        self._has_stopped |= any(state.sequence >= last for last in self._announced(Topic.STOP))

    def _step_exchange(self) -> None:
        try:
            self._schedule.step()
        finally:
            self._router.send()

    def _await_due_messages(self, interruptible: bool) -> None:
        """Wait for this step's messages. Nothing is half done yet, so signal handlers may run."""

        def yield_to_signals() -> None:
            if interruptible and interrupts.pending():
                raise _SignalPending

        while True:
            with contextlib.suppress(_SignalPending), self.peers.while_waiting(yield_to_signals):
                return self._router.deliver(self.exchange.state.sequence + 1 - self.exchange.delay)
            interrupts.allowed(interrupts.deliver)

    def _ask_to_catch_up(self) -> None:
        """Let a step that waits halfway finish, even if the neighbours have left their loops."""
        if interrupts.pending():
            self.peers.announce(Topic.CATCH_UP, self._era, self.steps)
        self.peers.catching_up |= self.steps in self._announced(Topic.CATCH_UP)

    def _announced(self, topic: Topic) -> list[int]:
        return [number for era, number in [*self.peers.announced[topic]] if era == self._era]

    def should_stop(self) -> bool:
        return self._has_stopped or (self.stop_requested and not self.peers.live)

    # Parameters that come and go

    def _end_layout(self, kept: list[int] | None = None) -> None:
        self.exchange.collect_overwrites()
        if self.exchange.in_flight() or self.exchange.awaited():
            self._resume(wait=True)
            self._schedule.drain()
        self.exchange.forget()
        if kept is not None:
            self.exchange.narrow(kept)

    def _share(self, added: Vectors) -> None:
        with self._router.counted_as_startup():
            self._router.replicate(-added.shape[1], added.digest())

    # Collective calls

    def begin_call(self, name: str, arguments: tuple[Any, ...]) -> Call:
        if self.on_call:
            self.on_call(name)
        return self._catch_up_for_call(name, arguments)[0]

    def join_call_of_others(self, name: str) -> None:
        """Take part in a call that only other ranks made, with the arguments of the lowest."""
        call, arguments = self._catch_up_for_call(name, None)
        if arguments is None:
            raise PeerError(f"the rank that called {name} was lost, and Join cannot go on")
        COLLECTIVES[name](self, call, *arguments)

    def _catch_up_for_call(self, name: str, arguments: tuple[Any, ...] | None) -> tuple[Call, Any]:
        """Bring all ranks to one step, and hand `arguments` to those that pass None."""

        def catch_up(goal: int) -> None:
            while self.steps < goal:
                self._before_update()
                self._after_update(interruptible=False)

        def help_interrupted_ranks() -> None:
            catch_up(max(self._announced(Topic.CATCH_UP), default=0))
            if self.on_wait:
                self.on_wait()

        self._resume()
        site = shards.site_of(self.models.tables()[0].values()) if self.placement.shard else None
        call, self.peers.catching_up = LinkedCall(name, self.peers, site), True
        try:
            with self.peers.while_waiting(help_interrupted_ranks):
                reports = call.gather((self.steps, arguments is not None))
            catch_up(max(step for step, _ in reports.values()))
            with self._refusing():
                self._router.deliver()
        finally:
            self.peers.catching_up = False
        call.callers = [rank for rank, (_, called) in reports.items() if called]
        if len(call.callers) < len(reports):
            lowest = call.callers[:1] == [call.rank]
            offers = call.together(
                lambda: safe_serialization.flatten(arguments) if lowest else None
            )
            if arguments is None and (offer := next(filter(None, offers.values()), None)):
                arguments = safe_serialization.restore(*offer)
        elif self.on_joined:
            self.on_joined(call)
        return call, arguments

    # Saved state

    def export(self, *, whole: bool, rates: list[float | None] | None = None) -> list[NodeRecord]:
        self._router.note_losses()
        return super().export(whole=whole, rates=rates)

    def prepare_load(self, saved: list[NodeRecord]) -> Load:
        load_nodes = self.store.prepare(saved)

        def load(undo: contextlib.ExitStack) -> None:
            load_nodes(undo)
            undo.callback(vars(self).update, _has_loaded=self._has_loaded, _era=self._era)
            self._has_loaded = self._is_linked

        return load

    def _resume(self, wait: bool = False) -> None:
        """After a load, fetch the neighbours' estimates and send again what was in flight."""
        self.peers.require_open()
        if self._has_loaded:
            call, mine = LinkedCall("a resume", self.peers), self._schedule.position()
            with self._router.counted_as_startup():
                # Gossip that is still on its way belongs to the state that the load replaced.
                steps = call.gather((self.steps, mine), skip=GOSSIP_KINDS)
                if len(set(steps.values())) > 1:
                    found = ", ".join(f"rank {rank} step {at[0]}" for rank, at in steps.items())
                    mixed = "steps" if len({at[0] for at in steps.values()}) > 1 else "saves"
                    fault = f"the ranks loaded mixed {mixed} ({found})"
                    self.abort(ValueError(f"{fault}: load one save on all"))
                self._router.replicate(0, records.digest(self.models.vectors.offsets.tolist()))
                self._schedule.resume(call)
                self._router.resend()
            self._has_loaded, self._era = False, self._era + 1
        if wait:
            with self._refusing():
                self._router.deliver()
