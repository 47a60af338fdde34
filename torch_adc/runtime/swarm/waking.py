"""A member that paused while the swarm went far ahead would drag the others back."""

import math

from .station import Station

_PAUSE = 0.1  # of the timeout
_NEWS = 0.025  # likewise: the time that news which has waited is given to be read
_STEPS = 10  # of its own, at least, so that being slow is no pause


class Waking:
    """The training thread's, under the station's lock."""

    def __init__(self, station: Station) -> None:
        self._station, self._watch_until = station, -math.inf
        self._reading = self._slept_at = 0  # of the swarm's clock

    def is_in_step(self, adopted: bool) -> bool:
        """Whether it may gossip. If it is behind, its links start again and bring new weights."""
        station, mesh = self._station, self._station.mesh
        pause = _PAUSE * mesh.timeout
        if adopted:
            self._watch_until = -math.inf
        elif station.pace.latest > max(pause, _STEPS * station.pace.seconds):
            self._slept_at, self._watch_until = self._reading, mesh.now() + _NEWS * mesh.timeout
        watching = mesh.now() < self._watch_until
        if watching and mesh.clock.heard - self._slept_at > station.standing().slack:
            self._watch_until = -math.inf
            station.become(station.lineage, station.vintage)
        self._reading = mesh.clock.now  # taken early, as a pause may come within this very step
        return not watching
