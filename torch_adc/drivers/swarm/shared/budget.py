"""Sets the period of the rounds, from a fixed ratio or from what the members can bear."""

import math
import statistics
from collections import deque
from collections.abc import Mapping, Sequence

from ....algorithms import SharedADC
from ....exchanges.shared.swarm import ownership
from ....exchanges.shared.swarm.replica import Replica
from ....transport.mesh import Mesh
from ....wire.membership import Role

_FIRST_RATIO = 300  # "auto" stands for this until the link has been measured.
_LINK_PART = 0.75  # Rounds take this part of an uplink, and leave the rest to other traffic.
# Making updates on a CPU takes at most this part of the time, since more rounds would gain less
# than the steps that they displace. Small models lose more from rare rounds, so that never raises
# the ratio beyond the root of the model's size, kept between `_FIRST_RATIO` and the second.
_CPU_PART, _MOST_RATIO = 0.1, 1000
_LEAST_PERIOD = 2  # More rounds than this gain nothing.
_CHANGE = 1.1  # A member publishes what it can bear only once that has changed by this factor.
# A member that needs so many times the usual period skips rounds. Any other may send an update
# after the second part of what it needs, to be in time for a round.
_SLOWER, _SLACK = 1.3, 0.7
_WINDOW, _WINDOWS = 1.0, 5  # The clock is timed over so many seconds, so many times.
_STANDSTILL = 10.0  # Nothing is measured once the clock has stood for so many seconds.
_SOON = 0.2  # The first measurement goes far enough for rounds that are so many seconds apart.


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
        self._most_stretch = min(max(math.sqrt(size), _FIRST_RATIO), _MOST_RATIO) / _FIRST_RATIO
        self.usual, self.round_ms, self._fixed, self._load = 1.0, 0, 1.0, 0
        self._bandwidth = 0.0
        self._update_seconds: deque[float] = deque(maxlen=2 * len(replica.shares) + 1)
        self._paces: deque[float] = deque(maxlen=_WINDOWS)  # These are swarm steps a second.
        self._reading: tuple[int, float | None] = 0, None  # The clock got there at that time.

    def assign(self, owners: Sequence[str]) -> None:
        groups, members = self._replica.groups, self._replica.members
        spent = ownership.bytes_in_a_period(groups, owners, members)
        self._fixed = max(spent / self._bytes_per_step, self._shortest)
        self._load = ownership.bytes_of(self._mesh.id, groups, owners, members)

    def note_update(self, seconds: float) -> None:
        """Record how long the CPU took to make the update of one share."""
        self._update_seconds.append(seconds)

    @property
    def is_measuring(self) -> bool:
        """Return whether the first measurement of the member's uplink is still to come."""
        return self._is_auto and not self._bandwidth

    def update(self, roles: Mapping[str, Role]) -> None:
        replica = self._replica
        if not self._is_auto:
            replica.period = self.usual = self._fixed
            return
        pace = self._pace()
        if not self.round_ms / _CHANGE <= (own := self._bearable(pace)) <= self.round_ms * _CHANGE:
            self.round_ms = own
        others = (role.round_ms for m, role in roles.items() if m != replica.me and not role.serves)
        trainers = list(filter(None, [*others, self.round_ms * replica.trains]))
        usual = statistics.median_high(trainers or [self.round_ms])
        self.usual = max(usual / 1000 * pace or self._fixed, self._shortest)
        replica.stretch(max(self.round_ms / 1000 * pace, self.usual))
        replica.spacing = self.round_ms / 1000 * (1 if self.round_ms > _SLOWER * usual else _SLACK)

    def _bearable(self, pace: float) -> int:
        """Return the least milliseconds between two rounds of a share, or 0 if that is unknown."""
        least = enough = 0.0
        if pace:
            cpu = statistics.median_low(self._update_seconds or [0]) * len(self._replica.shares)
            for_cpu = min(cpu / _CPU_PART, self._most_stretch * self._fixed / pace)
            least = max(for_cpu, max(self._shortest, _LEAST_PERIOD) / pace)
            moves = self._replica.now - (self._reading[1] or 0) < max(_STANDSTILL, 3 / pace)
            enough = moves * self._load / least / _LINK_PART
        self._bandwidth = self._mesh.bandwidth(enough or self.is_measuring * self._load / _SOON)
        if self._bandwidth:
            return math.ceil(1000 * max(self._load / self._bandwidth / _LINK_PART, least))
        return math.ceil(1000 * max(self._fixed / pace, least)) if pace else 0

    def _pace(self) -> float:
        """Return the swarm's steps a second, or 0. A pause or a leap soon ceases to count."""
        clock, now, (before, since) = self._replica.clock, self._replica.now, self._reading
        window = _WINDOW * (len(self._paces) + 1) / (_WINDOWS + 1)
        if clock < before or (clock > before and since is None):
            self._reading = clock, now
        elif since is not None and clock > before and now - since >= window:
            self._paces.append((clock - before) / (now - since))
            self._reading = clock, now
        return statistics.median_low(self._paces or [0.0])
