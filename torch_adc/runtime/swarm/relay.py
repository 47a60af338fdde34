"""Gossip for a member that takes no steps, whose neighbours may have no other way to each other.

The background thread answers their turns from a copy of the weights, as a member with no updates
of its own would. If the member steps again, its model takes that copy over.
"""

import torch

from ...kernels.portable import full_precision
from .session import PeerSession
from .state import SwarmState
from .sync import StateSync
from .turns import Exchanges

_PAUSE = 10  # times a member's usual step, so that being slow is no pause


class Relay:
    """Hold the station's lock, except to call `may_be_needed` and `work`.

    Attributes:
        model_version: of the weights in the model itself, while a copy stands in for them.
    """

    def __init__(self, station: SwarmState, sync: StateSync, exchanges: Exchanges) -> None:
        self._station, self._sync, self._exchanges = station, sync, exchanges
        self.model_version = station.version()

    def may_be_needed(self) -> bool:
        """Return whether the member has weights, and has paused or has yet to begin."""
        station = self._station
        paused = station.mesh.now() - station.stepped_at > _PAUSE * station.pace.seconds
        return bool(station.run_id) and (paused or station.view.relayed is not None)

    @torch.no_grad()
    def work(self) -> None:
        """In the background thread, after anything has arrived."""
        station = self._station
        with station.lock:
            if not self.may_be_needed() or sum(map(self._trains, station.sessions.values())) < 2:
                return
            if not station.view.relayed:
                if not any(map(self._calls_for_a_relay, station.sessions.values())):
                    return
                self._start()
            self.restart_overdue_links()
            self._sync.adopt()
            self._sync.answer_offers()
            with full_precision(station.job.state.estimates):
                self._exchanges.answer()

    def restart_overdue_links(self) -> None:
        """A neighbour that is far ahead is to give its weights, as a turn would set it back."""
        for session in filter(self._is_overdue, self._station.running()):
            self._station.reset(session)

    def _start(self) -> None:
        station = self._station
        self.model_version = station.version()
        station.view.start_relaying()

    def _trains(self, session: PeerSession) -> bool:
        """With only one such neighbour, relaying would just take half of its progress."""
        waiting = session.arrivals or (
            (session.shared.mine or session.shared.theirs) and not session.shared.running
        )
        return bool(waiting) or self._station.mesh.now() < session.next_turn_by

    def _is_overdue(self, session: PeerSession) -> bool:
        return (
            bool(session.arrivals) and session.shared.kept_waiting > self._station.version().slack
        )

    def _calls_for_a_relay(self, session: PeerSession) -> bool:
        """A member that has trained keeps its own weights for as long as they still count."""
        if self._sync.would_take(session) or self._is_overdue(session):
            return True
        return bool(session.arrivals) and session.shared.running and not self._station.has_stepped
