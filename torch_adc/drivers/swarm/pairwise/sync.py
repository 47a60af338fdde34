"""Gives a new link its first reference, and a member that has fallen behind new weights.

Both ends offer the version of their weights. Then one gives its weights to the other, or both send
theirs rounded and take the mean. If the reference were one end's weights, the algorithm would take
the other end's for progress. Initial weights that both still hold serve without being sent.

The worker thread sends the weights, so that needs no step, and delays one by only a copy.
"""

import logging
from functools import partial

import msgspec
from torch import Tensor

from ....errors import MessageError
from ....exchanges.pairwise.state import LinkEnd
from ....wire.peer_messages import FullWeights, Offer, Ready, RoundedWeights
from ...statistics import Traffic
from .. import weights
from ..versions import Decision, decide
from ..weights import InitialWeights
from .divergence import DivergenceCheck
from .state import Generation, PairwiseMember, PeerSession

logger = logging.getLogger("torch_adc")

FRESH = 32  # After so many steps, a newcomer is better off with a neighbour's current weights.
_PATIENCE = 0.1  # An unanswered offer holds up other offers for this part of the timeout.
_SENDS = Decision.GIVE, Decision.AVERAGE


class StateSync:
    """Makes and answers offers, and sends and takes over weights.

    The worker thread calls the methods named `on_`. Callers of the others hold the member's lock.

    Attributes:
        initial: this member's weights before any step, while they are still of use.
    """

    def __init__(
        self, state: PairwiseMember, divergence: DivergenceCheck, traffic: Traffic
    ) -> None:
        self._state, self._divergence, self._traffic = state, divergence, traffic
        self._models = state.exchange.models
        copies = weights.copied(state.view.trained())
        self.initial: InitialWeights | None = InitialWeights.of(copies)
        self._postponed: list[tuple[PeerSession, Generation]] = []  # Only a step can serve these.

    def review_initial(self) -> None:
        """Drop the initial weights once training has gone on, or if the user has loaded others."""
        state = self._state
        if self.initial and (
            state.model_step > FRESH
            or not (state.exchange.state.step or self.initial.matches(state.view.trained()))
        ):
            self.initial = None

    # Offers

    def offer_next(self) -> None:
        """Make one offer at a time, so that a member that is behind is sent only one model."""
        state = self._state
        while self._postponed:
            self._send_weights(*self._postponed.pop(), in_a_step=True)
        recent, new = state.mesh.now() - _PATIENCE * state.mesh.timeout, []
        for session in state.sessions.values():
            link = session.current
            if link.mine is None:
                new.append(session)
            elif link.end is None and (
                link.decision is Decision.TAKE or (not link.theirs and link.offered_at > recent)
            ):
                return
        if new:
            self._offer(max(new, key=lambda each: each.current.theirs is not None), afresh=True)

    def would_take(self, session: PeerSession) -> bool:
        """Return whether the other end has offered weights that are to replace this member's."""
        link = session.current
        if not link.theirs or link.end:
            return False
        decision = link.decision or decide(self._state.version(), link.theirs.version)
        return decision is Decision.TAKE

    def answer_offers(self) -> None:
        """Answer for a member that relays. If it is behind, it first takes the newest weights."""
        sessions = self._state.sessions.values()
        if any(session.current.mine and self.would_take(session) for session in sessions):
            return
        offers = {s: offer for s in sessions if (offer := s.current.theirs) and not s.current.mine}
        for session in sorted(offers, key=lambda each: -offers[each].version.model_step):
            self._offer(session, afresh=self._state.view.is_direct)
            if self.would_take(session):
                return

    def on_offer(self, session: PeerSession, link: Generation, offer: Offer) -> None:
        """Answer at once, unless this member would take weights, as it may not be training."""
        with self._state.lock:
            if session.current is not link:
                return
            if link.theirs:
                raise MessageError("it made a second offer")
            link.theirs = offer
            if link.mine:
                self._decide(session)
            elif decide(self._state.version(), offer.version) in _SENDS:
                self._offer(session, afresh=False)

    def _offer(self, session: PeerSession, *, afresh: bool) -> None:
        """Send an offer. Only an end that may take weights needs its frozen digest `afresh`."""
        state, link = self._state, session.current
        initial = link.initial = None if self._divergence.suspected else self.initial
        frozen = state.view.frozen_digest(afresh=afresh)
        link.mine = Offer(state.version(), frozen, initial.digest if initial else b"")
        link.offered_at = state.mesh.now()
        state.send(session, link.mine)
        self._decide(session)

    def _decide(self, session: PeerSession) -> None:
        link = session.current
        if link.mine and link.theirs:
            link.decision = decide(link.mine.version, link.theirs.version)
            if link.theirs.origin != link.mine.origin or link.decision is Decision.WAIT:
                link.initial = None
            if link.decision in _SENDS:
                self._state.mesh.defer(partial(self._send_in_background, session, link))

    # Weights

    def _send_in_background(self, session: PeerSession, link: Generation) -> None:
        with self._state.dropped_if_out_of_memory(session):
            self._send_weights(session, link)

    def _send_weights(
        self, session: PeerSession, link: Generation, in_a_step: bool = False
    ) -> None:
        state, view, giving = self._state, self._state.view, link.decision is Decision.GIVE
        with state.lock:
            if session.current is not link or not link.theirs:
                return
            self.review_initial()
            initial = self.initial and link.initial  # The answer to an offer may have taken long.
            table = {} if initial else view.trained()
            if giving:
                readable = view.is_direct or in_a_step
                differ = link.theirs.frozen != view.frozen_digest(afresh=readable)
                if not readable and view.has_frozen and (differ or state.exchange.state.step):
                    self._postponed.append((session, link))
                    return
                table = table | view.buffers() | (view.frozen() if differ else {})
            table, generation = weights.copied(table), session.resets
            facts = state.version(), state.mesh.clock.now, state.mesh.clock.epoch
        if not weights.are_finite(initial.table if initial else table):
            with state.lock:
                state.run_id = 0  # The next step will raise.
                state.reset(session)
            return
        message: FullWeights | RoundedWeights
        if giving:
            message = FullWeights(*facts, table)
        else:
            message = RoundedWeights(table and weights.rounded(table))
        length, vector = state.send(session, message, generation), self._vector(message, initial)
        with state.lock:
            self._traffic.startup_on_links += length
            link.weights.insert(0, vector)
            self._open_if_complete(session, link)

    def _vector(
        self, message: FullWeights | RoundedWeights, initial: InitialWeights | None
    ) -> Tensor:
        if isinstance(message, RoundedWeights) and message.table:
            return weights.from_rounded(self._models.vectors, message.table)
        table = (initial.table if initial else {}) | message.table
        return weights.to_vector(self._models.vectors, table)

    def on_weights(
        self, session: PeerSession, link: Generation, message: FullWeights | RoundedWeights
    ) -> None:
        vector, initial = self._vector(message, link.initial), link.initial
        if isinstance(message, RoundedWeights):
            with self._state.lock:
                _require(link, Decision.AVERAGE, room=2)
                link.weights.append(vector)
                self._open_if_complete(session, link)
            return
        others = {name: each for name, each in message.table.items() if not name.startswith("#")}
        if trained := {name: message.table[name] for name in message.table.keys() - others}:
            initial = None if message.version.model_step else InitialWeights.of(trained)
        with self._state.lock:
            _require(link, Decision.TAKE, room=1)
            link.weights, link.initial = [vector], initial
            link.received = msgspec.structs.replace(message, table=others)

    def _open_if_complete(self, session: PeerSession, link: Generation) -> None:
        """Make the link's reference, once all the weights that it needs are there."""
        needed = 2 if link.decision is Decision.AVERAGE else 1
        if session.current is not link or len(link.weights) < needed:
            return
        its_step = link.theirs.version.model_step if link.theirs and not link.initial else 0
        (own, *other), link.weights, link.initial = link.weights, [], None
        if other:
            if not self._divergence.allows_averaging(own, other[0], its_step):
                return  # The next step resets the link.
            own.add_(other[0]).mul_(0.5)
        self._open(session, own)

    def _open(self, session: PeerSession, reference: Tensor) -> None:
        nodes = int(self._state.mesh.id, 16), int(session.member, 16)
        session.current.end = LinkEnd(0, *nodes, reference)
        self._state.send(session, Ready())

    def received(self) -> PeerSession | None:
        """Return a link on which weights have come that this member is to take over."""
        return next((each for each in self._state.sessions.values() if each.current.received), None)

    def take_over(self, session: PeerSession) -> None:
        state, link = self._state, session.current
        clock, own = state.mesh.clock, state.version()
        message, vector, link.received = link.received, link.weights.pop(), None
        assert message
        self.initial, link.initial, state.joined = link.initial, None, True
        state.view.take_over(vector, message.table)
        if not state.view.relayed:  # The swarm's frozen weights do not count as a change.
            given = {k: p for k, p in self._models.frozen()[0].items() if k in message.table}
            self._models.frozen_changes[0].note(given)
        if own.run_id not in (0, message.version.run_id):
            state.leave_run(own, session.member)
        clock.hear(message.clock)
        clock.epoch = message.epoch_steps or clock.epoch
        model_step = message.version.model_step + clock.now - message.clock
        state.join_run(message.version, model_step, keep=session)
        self._open(session, vector)
        logger.info("took over the weights of %s", self._state.mesh.describe(session.member))


def _require(link: Generation, expected: Decision, room: int) -> None:
    if link.decision is not expected or link.end or len(link.weights) >= room:
        raise MessageError("it sent weights that were not asked for")
