"""Carries the updates and moves of a shared model, both during a step and between steps."""

import contextlib
import math
import threading
from collections.abc import Iterator
from functools import partial

from ...errors import MessageError
from ...exchanges.neighborhood import Neighborhood
from ...exchanges.phases import phase
from ...exchanges.shared.exchange import Missing, SharedExchange
from ...kernels.portable import single_threaded
from ...kernels.rounding import NotFinite
from ...wire.shared_messages import MOVE, UPDATE
from ..statistics import Traffic
from . import regrouping
from .dispatcher import Kind
from .peers import Peers
from .router import Router

# An owner sends its moves whenever the updates have come. So moves and updates have no fixed order
# on a link, and each has its own kind.
_KINDS = {UPDATE: Kind.GOSSIP, MOVE: Kind.MOVE}


class _Regrouped(Exception):
    """Ends a wait for messages of rounds that were dropped."""


class SharedRouter(Router):
    """The schedule counts a node's bytes, at steps that do not depend on timing.

    Attributes:
        lock: is held by any thread that runs the exchange.
        paused: whether the messages that arrive belong to a state that a load has replaced.
    """

    _exchange: SharedExchange

    def __init__(
        self, exchange: SharedExchange, place: Neighborhood, peers: Peers, traffic: Traffic
    ) -> None:
        super().__init__(exchange, place, peers, traffic)
        self.lock = threading.RLock() if peers.live else contextlib.nullcontext()
        self.paused = self._delivering = self._receiving_updates = self._regrouping = False
        self._links = list(peers.live)  # The present members were chosen for these links.
        if peers.live:
            peers.on_any_wait = self._while_waiting

    def send(self) -> None:
        place, outbox, traffic = self._place, self._exchange.outbox, self._traffic
        with self.lock:
            while outbox:
                (data,), _, owner, exact_bytes = outbox.pop(0)
                ranks = self._peers.live if owner is None else [int(place.ranks[owner])]
                with phase("send"):
                    kind = _KINDS[MOVE if owner is None else UPDATE]
                    copies = sum(self._peers.send(peer, kind, data) for peer in ranks)
                traffic.gossip_on_links += copies * (len(data) - exact_bytes)
                traffic.startup_on_links += copies * exact_bytes

    def resend(self) -> None:
        """Go on after a load. The loaded state has all nodes again, even any that were lost."""
        with self.lock:
            self.paused, self._links = False, sorted(self._place.sources)
            self.serve()

    def serve(self) -> None:
        """Send the updates, and close each round whose updates have all arrived. Wait for none."""
        with self.lock:
            if self.paused or self._regrouping:
                return
            for peer, awaited in self._awaited(UPDATE).items():
                with contextlib.suppress(MessageError):  # `deliver` meets it again, and acts on it.
                    for each in awaited:
                        receive = partial(self._exchange.receive, each)
                        if not self._peers.pass_on(Kind.GOSSIP, peer, receive):
                            break
            self._close_rounds(math.inf)

    def _close_rounds(self, until: float) -> None:
        try:
            with single_threaded(self._exchange.models.like):
                self._exchange.serve(until)
        finally:
            self.send()

    def deliver(self, until: float = math.inf) -> None:
        """Wait until the rounds up to a step have all their moves, or have been dropped."""
        with self.lock, self._flag("_delivering"):
            while True:
                with contextlib.suppress(_Regrouped):
                    self._attend_to_failures()
                    self._close_rounds(until)
                    with self._flag("_receiving_updates"):
                        self._receive(Kind.GOSSIP, self._awaited(UPDATE, until))
                    self._attend_to_failures()
                    self._close_rounds(until)
                    self._receive(Kind.MOVE, self._awaited(MOVE, until))
                    return self._attend_to_failures()

    def _awaited(self, kind: int, until: float = math.inf) -> dict[int, list[Missing]]:
        awaited = self._exchange.awaited(until) if self._peers.live else ()
        return self._by_peer(each for each in awaited if each.kind == kind)

    def _while_waiting(self) -> None:
        """Other ranks may need this one's moves, or its answer after a failure, to get on."""
        with self.lock:
            if not self._regrouping:
                with contextlib.suppress(NotFinite):  # `deliver` meets it again, and raises it.
                    if not self._receiving_updates:
                        self.serve()
                self._attend_to_failures()

    def _attend_to_failures(self) -> None:
        """Regroup if another rank has begun to, or if this one needs a link that it has lost."""
        peers = self._peers
        if peers.has_arrived(Kind.REGROUP) or (self._delivering and peers.live != self._links):
            with self._flag("_regrouping"), peers.while_waiting(None):
                self._links = regrouping.regroup(self._exchange, peers, self._place.ranks.tolist())
            self.note_losses()
            if self._delivering:
                raise _Regrouped

    @contextlib.contextmanager
    def _flag(self, name: str) -> Iterator[None]:
        before = getattr(self, name)
        setattr(self, name, True)
        try:
            yield
        finally:
            setattr(self, name, before)
