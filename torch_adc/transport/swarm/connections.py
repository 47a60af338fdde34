"""What a member knows of one connection, and what it can ask to be done with one."""

import enum
import math
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from ...wire.membership import Message, Ping
from ..mesh import Health
from .wiring import Call


class Dial(NamedTuple):
    connection: int
    address: str


class Send(NamedTuple):
    connection: int
    message: Message


class HangUp(NamedTuple):
    """What was sent last should still arrive, if that takes only a moment."""

    connection: int


class LinkUp(NamedTuple):
    connection: int
    member: str


class LinkDown(NamedTuple):
    connection: int


class Deliver(NamedTuple):
    connection: int
    payload: bytes | memoryview


Action = Dial | Send | HangUp | LinkUp | LinkDown | Deliver


class Stage(enum.Enum):
    OPENED = enum.auto()
    GREETED = enum.auto()
    ASKED = enum.auto()
    LINKED = enum.auto()
    PARTING = enum.auto()


@dataclass(eq=False)
class Connection:
    """A connection becomes a link only if its caller asks for that, and the other end agrees.

    Attributes:
        call: None if the other end dialled.
        since: when it reached its stage.
        owed: members whose cards the other end has yet to be sent.
        resumed_at: when the last outage ended, at either end or between them.
        long_sent_at: when a long message was last sent, until it is known to have arrived.
        confirmed_at: when the other end was last told that its long message is arriving.
    """

    number: int
    call: Call | None
    since: float
    heard_at: float
    stage: Stage = Stage.OPENED
    member: str = ""
    owed: dict[str, None] = field(default_factory=dict)
    resumed_at: float = -math.inf
    long_sent_at: float | None = None
    confirmed_at: float = -math.inf
    health: Health = field(default_factory=Health)
    _round_trips: deque[float] = field(default_factory=lambda: deque(maxlen=16))
    _last_step: tuple[int, float] = -1, 0.0

    def heard(self, now: float, longest_gap: float) -> None:
        if now - self.heard_at > longest_gap:
            self.resumed_at = now
        self.heard_at = now

    def pinged(self, ping: Ping, now: float) -> None:
        if ping.stepped_to != self._last_step[0]:
            self._last_step = ping.stepped_to, now
        self.health = self.health._replace(resting=now - self._last_step[1])

    def answered(self, pinged_at: float, now: float) -> None:
        """An outage is no round trip. Taken for one, it would make stale weights pass as level."""
        if self.long_sent_at is not None and pinged_at > self.long_sent_at:
            self.long_sent_at = None
        if pinged_at >= self.resumed_at or not self._round_trips:
            self._round_trips.append(max(now - pinged_at, 0.0))
            self.health = Health(self._round_trips[-1], min(self._round_trips), self.health.resting)
