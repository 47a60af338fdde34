"""Sorts what the network delivers. Turns wait for a step, and the worker thread does the rest."""

from dataclasses import dataclass, field
from functools import partial

import torch

from ....errors import MessageError
from ....transport.shortage import retried
from ....wire import owner_messages
from ....wire import peer_messages as wire
from ..services import GraphServices
from .relay import Relay
from .state import PairwiseMember, PeerSession
from .sync import StateSync


@dataclass
class Dispatcher:
    """Implements `MeshListener`, whose methods the network thread calls."""

    state: PairwiseMember
    sync: StateSync
    relay: Relay
    services: GraphServices
    _visitors: set[int] = field(default_factory=set)

    def on_link(self, link: int, member: str) -> None:
        self.state.mesh.defer(partial(self.services.open, PeerSession(link, member)))

    def on_visitor(self, link: int) -> None:
        self._visitors.add(link)

    def on_data(self, link: int, data: bytes | memoryview) -> None:
        if link in self._visitors:  # All that a visitor can ask for is the weights.
            self.state.mesh.defer(partial(self._export, link))
        elif not wire.is_turn(data):
            self.state.mesh.defer(partial(self._read, link, data))
        elif session := self.state.sessions.get(link):
            session.arrivals.append((data, self.state.mesh.now()))
        self._consider_relaying()

    def on_end(self, link: int) -> None:
        self._visitors.discard(link)
        self.state.mesh.defer(partial(self._close, link))
        self._consider_relaying()

    def _consider_relaying(self) -> None:
        if self.relay.may_be_needed():
            self.state.mesh.defer(self.relay.work)

    def _export(self, link: int) -> None:
        state = self.state
        with state.lock:
            tensors = state.view.kept() | state.view.trained()
            answer = state.others(tensors, b"", run=state.run_id, is_answer=True)
        state.mesh.send(link, owner_messages.encode(answer))

    def _close(self, link: int) -> None:
        with self.state.lock:
            if session := self.state.sessions.pop(link, None):
                self.state.clear(session)
        self.services.allreduce.on_end(link)

    @torch.no_grad()
    def _read(self, link: int, data: bytes | memoryview) -> None:
        if session := self.state.sessions.get(link):
            try:
                self._handle(session, *retried(wire.decode, data))
            except MessageError as error:
                self.state.reject(session, error)

    def _handle(self, session: PeerSession, message: wire.Message, generation: int) -> None:
        with self.state.lock:
            ahead = (generation - session.resets) % wire.GENERATIONS
            if isinstance(message, wire.Reset) and 0 < ahead < wire.GENERATIONS // 2:
                self.state.clear(session)
                session.resets = generation
            link = session.current
        if self.services.handle(session, message) or ahead:
            return  # The other kinds count only within their own generation.
        match message:
            case wire.Offer():
                self.sync.on_offer(session, link, message)
            case wire.FullWeights() | wire.RoundedWeights():
                with self.state.dropped_if_out_of_memory(session):
                    self.sync.on_weights(session, link, message)
            case wire.Ready():
                link.ready = True
            case wire.Waiting() if session.arrivals:
                link.overdue_steps = message.steps
