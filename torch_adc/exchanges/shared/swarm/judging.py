"""Finds, from the updates that one owner gets, the members whose training is at fault."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....kernels.runtime import Array

LONG, SHORT, UNLIKE = "long", "short", "unlike"

_FEWEST = 3  # It takes so many members beside it to find a member at fault.
_PAIRS = 9  # An update is compared with at most so many others.
_ROUNDS = 16  # The means are over about so many rounds of each share.
# An update is at fault if it is clipped by the first factor, or is shorter than the others by the
# second although they agree, or by the third in any case. Their logarithms are averaged.
_LONG, _SHORT, _ZERO = math.log(4), math.log(10), math.log(300)
_LONGEST, _SHORTEST = 30, 1e-3  # A share that few members train must not outweigh the others.
_UNLIKE, _ALIKE = 0.2, 0.4  # A cosine under and over these parts of the usual accuses and clears.
_CERTAIN = 3.0  # A verdict on cosines takes so many standard errors.
_LEAST_ROUNDS, _LEAST_STEPS = 4, 64  # Short updates are normal while a newcomer warms up.


class Observed(NamedTuple):
    """A member's update in one round.

    Attributes:
        kept: the factor by which it was clipped.
        timely: whether it is based on recent values.
    """

    member: str
    steps: int
    norm: float
    kept: float
    timely: bool


@dataclass
class _Mean:
    """A mean of all samples at first, and then of about the latest `window`."""

    count: int = 0
    value: float = 0.0
    _square: float = 0.0

    def add(self, sample: float, window: int) -> None:
        self.count = min(self.count + 1, window)
        self.value += (sample - self.value) / self.count
        self._square += (sample**2 - self._square) / self.count

    @property
    def margin(self) -> float:
        """Return how far the true mean may be from `value`."""
        if self.count < 2 * _LEAST_ROUNDS:
            return math.inf
        return _CERTAIN * math.sqrt(max(self._square - self.value**2, 0) / (self.count - 1))


@dataclass
class _Record:
    """`below` and `above` measure the member's cosine against `_UNLIKE` and `_ALIKE`."""

    fault: str | None
    steps: int = 0
    length: _Mean = field(default_factory=_Mean)
    usual: _Mean = field(default_factory=_Mean)
    below: _Mean = field(default_factory=_Mean)
    above: _Mean = field(default_factory=_Mean)

    def review(self, shares: int) -> None:
        """Change the verdict on clear evidence. It takes more to clear a fault than to keep it."""
        if self.length.count < _LEAST_ROUNDS * min(shares, 2):
            return
        settled, length = self.steps >= _LEAST_STEPS * shares, self.length.value
        others_agree = self.usual.value > self.usual.margin
        if length > _LONG / (1 + (self.fault == LONG)):
            self.fault = LONG
        elif not settled:
            return
        elif -length > (_SHORT if others_agree else _ZERO) / (1 + (self.fault == SHORT)):
            self.fault = SHORT
        elif others_agree and -self.below.value > self.below.margin:
            self.fault = UNLIKE
        elif self.fault != UNLIKE or self.above.value > self.above.margin / _CERTAIN:
            self.fault = None


class Judge:
    """Compares each member's updates with those of the others, over all shares of one owner.

    If the others do not agree among themselves, as when each has its own classes, no direction is
    held against anybody.

    Attributes:
        outvoted: the members that most owners accuse, with their faults.
        shares: how many shares the owner has.
    """

    def __init__(self) -> None:
        self.outvoted: Mapping[str, str] = {}
        self.shares = 1
        self._records: dict[str, _Record] = {}

    def accused(self, present: Collection[str]) -> tuple[tuple[str, str], ...]:
        """Return this owner's findings. It goes along with the others until it has its own."""
        self._records = {m: record for m, record in self._records.items() if m in present}
        faults = dict(self.outvoted) | {m: record.fault for m, record in self._records.items()}
        return tuple(sorted((member, fault) for member, fault in faults.items() if fault))

    def forget(self) -> None:
        self._records = {}

    def observe(self, updates: Sequence[Observed], samples: Tensor, members: int) -> None:
        """Take in one round. `samples` has some of the values of each update.

        Args:
            members: how many members train the share, including any that are outvoted.
        """
        sound = [n for n, u in enumerate(updates) if u.norm and u.member not in self.outvoted]
        fewest = _FEWEST - bool(self.outvoted)  # Two are enough to see that a member is mended.
        if len(sound) < fewest or members <= fewest:
            return
        steps, norms = np.array([(update.steps, update.norm) for update in updates]).T
        pace = steps / np.median(steps[sound])
        lengths = norms / np.median(norms[sound])
        timely = [n for n in sound if updates[n].timely]
        cosines = _cosines(samples, timely[:_PAIRS], pace) if len(timely) >= fewest else None
        usual, window = 0 if cosines is None else np.median(cosines[timely]), _ROUNDS * self.shares
        for n, update in enumerate(updates):
            record = self._records.setdefault(
                update.member, _Record(self.outvoted.get(update.member))
            )
            record.steps += update.steps
            record.length.add(_excess(lengths[n], pace[n], update.kept), window)
            if update.norm and update.timely and cosines is not None:
                record.usual.add(usual, window)
                record.below.add(cosines[n] - _UNLIKE * usual, window)
                record.above.add(cosines[n] - _ALIKE * usual, window)
            record.review(self.shares)


def _excess(length: float, pace: float, kept: float) -> float:
    """Return the log of the part of a relative norm that more or fewer steps cannot explain.

    A long update counts only as far as it was clipped, since the others' may just have shrunk.
    """
    explained = min(max(length, min(pace, 1)), max(pace, 1))
    return math.log(min(max(length / explained, _SHORTEST), _LONGEST, 1 / max(kept, _SHORTEST)))


def _cosines(samples: Tensor, others: list[int], pace: Array) -> Array:
    """Return each update's median cosine with the `others`, as if it had the usual steps.

    Fewer steps make an update noisier, and its cosines lower by about the root of their number.
    """
    units = torch.nn.functional.normalize(samples, eps=1e-30)
    signal = np.sqrt(pace.clip(max=1))
    pairs = (units @ units[others].T).cpu().numpy() / np.outer(signal, signal[others])
    medians: Array = np.median(pairs, 1)
    apart = pairs[others][~np.eye(len(others), dtype=bool)]
    medians[others] = np.median(apart.reshape(len(others), -1), 1)
    return medians
