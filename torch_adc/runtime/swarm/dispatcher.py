"""Sorting what the network delivers. Turns wait for a step, and all else becomes a chore."""

from functools import partial

import torch

from ...errors import MessageError
from ...transport.shortage import retried
from ...wire import peer_messages
from .allreduce import TreeAllReduce
from .batches import BatchCheck
from .relay import Relay
from .session import PeerSession
from .state import SwarmState
from .sync import StateSync


class Dispatcher:
    """A `MeshListener`."""

    def __init__(
        self,
        station: SwarmState,
        sync: StateSync,
        allreduce: TreeAllReduce,
        relay: Relay,
        batches: BatchCheck,
    ) -> None:
        self._station, self._sync, self._allreduce = station, sync, allreduce
        self._relay, self._batches = relay, batches

    def on_link(self, link: int, member: str) -> None:
        self._station.mesh.defer(partial(self._open, PeerSession(link, member)))

    def on_data(self, link: int, data: bytes | memoryview) -> None:
        if not peer_messages.is_turn(data):
            self._station.mesh.defer(partial(self._read, link, data))
        elif session := self._station.sessions.get(link):
            session.arrivals.append((data, self._station.mesh.now()))
        self._consider_relaying()

    def on_end(self, link: int) -> None:
        self._station.mesh.defer(partial(self._close, link))
        self._consider_relaying()

    def _consider_relaying(self) -> None:
        if self._relay.may_be_needed():
            self._station.mesh.defer(self._relay.work)

    def _open(self, session: PeerSession) -> None:
        with self._station.lock:
            self._station.sessions[session.link] = session
            self._batches.on_link(session)

    def _close(self, link: int) -> None:
        with self._station.lock:
            if session := self._station.sessions.pop(link, None):
                self._station.clear(session)
        self._allreduce.on_end(link)

    @torch.no_grad()
    def _read(self, link: int, data: bytes | memoryview) -> None:
        if session := self._station.sessions.get(link):
            try:
                self._act(session, *retried(peer_messages.decode, data))
            except MessageError as error:
                with self._station.lock:
                    self._station.reject(session, error)

    def _act(self, session: PeerSession, message: peer_messages.Message, epoch: int) -> None:
        with self._station.lock:
            ahead = (epoch - session.epoch) % peer_messages.GENERATIONS
            if (
                isinstance(message, peer_messages.Reset)
                and 0 < ahead < peer_messages.GENERATIONS // 2
            ):
                self._station.clear(session)
                session.epoch = epoch
            shared = session.shared
        match message:
            case peer_messages.MeanRequest():
                self._allreduce.on_poll(session.link, message)
            case peer_messages.MeanDeclined() | peer_messages.PartialMean():
                self._allreduce.on_answer(session.link, message)
            case peer_messages.BatchDigest():
                with self._station.lock:
                    self._batches.on_batches(message, session)
            case _ if ahead:
                pass
            case peer_messages.Offer():
                self._sync.on_offer(session, shared, message)
            case peer_messages.FullWeights():
                with self._station.risking(session):
                    self._sync.on_gift(session, shared, message)
            case peer_messages.RoundedWeights():
                with self._station.risking(session):
                    self._sync.on_half(session, shared, message)
            case peer_messages.Ready():
                shared.ready = True
            case peer_messages.Waiting() if session.arrivals:
                shared.kept_waiting = message.steps
