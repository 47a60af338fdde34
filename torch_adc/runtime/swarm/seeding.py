"""Giving a link its first reference, and a member that has fallen behind new weights.

Both ends make an offer. Then one gives its weights to the other, or both send theirs rounded and
meet in the middle. Were the reference one end's, the rule would take the other's for progress.
While both still hold one `Origin`, that is the reference, and stands in for the trained weights.
The giving is a chore, so it neither needs a step nor holds one up for longer than a copy takes.
"""

import logging
from dataclasses import replace
from functools import partial

import torch

from ...errors import MessageError
from ...wire.bonds import Gift, Half, Offer, Ready, Standing
from . import weights
from .bond import Bond, Shared
from .divergence import Divergence
from .origin import FRESH, Origin
from .standing import LEAST_SLACK, Verdict, verdict
from .station import Station

logger = logging.getLogger("torch_adc")

_PATIENCE = 0.1  # of the timeout: how long an unanswered offer keeps this member from others


class Seeding:
    """Methods whose names begin with `on_` are chores. The others need the station's lock.

    Attributes:
        joined: whether this member has ever taken over another's weights.
    """

    def __init__(self, station: Station, divergence: Divergence) -> None:
        self._station, self._divergence, self.joined = station, divergence, False
        self._origin: Origin | None = None
        self._postponed: list[tuple[Bond, Shared]] = []  # gifts that only a step can copy

    def note_origin(self) -> None:
        self._origin = Origin.of(weights.copied(self._station.view.trained()))

    def forget_origin(self) -> None:
        self._origin = None

    def review_origin(self) -> None:
        """It is void once training has gone on, or if other weights were loaded before it began."""
        station, job, origin = self._station, self._station.job, self._origin
        if origin and (
            station.vintage > FRESH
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
        for bond in station.bonds.values():
            shared = bond.shared
            if shared.mine is None:
                unopened.append(bond)
            elif shared.reference is None and (
                shared.verdict is Verdict.TAKE or (not shared.theirs and shared.offered_at > recent)
            ):
                return
        if unopened:
            self._offer(max(unopened, key=lambda bond: bond.shared.theirs is not None), afresh=True)

    def would_take(self, bond: Bond) -> bool:
        """Return whether the other end has offered weights that are to replace this member's."""
        theirs, standing = bond.shared.theirs, self._station.standing()
        if not theirs or bond.shared.reference is not None:
            return False
        return (bond.shared.verdict or verdict(standing, theirs.standing)) is Verdict.TAKE

    def answer_offers(self) -> None:
        """For a member that relays. If it is behind, it first takes the newest weights."""
        bonds = self._station.bonds.values()
        if any(bond.shared.mine and self.would_take(bond) for bond in bonds):
            return
        offers = {
            bond: offer for bond in bonds if (offer := bond.shared.theirs) and not bond.shared.mine
        }
        for bond in sorted(offers, key=lambda bond: -offers[bond].standing.vintage):
            self._offer(bond, afresh=self._station.view.is_direct)
            if self.would_take(bond):
                return

    def adopt(self) -> bool:
        """Take over the weights that have come, if any have."""
        station = self._station
        for bond in station.bonds.values():
            if gift := bond.shared.gift:
                shared, clock, own = bond.shared, station.mesh.clock, station.standing()
                shared.gift, shared.reference = None, shared.halves.pop()
                self._origin, shared.origin, self.joined = shared.origin, None, True
                station.view.take_over(shared.reference, gift.table)
                if not station.view.relayed:  # the swarm's are no change of this member's
                    given = {k: p for k, p in station.job.frozen()[0].items() if k in gift.table}
                    station.job.frozen_changes[0].note(given)
                if own.lineage not in (0, gift.standing.lineage):
                    self._leave_run(own, bond.member)
                clock.hear(gift.clock)
                clock.epoch = gift.epoch_steps or clock.epoch
                vintage = gift.standing.vintage + clock.now - gift.clock
                station.join(gift.standing, vintage, keeping=bond)
                station.send(bond, Ready())
                logger.info("took over the weights of member %s", bond.member)
                return True
        return False

    def _leave_run(self, own: Standing, giver: str) -> None:
        clock = self._station.mesh.clock
        if own.loaded:
            clock.stepped_to = clock.heard = 0  # the save's clock would end the other run
        if own.loaded or own.vintage > LEAST_SLACK:
            logger.warning(
                "this member has met another run with the same key and model, and takes over the "
                "weights of member %s. Its own run, at step %d, is now only in its saves. To keep "
                "runs apart, give each its own key",
                giver,
                own.vintage,
            )

    def _offer(self, bond: Bond, *, afresh: bool) -> None:
        """Only an end that takes weights needs an up-to-date digest of its frozen ones."""
        station, shared = self._station, bond.shared
        origin = shared.origin = None if self._divergence.suspected else self._origin
        frozen = station.view.frozen_digest(afresh=afresh)
        shared.mine = Offer(station.standing(), frozen, origin.digest if origin else b"")
        shared.offered_at = station.mesh.now()
        station.send(bond, shared.mine)
        self._decide(bond)

    def _decide(self, bond: Bond) -> None:
        shared = bond.shared
        if shared.mine and shared.theirs:
            shared.verdict = verdict(shared.mine.standing, shared.theirs.standing)
            if shared.theirs.origin != shared.mine.origin or shared.verdict is Verdict.WAIT:
                shared.origin = None
            if shared.verdict in (Verdict.GIVE, Verdict.MEET):
                self._station.mesh.defer(partial(self._send_in_background, bond, shared))

    def on_offer(self, bond: Bond, shared: Shared, offer: Offer) -> None:
        """A member that would have to take waits for its next step: it may be resting."""
        with self._station.lock:
            if bond.shared is not shared:
                return
            if shared.theirs:
                raise MessageError("it made a second offer")
            shared.theirs = offer
            if shared.mine:
                self._decide(bond)
            elif verdict(self._station.standing(), offer.standing) in (Verdict.GIVE, Verdict.MEET):
                self._offer(bond, afresh=False)

    def _send_in_background(self, bond: Bond, shared: Shared) -> None:
        with self._station.risking(bond):
            self._send_weights(bond, shared)

    def _send_weights(self, bond: Bond, shared: Shared, in_a_step: bool = False) -> None:
        station, job, giving = self._station, self._station.job, shared.verdict is Verdict.GIVE
        with station.lock:
            if bond.shared is not shared or not shared.theirs:
                return
            self.review_origin()
            origin = self._origin and shared.origin  # the answer to an offer may be long in coming
            view, clock = station.view, station.mesh.clock
            table = {} if origin else view.trained()
            if giving:
                readable = view.is_direct or in_a_step
                differ = shared.theirs.frozen != view.frozen_digest(afresh=readable)
                if not readable and view.has_frozen and (differ or job.state.step):
                    self._postponed.append((bond, shared))
                    return
                table = table | view.buffers() | (view.frozen() if differ else {})
            table, epoch = weights.copied(table), bond.epoch
            facts = station.standing(), clock.now, clock.epoch
        if not weights.are_sound(origin.table if origin else table):
            with station.lock:
                station.lineage = 0  # the next step raises
                station.reset(bond)
            return
        message = Gift(*facts, table) if giving else Half(table and weights.rounded(table))
        length = station.send(bond, message, epoch)
        row = self._row(message, origin)
        with station.lock:
            job.channel.traffic.startup_on_links += length
            shared.halves.insert(0, row)
            self._complete(bond, shared)

    def _row(self, message: Gift | Half, origin: Origin | None) -> torch.Tensor:
        job, stand_in = self._station.job, origin.table if origin else {}
        if isinstance(message, Gift):
            return weights.flat(job, stand_in | message.table)
        if message.table:
            return weights.unrounded(job, message.table)
        return weights.flat(job, stand_in)

    def on_half(self, bond: Bond, shared: Shared, half: Half) -> None:
        row = self._row(half, shared.origin)
        with self._station.lock:
            _require(shared, Verdict.MEET, room=2)
            shared.halves.append(row)
            self._complete(bond, shared)

    def on_gift(self, _bond: Bond, shared: Shared, gift: Gift) -> None:
        row, origin = self._row(gift, shared.origin), shared.origin
        rest = {name: tensor for name, tensor in gift.table.items() if not name.startswith("#")}
        if trained := {name: gift.table[name] for name in gift.table.keys() - rest}:
            origin = None if gift.standing.vintage else Origin.of(trained)
        with self._station.lock:
            _require(shared, Verdict.TAKE, room=1)
            shared.halves, shared.gift = [row], replace(gift, table=rest)
            shared.origin = origin

    def _complete(self, bond: Bond, shared: Shared) -> None:
        if bond.shared is not shared or len(shared.halves) < 1 + (shared.verdict is Verdict.MEET):
            return
        its_vintage = shared.theirs.standing.vintage if shared.theirs and not shared.origin else 0
        (own, *other), shared.halves, shared.origin = shared.halves, [], None
        if other:
            if not self._divergence.allows_meeting(own, other[0], its_vintage):
                return  # the next step resets the link
            own.add_(other[0]).mul_(0.5)
        shared.reference = own
        self._station.send(bond, Ready())


def _require(shared: Shared, expected: Verdict, room: int) -> None:
    if shared.verdict is not expected or shared.reference is not None or len(shared.halves) >= room:
        raise MessageError("it sent weights that were not asked for")
