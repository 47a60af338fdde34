"""Telling the user when a member is left alone, and when it no longer is."""

import logging

from ..mesh import Clock
from .entry import Fault

logger = logging.getLogger("torch_adc")

# In timeouts:
_BRIEF = 1 / 15  # in which a run that is ending may close this member too
_RELINKING = 1 / 3  # in which a member that knows of others links to one of them
_MANY_STEPS = 100  # taken alone, which show that the run is not just ending

_CAUSES = {
    Fault.SILENT: "gave no sign of life within timeout: it is frozen, or the network is cut",
    Fault.SHORTAGE: "was dropped, as this process was short of memory, threads or descriptors",
    Fault.LEFT: "left the swarm",
}
_BROKEN = "died, or its connection was closed"


class Company:
    """Members leave one by one when a run ends, so that is reported only if this one trains on."""

    def __init__(self, clock: Clock, timeout: float) -> None:
        self._clock, self._timeout = clock, timeout
        self._cause: str | None = None  # of being alone
        self._since: tuple[float, int] | None = None  # the time and the swarm's step
        self._step = 0  # at the last review
        self._grace: float | None = None  # seconds, or None if only training on is reported
        self._reported = False

    def found_nobody(self, peers: list[str]) -> None:
        self._cause = f"none of its peers ({', '.join(peers)}) has answered, so it founded a swarm"

    def lost_last(self, member: str, fault: Fault, others: bool) -> None:
        """`others` says whether it knew of any member but that one."""
        self._cause = f"its last neighbour, {member}, {_CAUSES.get(fault, _BROKEN)}"
        grace = (_RELINKING if others else _BRIEF) * self._timeout
        self._grace = None if fault is Fault.LEFT else grace

    def linked(self, member: str) -> None:
        if self._reported:
            logger.warning("this member is no longer alone: it has a link to member %s", member)
        self._cause, self._since, self._reported = None, None, False

    def review(self, now: float) -> None:
        if self._cause is None or self._reported:
            return
        self._since = self._since or (now, self._clock.now)
        stepped, self._step = self._clock.now != self._step, self._clock.now
        steps = self._step - self._since[1] if stepped else 0
        if self._is_due(now - self._since[0], steps):
            self._reported = True
            logger.warning(
                "this member is alone: %s. It goes on by itself, and keeps looking for the others",
                self._cause,
            )

    def _is_due(self, seconds: float, steps: int) -> bool:
        """`steps` were taken alone. They count only at the moment of one, so not after the last."""
        if self._grace is not None:
            return seconds > self._grace
        if steps > _MANY_STEPS:
            return seconds > _RELINKING * self._timeout
        return steps > 1 and seconds > self._timeout  # one step may have been under way
