"""A member that paused while the swarm went far ahead would drag the others back."""

import math
import time

from .state import SwarmState

_PAUSE = 0.1  # of the timeout
_NEWS = 0.025  # likewise: the time that news which has waited is given to be read
_STEPS = 10  # of its own, at least, so that being slow is no pause


def _asleep() -> tuple[float, ...]:
    """Readings that leap when the machine has slept, as `time.monotonic()` then stands still.

    The wall clock serves on any system, but it may be stepped at the same time.
    """
    boot = getattr(time, "CLOCK_BOOTTIME", None)
    awake = time.monotonic()
    return time.time() - awake, time.clock_gettime(boot) - awake if boot else 0.0


class StalenessCheck:
    """The training thread's, under the station's lock."""

    def __init__(self, station: SwarmState) -> None:
        self._station, self._asleep = station, _asleep()
        self._watch_until = self._offline_until = -math.inf
        self._round_trips: dict[int, float] = {}  # of each link, when the machine woke
        self._reading = self._slept_at = 0  # of the swarm's clock

    def is_in_step(self, adopted: bool) -> bool:
        """Whether it may gossip. If it is behind, its links start again and bring new weights."""
        station, mesh = self._station, self._station.mesh
        now, pause = mesh.now(), _PAUSE * mesh.timeout
        if slept := self._seconds_asleep() > pause:
            self._offline_until = now + mesh.timeout
            self._round_trips = {link: mesh.health(link).round_trip for link in station.sessions}
        if adopted:
            self._watch_until = self._offline_until = -math.inf
        elif slept or station.pace.latest > max(pause, _STEPS * station.pace.seconds):
            self._slept_at, self._watch_until = self._reading, now + _NEWS * mesh.timeout
        if now < self._offline_until:
            self._slept_at += 1  # its own steps are no lag
        watching = now < max(self._watch_until, self._offline_until)
        if watching and self._is_back_online():
            self._offline_until = -math.inf
        if watching and mesh.clock.heard - self._slept_at > station.version().slack:
            self._watch_until = self._offline_until = -math.inf
            station.become(station.run_id, station.model_step)
        self._reading = mesh.clock.now  # taken early, as a pause may come within this very step
        return not watching

    def _is_back_online(self) -> bool:
        """The network may take seconds after a sleep. A new round trip follows all that waited."""
        mesh, before = self._station.mesh, self._round_trips
        links = self._station.sessions
        return any(mesh.health(link).round_trip != before.get(link, 0) for link in links)

    def _seconds_asleep(self) -> float:
        """Since the last step. A step of the wall clock counts too, and costs a moment's gossip."""
        before, self._asleep = self._asleep, _asleep()
        return max(abs(new - old) for new, old in zip(self._asleep, before, strict=True))
