"""Does an owner's part for one share: it collects updates, and turns those it has into a move."""

import math
import statistics
import struct
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....algorithms import shared
from ....kernels import signs, transfer
from ....kernels.runtime import Array
from ....wire.owner_messages import COUNTED, LEFT_OUT, Move, Update
from ....wire.shared_messages import FULL_COUPLING
from ..plan import Tile
from .copies import ShareCopy
from .judging import Judge, Observed

SLOWDOWN_UNIT = 64  # An update gives SGD's slowdown in such parts, and 0 for another optimizer.
STALE = 6  # An update that is based on values of more moves ago is left out.

_CLIP = 1.2  # An update may be so many times as long as the median.
_GROWTH = 0.75  # An update's norm grows with about this power of its steps.
_IDLE = 0.1  # Most members do not train a share whose updates are under this part of the usual.
_GRACE = 0.25  # Once most of the work is there, the rest has this part of a period to come.
_PATIENCE = 2.5  # A member is expected for so many times the steps between its last two updates.
_LAG = 2  # An owner makes no move while most members that train have yet to get so many.
_AT_ONCE, _SAMPLE = 1 << 18, 1 << 15  # So many values are unpacked together, and are compared.


@dataclass
class _Contributor:
    """A member that is expected to send updates.

    Attributes:
        clock, interval: the swarm step of its last update, and the steps since the one before.
        speed: its steps in one swarm step.
        size: that of a value of its last update, for one step.
    """

    clock: int
    interval: int = 0
    speed: float = 1.0
    size: float = 0.0


class Closed(NamedTuple):
    move: Move
    verdicts: dict[str, int]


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
        self._state: list[tuple[Tensor, Tensor]] = []
        self._quorum_at: int | None = None
        self._fraction = 0.0  # The next round is due this part of a step after `due`.

    def expect(self, member: str, clock: int) -> None:
        """Start with a member that has just got the present values."""
        self._updates.pop(member, None)
        self._contributors[member] = _Contributor(max(clock, self._copy.due - 1))
        self.versions[member] = self._copy.head.version

    def remove(self, member: str) -> None:
        for table in self._updates, self._contributors, self.versions:
            table.pop(member, None)

    def add(self, member: str, update: Update, clock: int) -> None:
        last = self._contributors.get(member) or _Contributor(clock - update.steps)
        interval = max(clock - last.clock, 1)
        speed = min(update.steps / interval, 1)
        self._contributors[member] = _Contributor(clock, interval, speed, last.size)
        self._updates[member], self.versions[member] = update, update.version

    def _active(self, clock: int, period: float) -> dict[str, _Contributor]:
        return {
            member: each
            for member, each in self._contributors.items()
            if member in self._updates
            or clock - each.clock <= _PATIENCE * max(each.interval, period)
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

    def close(self, clock: int, period: float, typical: float) -> Closed:
        """Return the move. `typical` is the usual size of updates over all shares."""
        copy, active = self._copy, self._active(clock, period)
        members, updates = list(self._updates), list(self._updates.values())
        counted = np.array([self._counts(member) for member in members])
        last = copy.latest
        elapsed = max(clock, copy.due) - (last.clock if last else copy.due - round(period))
        steps = np.array([update.steps for update in updates]).clip(
            max=STALE * max(elapsed, round(period))
        )
        length = int(steps[counted].max(initial=1))
        training = [member for member in active if member not in self._judge.outvoted]
        if len(training) > 1:
            length = max(min(length, elapsed), 1)
        payloads = copy.uploaded([update.payload for update in updates])
        norms = self._norms(payloads)
        sizes = norms / math.sqrt(copy.size) / steps**_GROWTH
        for member, size in zip(members, sizes.tolist(), strict=True):
            active[member].size = size
        usual = self._usual_size([active[member].size for member in training])
        limit = _CLIP * (typical if usual < _IDLE * typical else usual)
        clipped = (limit / sizes.clip(min=1e-30)).clip(max=1) * counted
        parts = steps / length * counted
        payload, samples = self._move(payloads, clipped, parts, period, len(training))
        timely = [copy.head.version - update.version <= 1 for update in updates]
        observed = list(map(Observed, members, steps.tolist(), norms.tolist(), timely))
        self._judge.observe(observed, samples, len(active))
        due, self._fraction = divmod(copy.due + self._fraction + period, 1)
        move = Move(
            share=copy.number,
            parent=copy.parent,
            clock=clock,
            wait=max(int(due) - clock, 1),
            steps=length,
            work=max(int(steps[counted].sum()), 1),
            leader=_leader(training),
            members=len(training),
            size=_encoded_size(usual),
            payload=payload,
        )
        self._updates, self._quorum_at = {}, None
        verdicts = (COUNTED if each else LEFT_OUT for each in counted)
        return Closed(move, dict(zip(members, verdicts, strict=True)))

    def _norms(self, payloads: Tensor) -> Array:
        squares = [
            signs.row_scales(payloads[:, tile.data][:, 1:], *tile.region.shape)
            .double()
            .square()
            .sum(1)
            * tile.region.shape[1]
            for tile in self._copy.tiles
        ]
        return torch.stack(squares).sum(0).sqrt().cpu().numpy()

    def _usual_size(self, sizes: list[float]) -> float:
        """Return the median. If few members have sent yet, the last owner's stands in for more."""
        sizes, last = [size for size in sizes if size], self._copy.latest
        if last and last.size and len(sizes) < 3 <= last.members:
            sizes += [size_in(last)] * (3 - len(sizes))
        return statistics.median_high(sizes) if sizes else 0.0

    def _move(
        self, payloads: Tensor, clipped: Array, parts: Array, period: float, members: int
    ) -> tuple[bytes, Tensor]:
        """Return the move's payload, and a sample of each update.

        Args:
            clipped: the factor on each update, which is 0 if it does not count.
            parts: each update's part of the round's steps, or 0 likewise.
        """
        copy, like, weight = self._copy, self._copy.values[0], max(float(parts.sum()), 1)
        nodes = max(int(np.count_nonzero(parts)), 1)
        # In the energy, an update counts as if it were of a whole round.
        factors = np.stack([clipped, clipped**2 / parts.clip(min=1e-9), parts]) / weight
        in_mean, in_energy, in_coupling = transfer.upload(factors.astype(np.float32), like.device)
        out, samples = payloads.new_empty(1, copy.group.nbytes), []
        self._state = self._state or [(0 * each, 0 * each) for each in copy.values]
        slowdowns = np.array([list(u.payload[copy.group.nbytes :]) for u in self._updates.values()])
        for number, (tile, (momentum, unsent)) in enumerate(
            zip(copy.tiles, self._state, strict=True)
        ):
            mean, squares, sample = _moments(payloads, tile, in_mean, -(-copy.size // _SAMPLE))
            move = shared.move(
                mean.to(like),
                squares @ in_energy,
                payloads[:, tile.data.start].float() @ in_coupling / FULL_COUPLING,
                momentum,
                unsent,
                nodes=nodes,
                period=period,
                gains=_gains(slowdowns[:, number], parts),
                weight=weight,
            )
            # One update does not show how noisy they are, and a member alone needs no correction.
            kept = copy.couplings[number] * (members > 1)
            out[:, tile.data.start] = (
                (move.coupling * FULL_COUPLING).round_() if nodes > 1 else kept
            )
            signs.pack(
                move.values[None],
                packed := out[:, tile.data][:, 1:],
                self._sender,
                copy.head.version,
            )
            momentum.copy_(move.momentum)
            torch.sub(move.values, signs.unpack(packed, *mean.shape)[0][0], out=unsent)
            samples.append(sample)
        return transfer.Download(out).array().tobytes(), torch.cat(samples, 1)


def _leader(members: Collection[str]) -> int:
    return max(int(min(members)[:4], 16), 1)


def _gains(slowdowns: Array, parts: Array) -> shared.Gains:
    """Return the gains for the kind of base optimizer that most of the steps were taken with."""
    under_sgd = parts * (slowdowns > 0)
    if 2 * under_sgd.sum() <= parts.sum():
        return shared.gains(None)
    slowdown = float(under_sgd @ slowdowns / under_sgd.sum()) / SLOWDOWN_UNIT
    return shared.gains(min(slowdown, shared.MOST_SLOWDOWN))


def _moments(
    payloads: Tensor, tile: Tile, weights: Tensor, stride: int
) -> tuple[Tensor, Tensor, Tensor]:
    """Return the weighted sum of a tile's updates, and the squared norm and a sample of each."""
    (rows, columns), count = tile.region.shape, max(_AT_ONCE // tile.region.size, 1)
    total, squares, samples = weights.new_zeros(rows * columns), [], []
    for part, its_weights in zip(payloads.split(count), weights.split(count), strict=True):
        updates, scales = signs.unpack(part[:, tile.data][:, 1:], rows, columns)
        total.addmv_(updates.flatten(1).T, its_weights)
        squares.append(scales.square().sum(1))
        samples.append(updates.flatten(1)[:, ::stride].contiguous())
    return total.view(rows, columns), torch.cat(squares) * columns, torch.cat(samples)
