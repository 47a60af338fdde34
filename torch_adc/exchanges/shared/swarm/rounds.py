"""Does an owner's part for one share: it collects updates, and weighs those that it has."""

import math
import statistics
import struct
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from ....wire.owner_messages import COUNTED, LEFT_OUT, MOST_EARLY, Move, Update
from . import moves
from .copies import ShareCopy
from .judging import Judge, Observed
from .moves import Mover, Weighted

STALE = 6  # An update that is based on values of more moves ago is left out.

_CLIP = 1.2  # An update may be so many times as long as the median.
# A member's limit falls by at most a factor of e in so many steps. So one with something left to
# learn is not held back as soon as the others have converged.
_LIMIT_STEPS = 200
_GROWTH = 0.75  # An update's norm grows with about this power of its steps.
_IDLE = 0.1  # Most members do not train a share whose updates are under this part of the usual.
_GRACE = 0.25  # Once most of the work is there, the rest has this part of a period to come.
_PATIENCE = 2.5  # A member is expected for so many times its interval.
_DECAY = 0.8  # A long interval counts for this much of itself after each later update.
_LAG = 2  # An owner makes no move while most members that train have yet to get so many.


@dataclass
class _Contributor:
    """A member that is expected to send updates.

    Attributes:
        clock, interval: the swarm step of its last update, and the most steps between two of late.
        speed: its steps in one swarm step.
        size, limit: that of a value of its last update for one step, and what it was clipped to.
        early: the swarm steps by which its last update came before its round was due.
        answered_at: the swarm step of the move that answered it, until which it could send no more.
    """

    clock: int
    interval: float = 0
    speed: float = 1.0
    size: float = 0.0
    limit: float = 0.0
    early: int = 0
    answered_at: int = 0

    def clip(self, limit: float, elapsed: int) -> float:
        """Return the factor on its last update, given the round's limit and its swarm steps."""
        self.limit = max(limit, self.limit * math.exp(-elapsed / _LIMIT_STEPS))
        return min(self.limit / self.size, 1) if self.size else 1


class Closed(NamedTuple):
    """`answers` has the move with a verdict, for each member that had an update in the round."""

    move: Move
    answers: dict[str, Move]


def size_in(move: Move | None) -> float:
    """Return the usual size of an update that a move reports, or 0."""
    size: float = struct.unpack("<f", struct.pack("<I", move.size << 16))[0] if move else 0.0
    return size


def _encoded_size(size: float) -> int:
    bits: int = struct.unpack("<I", struct.pack("<f", size))[0]
    return bits >> 16


class Rounds:
    """The updates that a member has for one share, and its state while it is the owner.

    Attributes:
        versions: the latest version that each follower is known to have.
    """

    def __init__(self, copy: ShareCopy, judge: Judge, sender: int) -> None:
        self._copy, self._judge, self._sender = copy, judge, sender
        self.versions: dict[str, int] = {}
        self._updates: dict[str, Update] = {}
        self._contributors: dict[str, _Contributor] = {}
        self.restart()

    def restart(self) -> None:
        """Drop the outer momentum v and the unsent move e."""
        self._mover: Mover | None = None
        self._quorum_at: int | None = None
        self._last_due = self._copy.due
        self._fraction = 0.0  # The next round is due this part of a step after `due`.

    def expect(self, member: str, clock: int, trains: bool = True) -> None:
        """Start with a member that has just got the present values."""
        self._updates.pop(member, None)
        if trains:
            self._contributors[member] = _Contributor(max(clock, self._copy.due - 1))
        self.versions[member] = self._copy.head.version

    def remove(self, member: str) -> None:
        for table in self._updates, self._contributors, self.versions:
            table.pop(member, None)

    def add(self, member: str, update: Update, clock: int) -> None:
        last = self._contributors.get(member) or _Contributor(clock - update.steps)
        passed = max(clock - last.clock, 1)
        speed, interval = min(update.steps / passed, 1), max(passed, _DECAY * last.interval)
        due = self._copy.due if update.version >= self._copy.head.version else self._last_due
        early = min(max(due - clock, -MOST_EARLY), MOST_EARLY)
        self._contributors[member] = _Contributor(
            clock, interval, speed, last.size, last.limit, early
        )
        self._updates[member], self.versions[member] = update, update.version

    def _active(self, clock: int, period: float) -> dict[str, _Contributor]:
        return {
            member: each
            for member, each in self._contributors.items()
            if member in self._updates
            or clock - max(each.clock, each.answered_at) <= _PATIENCE * max(each.interval, period)
        }

    def _counts(self, member: str) -> bool:
        age = self._copy.head.version - self._updates[member].version
        return age <= STALE and member not in self._judge.outvoted

    def is_due(self, clock: int, period: float) -> bool:
        """Return whether to close the round: all have sent, or most have and its time has come."""
        copy, outvoted = self._copy, self._judge.outvoted
        if clock <= copy.sealed or self._updates.keys() <= outvoted.keys():
            return False
        expected = {m: c.speed for m, c in self._active(clock, period).items() if m not in outvoted}
        missing = sum(speed for member, speed in expected.items() if member not in self._updates)
        if 2 * missing >= sum(expected.values()):
            return False
        if self._quorum_at is None:
            self._quorum_at = clock
        if missing and clock < max(copy.due, self._quorum_at) + max(_GRACE * period, 2):
            return False
        # Moves must not queue up on a narrow uplink. The owner itself is never behind.
        behind = sum(copy.head.version - self.versions[member] > _LAG for member in expected)
        return 2 * behind < len(expected)

    def close(self, clock: int, period: float, typical: float, wait: float) -> Closed:
        """Return the move.

        Args:
            typical: the usual size of updates over all shares.
            wait: the swarm steps from when this round was due until the next is.
        """
        copy, active = self._copy, self._active(clock, period)
        members, updates = list(self._updates), list(self._updates.values())
        counted = np.array([self._counts(member) for member in members])
        training = [member for member in active if member not in self._judge.outvoted]
        elapsed = max(clock - copy.latest.clock, 1) if copy.latest else math.ceil(period)
        span = max(elapsed, math.ceil(period))
        # No update can weigh more than a few rounds, whatever it claims.
        steps = np.array([each.steps for each in updates]).clip(max=STALE * span)
        # The round stands for the fastest member's steps, unless those span an earlier round.
        work, most = max(int(steps[counted].sum()), 1), int(steps[counted].max(initial=1))
        length = max(min(most, span), -(-work // len(training)))
        payloads = copy.uploaded([update.payload for update in updates])
        norms = moves.norms(copy, payloads)
        sizes = norms / math.sqrt(copy.size) / steps**_GROWTH
        for member, size in zip(members, sizes.tolist(), strict=True):
            active[member].size, active[member].answered_at = size, clock
        usual = self._usual_size([active[member].size for member in training])
        limit = _CLIP * (typical if usual < _IDLE * typical else usual)
        kept = np.array([active[member].clip(limit, elapsed) for member in members])
        slowdowns = np.array([list(update.payload[copy.group.nbytes :]) for update in updates])
        ages = copy.head.version - np.array([update.version for update in updates])
        weighted = Weighted(
            payloads, slowdowns, kept * counted, steps / length * counted, ages <= 0, length
        )
        self._mover = self._mover or Mover(copy, self._sender)
        payload, samples = self._mover.move(weighted, len(training))
        observed = list(map(Observed, members, steps.tolist(), norms.tolist(), kept, ages <= 1))
        self._judge.observe(observed, samples, len(active))
        due, self._fraction = divmod(copy.due + self._fraction + wait, 1)
        move = Move(
            share=copy.number,
            parent=copy.parent,
            clock=clock,
            wait=max(int(due) - clock, math.ceil(period / 2)),
            steps=length,
            work=work,
            leader=_leader(training),
            members=len(training),
            size=_encoded_size(usual),
            payload=payload,
        )
        self._updates, self._quorum_at, self._last_due = {}, None, copy.due
        answers = {
            member: replace(
                move, verdict=COUNTED if counts else LEFT_OUT, early=active[member].early
            )
            for member, counts in zip(members, counted, strict=True)
        }
        return Closed(move, answers)

    def _usual_size(self, sizes: list[float]) -> float:
        """Return the median. If few members have sent yet, the last owner's stands in for more."""
        sizes, last = [size for size in sizes if size], self._copy.latest
        if last and last.size and len(sizes) < 3 <= last.members:
            sizes += [size_in(last)] * (3 - len(sizes))
        return statistics.median_high(sizes) if sizes else 0.0


def _leader(members: Collection[str]) -> int:
    return max(int(min(members)[:4], 16), 1)
