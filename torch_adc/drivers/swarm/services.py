"""Serves what floods the swarm's graph under any algorithm: means, and digests of batches."""

from typing import Any

from ...wire import peer_messages as wire
from .allreduce import SwarmAllReduce
from .batches import BatchCheck
from .member import MemberState, Session
from .own_part import OwnPart


class GraphServices:
    """The worker thread calls these methods."""

    def __init__(self, state: MemberState[Any], own: OwnPart | None) -> None:
        self.allreduce, self.batches = SwarmAllReduce(state, own), BatchCheck(state)
        self._state = state

    def open(self, session: Session) -> None:
        with self._state.lock:
            self._state.sessions[session.link] = session
            self.batches.on_link(session)

    def handle(self, session: Session, message: wire.Message) -> bool:
        """Return whether the message was for one of these services."""
        match message:
            case wire.MeanRequest():
                self.allreduce.on_request(session.link, message.key)
            case wire.MeanDeclined() | wire.PartialMean():
                self.allreduce.on_answer(session.link, message)
            case wire.BatchDigest():
                with self._state.lock:
                    self.batches.on_batches(message, session)
            case _:
                return False
        return True
