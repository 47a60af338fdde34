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
from ...wire.bonds import Gift, Half, Offer, Ready
from . import weights
from .bond import Bond, Shared
from .origin import FRESH, Origin
from .standing import Verdict, verdict
from .station import Station

logger = logging.getLogger("torch_adc")

_PATIENCE = 0.1  # of the timeout: how long an unanswered offer keeps this member from others
_BLOWN_UP = 10  # times the other end's norm


class Seeding:
    """Methods whose names begin with `on_` are chores. The others need the station's lock.

    Attributes:
        blown_up: a meeting showed this member's weights to have diverged.
    """

    def __init__(self, station: Station) -> None:
        self._station, self.blown_up = station, False
        self._frozen = b""
        self._origin: Origin | None = None

    def note_frozen(self) -> None:
        """They may be most of the model, and are sent only to a member whose own differ."""
        self._frozen = weights.digest(weights.frozen(self._station.job))

    def note_origin(self) -> None:
        self._origin = Origin.of(weights.copied(weights.trained(self._station.job)))

    def forget_origin(self) -> None:
        self._origin = None

    def review_origin(self) -> None:
        """It is void once training has gone on, or if other weights were loaded before it began."""
        station, job, origin = self._station, self._station.job, self._origin
        if origin and (
            station.vintage > FRESH or not (job.state.step or origin.matches(weights.trained(job)))
        ):
            self.forget_origin()

    def offer_next(self) -> None:
        """One at a time, so that a member that is behind is sent one model, and not several."""
        station = self._station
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
            self._offer(max(unopened, key=lambda bond: bond.shared.theirs is not None))

    def adopt(self) -> bool:
        """Take over the weights that have come, if any have."""
        station = self._station
        for bond in station.bonds.values():
            if gift := bond.shared.gift:
                shared, clock = bond.shared, station.mesh.clock
                shared.gift, shared.reference = None, shared.halves.pop()
                self._origin, shared.origin = shared.origin, None
                weights.take_over(station.job, shared.reference, gift.table)
                if gift.table.keys() & weights.frozen(station.job).keys():
                    self.note_frozen()
                clock.hear(gift.clock)
                clock.epoch = gift.epoch_steps or clock.epoch
                station.become(gift.lineage, gift.vintage + clock.now - gift.clock, keeping=bond)
                station.send(bond, Ready())
                logger.info("took over the weights of member %s", bond.member)
                return True
        return False

    def _offer(self, bond: Bond) -> None:
        station, shared = self._station, bond.shared
        origin = shared.origin = self._origin
        shared.mine = Offer(*station.standing(), self._frozen, origin.digest if origin else b"")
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
                self._station.mesh.defer(partial(self._on_own_part, bond, shared))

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
                self._offer(bond)

    def _on_own_part(self, bond: Bond, shared: Shared) -> None:
        station, job, giving = self._station, self._station.job, shared.verdict is Verdict.GIVE
        with station.lock:
            if bond.shared is not shared or not shared.theirs:
                return
            self.review_origin()
            origin = self._origin and shared.origin  # the answer to an offer may be long in coming
            table = {} if origin else weights.trained(job)
            if giving:
                table |= weights.buffers(job)
                table |= weights.frozen(job) if shared.theirs.frozen != self._frozen else {}
            table, epoch = weights.copied(table), bond.epoch
            clock = station.mesh.clock
            facts = station.lineage, station.vintage, clock.now, clock.epoch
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
            origin = None if gift.vintage else Origin.of(trained)
        with self._station.lock:
            _require(shared, Verdict.TAKE, room=1)
            shared.halves, shared.gift = [row], replace(gift, table=rest)
            shared.origin = origin

    def _complete(self, bond: Bond, shared: Shared) -> None:
        if bond.shared is not shared or len(shared.halves) < 1 + (shared.verdict is Verdict.MEET):
            return
        (own, *other), shared.halves, shared.origin = shared.halves, [], None
        if other:
            mine, theirs = (float(torch.linalg.vector_norm(each)) for each in (own, *other))
            if max(mine, theirs) > _BLOWN_UP * min(mine, theirs) > 0:
                self.blown_up |= mine > theirs  # which resets the link
                return
            own.add_(other[0]).mul_(0.5)
        shared.reference = own
        self._station.send(bond, Ready())


def _require(shared: Shared, expected: Verdict, room: int) -> None:
    if shared.verdict is not expected or shared.reference is not None or len(shared.halves) >= room:
        raise MessageError("it sent weights that were not asked for")
