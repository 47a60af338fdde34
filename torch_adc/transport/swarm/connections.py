"""Holds the state of one connection between members, and the reasons for which it may close."""

import enum
import math
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from ..mesh import Health

# A connection becomes a link only if the end that dialled requests it, and the other end agrees.
Stage = enum.Enum("Stage", ["OPENED", "GREETED", "REQUESTED", "LINKED", "VISITING", "CLOSING"])


class CloseReason(enum.Enum):
    """Each value completes an error message that begins with the connection's address."""

    SILENT = (
        "did not answer. Start a member there first, raise timeout if it is still loading, and "
        "check the address, the port, and any firewall or port forwarding"
    )
    NO_SUCH_HOST = "has a host name that cannot be resolved. Check its spelling"
    WRONG_KEY = (
        "refused the handshake: it has a different key, or is not a member of a swarm. Give all "
        "members the same key"
    )
    CLOSED = "closed the connection. Start again, or name another member"
    LEFT = "has left the swarm. Name another member"
    EXHAUSTED = (
        "could not be dialled, as this process is short of memory, threads or file descriptors. "
        "Free some, or raise their limit"
    )
    NOT_JOINED = (
        "is itself waiting to join. Start one member without peers, or have each list its own "
        "address too"
    )


class Target(NamedTuple):
    """This is an address to dial. `forced` requests a link even if this member has enough.

    A `direct` link is not part of the graph.
    """

    address: str
    member: str | None = None
    forced: bool = False
    direct: bool = False


@dataclass(eq=False)
class Connection:
    """This is what a member knows about one connection. Times are read from `Mesh.now`."""

    number: int
    target: Target | None  # It is None if the other end dialled.
    since: float  # The connection reached its stage at this time.
    heard_at: float
    stage: Stage = Stage.OPENED
    member: str = ""
    direct: bool = False
    owed: dict[str, None] = field(
        default_factory=dict
    )  # These members' records are yet to be sent.
    resumed_at: float = -math.inf  # The last outage, at either end or between them, ended then.
    long_sent_at: float | None = None  # It is set until a long message is known to have arrived.
    acknowledged_at: float = -math.inf  # A part of a long message was last acknowledged then.
    probed_at: float | None = None  # A `Probe` came then, and its padding is on the way.
    health: Health = field(default_factory=Health)
    _round_trips: deque[float] = field(default_factory=lambda: deque(maxlen=16))
    _last_step: tuple[int, float] = -1, 0.0

    def heard(self, now: float, longest_gap: float) -> None:
        if now - self.heard_at > longest_gap:
            self.resumed_at = now
        self.heard_at = now

    def on_ping(self, stepped_to: int, now: float) -> None:
        if stepped_to != self._last_step[0]:
            self._last_step = stepped_to, now
        self.health = self.health._replace(idle_seconds=now - self._last_step[1])

    def on_pong(self, pinged_at: float, now: float) -> None:
        """Record the round trip unless it spans an outage, which would excuse stale weights."""
        if self.long_sent_at is not None and pinged_at > self.long_sent_at:
            self.long_sent_at = None
        if pinged_at >= self.resumed_at or not self._round_trips:
            self._round_trips.append(max(now - pinged_at, 0.0))
            self.health = Health(
                self._round_trips[-1], min(self._round_trips), self.health.idle_seconds
            )
