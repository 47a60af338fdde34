"""Gossips for a member that takes no steps, whose neighbours may have no other way to each other.

The worker thread answers their turns from a copy of the weights, as a member with no updates of its
own would. If the member steps again, its model takes that copy over.
"""

import torch

from ....kernels.portable import full_precision
from .state import PairwiseMember, PeerSession
from .sync import StateSync
from .turns import Turns

_PAUSE = 10  # A member has paused after so many times its usual step, so being slow is no pause.


class Relay:
    """Decides when a member relays, and then takes its turns.

    Callers hold the member's lock, except to call `may_be_needed` and `work`.

    Attributes:
        model_version: the version of the model's own weights, while a copy stands in for them.
    """

    def __init__(self, state: PairwiseMember, sync: StateSync, turns: Turns) -> None:
        self._state, self._sync, self._turns = state, sync, turns
        self.model_version = state.version()

    def may_be_needed(self) -> bool:
        """Return whether the member has weights, and has paused or has yet to begin."""
        state = self._state
        paused = state.mesh.now() - state.stepped_at > _PAUSE * state.pace.seconds
        return bool(state.run_id) and (paused or state.view.relayed is not None)

    @torch.no_grad()
    def work(self) -> None:
        """Relay if need be. The worker thread calls this after anything has arrived."""
        state, sessions = self._state, self._state.sessions.values()
        with state.lock:
            # For a single neighbour, relaying would just take away half of its progress.
            if not self.may_be_needed() or sum(map(self._trains, sessions)) < 2:
                return
            if not state.view.relayed:
                if not any(map(self._calls_for_a_relay, sessions)):
                    return
                self.model_version = state.version()
                state.view.start_relaying()
            self.reset_overdue_links()
            if session := self._sync.received():
                self._sync.take_over(session)
            self._sync.answer_offers()
            with full_precision(state.exchange.models.like):
                self._turns.answer()

    def reset_overdue_links(self) -> None:
        """Have a neighbour that is far ahead give its weights, as a turn would set it back."""
        for session in filter(self._is_overdue, self._state.running()):
            self._state.reset(session)

    def _trains(self, session: PeerSession) -> bool:
        link = session.current
        waiting = session.arrivals or ((link.mine or link.theirs) and not link.running)
        return bool(waiting) or self._state.mesh.now() < session.next_turn_by

    def _is_overdue(self, session: PeerSession) -> bool:
        waited = session.current.overdue_steps
        return bool(session.arrivals) and waited > self._state.version().slack

    def _calls_for_a_relay(self, session: PeerSession) -> bool:
        """Return whether to relay. A member that has trained keeps its weights while they count."""
        if self._sync.would_take(session) or self._is_overdue(session):
            return True
        return bool(session.arrivals) and session.current.running and not self._state.has_stepped
