"""Notices that a member paused while the swarm went far ahead, and would drag the others back."""

import math
import time

from .state import PairwiseMember

_PAUSE = 0.1  # A pause lasts at least this part of the timeout.
_BACKLOG = 0.025  # After it, the messages that have waited get this part to be read.
_STEPS = 10  # A pause also lasts so many usual steps, so that being slow is no pause.


def _asleep() -> tuple[float, ...]:
    """Return readings that leap after a sleep, during which `time.monotonic()` stands still.

    The wall clock serves on any system, but it may be stepped at the same time.
    """
    boot = getattr(time, "CLOCK_BOOTTIME", None)
    awake = time.monotonic()
    return time.time() - awake, time.clock_gettime(boot) - awake if boot else 0.0


class StalenessCheck:
    """Watches the swarm's clock after a pause. The training thread calls it under the lock."""

    def __init__(self, state: PairwiseMember) -> None:
        self._state, self._asleep = state, _asleep()
        self._watch_until = self._offline_until = -math.inf
        self._round_trips: dict[int, float] = {}  # These were measured before the machine woke.
        self._reading = self._slept_at = 0  # These are readings of the swarm's clock.

    def allows_gossip(self, has_new_weights: bool) -> bool:
        """Check one step. If the member is behind, its links start again and bring new weights."""
        state, mesh = self._state, self._state.mesh
        now, pause = mesh.now(), _PAUSE * mesh.timeout
        if slept := self._seconds_asleep() > pause:
            self._offline_until = now + mesh.timeout
            self._round_trips = {link: mesh.health(link).round_trip for link in state.sessions}
        if has_new_weights:
            self._watch_until = self._offline_until = -math.inf
        elif slept or state.pace.latest > max(pause, _STEPS * state.pace.seconds):
            self._slept_at, self._watch_until = self._reading, now + _BACKLOG * mesh.timeout
        if now < self._offline_until:
            self._slept_at += 1  # Its own steps are no lag.
        watching = now < max(self._watch_until, self._offline_until)
        if watching and self._is_back_online():
            self._offline_until = -math.inf
        if watching and mesh.clock.heard - self._slept_at > state.version().slack:
            self._watch_until = self._offline_until = -math.inf
            state.set_version(state.run_id, state.model_step)
        self._reading = mesh.clock.now  # A pause may yet come within this very step.
        return not watching

    def _is_back_online(self) -> bool:
        """The network may take seconds after a sleep. A new round trip follows all that waited."""
        mesh, before = self._state.mesh, self._round_trips
        links = self._state.sessions
        return any(mesh.health(link).round_trip != before.get(link, 0) for link in links)

    def _seconds_asleep(self) -> float:
        """Return the time asleep since the last step. Setting the wall clock counts too."""
        before, self._asleep = self._asleep, _asleep()
        return max(abs(new - old) for new, old in zip(self._asleep, before, strict=True))
