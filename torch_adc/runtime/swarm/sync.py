"""Giving a link its first reference, and a member that has fallen behind new weights.

Both ends make an offer. Then one gives its weights to the other, or both send theirs rounded and
meet in the middle. Were the reference one end's, the rule would take the other's for progress.
While both still hold one `Origin`, that is the reference, and stands in for the trained weights.
The giving is a chore, so it neither needs a step nor holds one up for longer than a copy takes.
"""

import logging
from functools import partial

import torch
from msgspec.structs import replace

from ...errors import MessageError
from ...wire.peer_messages import FullWeights, ModelVersion, Offer, Ready, RoundedWeights
from . import weights
from .divergence import Divergence
from .origin import FRESH, Origin
from .session import PeerSession, Shared
from .state import SwarmState
from .versions import LEAST_SLACK, Verdict, verdict

logger = logging.getLogger("torch_adc")

_PATIENCE = 0.1  # of the timeout: how long an unanswered offer keeps this member from others


class StateSync:
    """Methods whose names begin with `on_` are chores. The others need the station's lock.

    Attributes:
        joined: whether this member has ever taken over another's weights.
    """

    def __init__(self, station: SwarmState, divergence: Divergence) -> None:
        self._station, self._divergence, self.joined = station, divergence, False
        self._origin: Origin | None = None
        self._postponed: list[tuple[PeerSession, Shared]] = []  # gifts that only a step can copy

    def note_origin(self) -> None:
        self._origin = Origin.of(weights.copied(self._station.view.trained()))

    def forget_origin(self) -> None:
        self._origin = None

    def review_origin(self) -> None:
        """It is void once training has gone on, or if other weights were loaded before it began."""
        station, job, origin = self._station, self._station.job, self._origin
        if origin and (
            station.model_step > FRESH
            or not (job.state.step or origin.matches(station.view.trained()))
        ):
            self.forget_origin()

    def offer_next(self) -> None:
        """One at a time, so that a member that is behind is sent one model, and not several."""
        station = self._station
        while self._postponed:
            self._send_weights(*self._postponed.pop(), in_a_step=True)
        recent = station.mesh.now() - _PATIENCE * station.mesh.timeout
        unopened = []
        for session in station.sessions.values():
            shared = session.shared
            if shared.mine is None:
                unopened.append(session)
            elif shared.reference is None and (
                shared.verdict is Verdict.TAKE or (not shared.theirs and shared.offered_at > recent)
            ):
                return
        if unopened:
            self._offer(
                max(unopened, key=lambda session: session.shared.theirs is not None), afresh=True
            )

    def would_take(self, session: PeerSession) -> bool:
        """Return whether the other end has offered weights that are to replace this member's."""
        theirs, version = session.shared.theirs, self._station.version()
        if not theirs or session.shared.reference is not None:
            return False
        return (session.shared.verdict or verdict(version, theirs.version)) is Verdict.TAKE

    def answer_offers(self) -> None:
        """For a member that relays. If it is behind, it first takes the newest weights."""
        sessions = self._station.sessions.values()
        if any(session.shared.mine and self.would_take(session) for session in sessions):
            return
        offers = {
            session: offer
            for session in sessions
            if (offer := session.shared.theirs) and not session.shared.mine
        }
        for session in sorted(offers, key=lambda session: -offers[session].version.model_step):
            self._offer(session, afresh=self._station.view.is_direct)
            if self.would_take(session):
                return

    def adopt(self) -> bool:
        """Take over the weights that have come, if any have."""
        station = self._station
        for session in station.sessions.values():
            if gift := session.shared.gift:
                shared, clock, own = session.shared, station.mesh.clock, station.version()
                shared.gift, shared.reference = None, shared.halves.pop()
                self._origin, shared.origin, self.joined = shared.origin, None, True
                station.view.take_over(shared.reference, gift.table)
                if not station.view.relayed:  # the swarm's are no change of this member's
                    given = {k: p for k, p in station.job.frozen()[0].items() if k in gift.table}
                    station.job.frozen_changes[0].note(given)
                if own.run_id not in (0, gift.version.run_id):
                    self._leave_run(own, session.member)
                clock.hear(gift.clock)
                clock.epoch = gift.epoch_steps or clock.epoch
                model_step = gift.version.model_step + clock.now - gift.clock
                station.join(gift.version, model_step, keeping=session)
                station.send(session, Ready())
                logger.info("took over the weights of member %s", session.member)
                return True
        return False

    def _leave_run(self, own: ModelVersion, giver: str) -> None:
        clock = self._station.mesh.clock
        if own.loaded_step:
            clock.stepped_to = clock.heard = 0  # the save's clock would end the other run
        if own.loaded_step or own.model_step > LEAST_SLACK:
            logger.warning(
                "this member has met another run with the same key and model, and takes over the "
                "weights of member %s. Its own run, at step %d, is now only in its saves. To keep "
                "runs apart, give each its own key",
                giver,
                own.model_step,
            )

    def _offer(self, session: PeerSession, *, afresh: bool) -> None:
        """Only an end that takes weights needs an up-to-date digest of its frozen ones."""
        station, shared = self._station, session.shared
        origin = shared.origin = None if self._divergence.suspected else self._origin
        frozen = station.view.frozen_digest(afresh=afresh)
        shared.mine = Offer(station.version(), frozen, origin.digest if origin else b"")
        shared.offered_at = station.mesh.now()
        station.send(session, shared.mine)
        self._decide(session)

    def _decide(self, session: PeerSession) -> None:
        shared = session.shared
        if shared.mine and shared.theirs:
            shared.verdict = verdict(shared.mine.version, shared.theirs.version)
            if shared.theirs.origin != shared.mine.origin or shared.verdict is Verdict.WAIT:
                shared.origin = None
            if shared.verdict in (Verdict.GIVE, Verdict.MEET):
                self._station.mesh.defer(partial(self._send_in_background, session, shared))

    def on_offer(self, session: PeerSession, shared: Shared, offer: Offer) -> None:
        """A member that would have to take waits for its next step: it may be resting."""
        with self._station.lock:
            if session.shared is not shared:
                return
            if shared.theirs:
                raise MessageError("it made a second offer")
            shared.theirs = offer
            if shared.mine:
                self._decide(session)
            elif verdict(self._station.version(), offer.version) in (Verdict.GIVE, Verdict.MEET):
                self._offer(session, afresh=False)

    def _send_in_background(self, session: PeerSession, shared: Shared) -> None:
        with self._station.risking(session):
            self._send_weights(session, shared)

    def _send_weights(self, session: PeerSession, shared: Shared, in_a_step: bool = False) -> None:
        station, job, giving = self._station, self._station.job, shared.verdict is Verdict.GIVE
        with station.lock:
            if session.shared is not shared or not shared.theirs:
                return
            self.review_origin()
            origin = self._origin and shared.origin  # the answer to an offer may be long in coming
            view, clock = station.view, station.mesh.clock
            table = {} if origin else view.trained()
            if giving:
                readable = view.is_direct or in_a_step
                differ = shared.theirs.frozen != view.frozen_digest(afresh=readable)
                if not readable and view.has_frozen and (differ or job.state.step):
                    self._postponed.append((session, shared))
                    return
                table = table | view.buffers() | (view.frozen() if differ else {})
            table, epoch = weights.copied(table), session.epoch
            facts = station.version(), clock.now, clock.epoch
        if not weights.are_sound(origin.table if origin else table):
            with station.lock:
                station.run_id = 0  # the next step raises
                station.reset(session)
            return
        message = (
            FullWeights(*facts, table)
            if giving
            else RoundedWeights(table and weights.rounded(table))
        )
        length = station.send(session, message, epoch)
        row = self._row(message, origin)
        with station.lock:
            job.channel.traffic.startup_on_links += length
            shared.halves.insert(0, row)
            self._complete(session, shared)

    def _row(self, message: FullWeights | RoundedWeights, origin: Origin | None) -> torch.Tensor:
        job, stand_in = self._station.job, origin.table if origin else {}
        if isinstance(message, FullWeights):
            return weights.flat(job, stand_in | message.table)
        if message.table:
            return weights.unrounded(job, message.table)
        return weights.flat(job, stand_in)

    def on_half(self, session: PeerSession, shared: Shared, half: RoundedWeights) -> None:
        row = self._row(half, shared.origin)
        with self._station.lock:
            _require(shared, Verdict.MEET, room=2)
            shared.halves.append(row)
            self._complete(session, shared)

    def on_gift(self, _session: PeerSession, shared: Shared, gift: FullWeights) -> None:
        row, origin = self._row(gift, shared.origin), shared.origin
        rest = {name: tensor for name, tensor in gift.table.items() if not name.startswith("#")}
        if trained := {name: gift.table[name] for name in gift.table.keys() - rest}:
            origin = None if gift.version.model_step else Origin.of(trained)
        with self._station.lock:
            _require(shared, Verdict.TAKE, room=1)
            shared.halves, shared.gift = [row], replace(gift, table=rest)
            shared.origin = origin

    def _complete(self, session: PeerSession, shared: Shared) -> None:
        if session.shared is not shared or len(shared.halves) < 1 + (
            shared.verdict is Verdict.MEET
        ):
            return
        its_model_step = (
            shared.theirs.version.model_step if shared.theirs and not shared.origin else 0
        )
        (own, *other), shared.halves, shared.origin = shared.halves, [], None
        if other:
            if not self._divergence.allows_meeting(own, other[0], its_model_step):
                return  # the next step resets the link
            own.add_(other[0]).mul_(0.5)
        shared.reference = own
        self._station.send(session, Ready())


def _require(shared: Shared, expected: Verdict, room: int) -> None:
    if shared.verdict is not expected or shared.reference is not None or len(shared.halves) >= room:
        raise MessageError("it sent weights that were not asked for")
