"""Warns the user when a member is left alone, and says when it has a neighbour again."""

import logging

from ..mesh import Clock
from .connections import CloseReason

logger = logging.getLogger("torch_adc")

_CLOSING = 1 / 15  # A run that is ending closes this member too within so many timeouts.
_RELINKING = 1 / 3  # A member that knows of others links to one within so many timeouts.
_MANY_STEPS = 100  # So many steps taken alone show that the run is not just ending.
_CAUSES = {
    CloseReason.SILENT: "sent no heartbeat within timeout: it is frozen, or the network is cut",
    CloseReason.EXHAUSTED: "was dropped, as this process ran out of memory, threads or descriptors",
    CloseReason.LEFT: "left the swarm",
}


class IsolationMonitor:
    """Members leave one by one when a run ends, so that is reported only if this one trains on."""

    def __init__(self, clock: Clock, timeout: float) -> None:
        self._clock, self._timeout = clock, timeout
        self._cause: str | None = None  # It is None while the member is not alone.
        self._since: tuple[float, int] | None = None  # It holds a time and the swarm's step.
        self._grace: float | None = None  # If it is None, the warning waits for steps.
        self._last_step, self._warned = 0, False

    def found_nobody(self, peers: list[str]) -> None:
        self._cause = f"none of its peers ({', '.join(peers)}) has answered, so it founded a swarm"

    def lost_last_neighbor(self, member: str, reason: CloseReason, knows_others: bool) -> None:
        cause = _CAUSES.get(reason, "died, or its connection was closed")
        self._cause = f"its last neighbour, {member}, {cause}"
        grace = (_RELINKING if knows_others else _CLOSING) * self._timeout
        self._grace = None if reason is CloseReason.LEFT else grace

    def linked(self, member: str) -> None:
        if self._warned:
            logger.warning("this member is no longer alone: it has a link to %s", member)
        self._cause, self._since, self._warned = None, None, False

    def warn_if_due(self, now: float) -> None:
        if self._cause is None or self._warned:
            return
        self._since = self._since or (now, self._clock.now)
        # Steps count only at the moment of one, so that no warning follows a run's last step.
        stepped, self._last_step = self._clock.now != self._last_step, self._clock.now
        seconds, steps = now - self._since[0], self._last_step - self._since[1] if stepped else 0
        if self._grace is not None:
            self._warned = seconds > self._grace
        elif steps > 1:  # One step may have been under way when the last neighbour left.
            self._warned = seconds > (_RELINKING if steps > _MANY_STEPS else 1) * self._timeout
        if self._warned:
            logger.warning(
                "this member is alone: %s. It goes on by itself, and keeps looking for the others",
                self._cause,
            )
