"""Sets the period of the rounds, from a fixed ratio or from what the members can bear."""

import statistics
from collections import deque
from collections.abc import Mapping, Sequence

from ....algorithms import SharedADC
from ....exchanges.shared.swarm import ownership
from ....exchanges.shared.swarm.replica import Replica
from ....transport.mesh import Mesh
from ....wire.membership import Role

_FIRST_RATIO = 300  # "auto" stands for this until the link has been measured.
_LINK_PART = 0.6  # Rounds take this part of an uplink, and leave the rest to other traffic.
# Making updates on a CPU takes at most this part of the time, unless `_FIRST_RATIO` takes more.
# Beyond that, more rounds gain less than the steps that they displace.
_CPU_PART = 0.1
_LEAST_PERIOD = 2  # More rounds than this gain nothing.
_CHANGE = 1.15  # A member publishes what it can bear only once that has changed by this factor.
_SLOWER = 1.3  # A member that needs so many times the usual period skips rounds.
_WINDOW, _STANDSTILL = 1.0, 10.0  # The clock is timed over the first, and stands after the second.


class Budget:
    """Under "auto", rounds go at the pace of the median trainer, or of their owner if it is slower.

    Attributes:
        usual: the period of a share whose owner keeps up.
        round_ms: as in `Role`.
    """

    def __init__(self, mesh: Mesh, replica: Replica, algorithm: SharedADC) -> None:
        self._mesh, self._replica, self._shortest = mesh, replica, max(algorithm.delay, 1)
        self._is_auto = isinstance(ratio := algorithm.ratio, str)
        size = sum(share.copy.size for share in replica.shares)
        self._bytes_per_step = 8 * size / (_FIRST_RATIO if isinstance(ratio, str) else ratio)
        self.usual, self.round_ms, self._fixed, self._load = 1.0, 0, 1.0, 0
        self._update_seconds: deque[float] = deque(maxlen=2 * len(replica.shares) + 1)
        self._paces: deque[float] = deque(maxlen=5)  # These are swarm steps a second.
        self._reading: tuple[int, float | None] = 0, None  # The clock got there at that time.

    def assign(self, owners: Sequence[str]) -> None:
        groups, members = self._replica.groups, self._replica.members
        spent = ownership.bytes_in_a_period(groups, owners, members)
        self._fixed = max(spent / self._bytes_per_step, self._shortest)
        self._load = ownership.bytes_of(self._mesh.id, groups, owners, members)

    def note_update(self, seconds: float) -> None:
        """Record how long the CPU took to make the update of one share."""
        self._update_seconds.append(seconds)

    def update(self, roles: Mapping[str, Role]) -> None:
        replica = self._replica
        if not self._is_auto or not (pace := self._pace()):
            replica.period = self.usual = self._fixed
            return
        own = max(round(1000 * self._bearable(pace)), 1)
        if not self.round_ms / _CHANGE <= own <= self.round_ms * _CHANGE:
            self.round_ms = own
        others = (role.round_ms for m, role in roles.items() if m != replica.me and not role.serves)
        trainers = list(filter(None, [*others, self.round_ms * replica.trains]))
        usual = statistics.median_high(trainers) / 1000 * pace if trainers else self._fixed
        self.usual = max(usual, self._shortest)
        replica.period = max(self.round_ms / 1000 * pace, self.usual)
        replica.spacing = replica.period if replica.period > _SLOWER * self.usual else 0

    def _bearable(self, pace: float) -> float:
        """Return the least seconds between two rounds of a share that suit this member."""
        cpu = statistics.median_low(self._update_seconds or [0]) * len(self._replica.shares)
        least = max(
            min(cpu / _CPU_PART, self._fixed / pace), max(self._shortest, _LEAST_PERIOD) / pace
        )
        stands = self._replica.now - (self._reading[1] or 0) > max(_STANDSTILL, 3 / pace)
        bandwidth = self._mesh.bandwidth(0 if stands else self._load / least / _LINK_PART)
        return max(self._load / bandwidth / _LINK_PART, least) if bandwidth else self._fixed / pace

    def _pace(self) -> float:
        """Return the swarm's steps a second, or 0. A pause or a leap does not count."""
        clock, now, (before, since) = self._replica.clock, self._replica.now, self._reading
        if clock < before or (clock > before and since is None):
            self._reading = clock, now
        elif since is not None and clock > before and now - since >= _WINDOW:
            self._paces.append((clock - before) / (now - since))
            self._reading = clock, now
        return statistics.median(self._paces) if len(self._paces) >= 3 else 0.0
