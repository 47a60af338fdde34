"""What a member knows of one connection, and what it can ask to be done with one."""

import enum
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
    """

    number: int
    call: Call | None
    since: float
    heard_at: float
    stage: Stage = Stage.OPENED
    member: str = ""
    owed: dict[str, None] = field(default_factory=dict)
    health: Health = field(default_factory=Health)
    _round_trips: deque[float] = field(default_factory=lambda: deque(maxlen=16))
    _last_step: tuple[int, float] = -1, 0.0

    def pinged(self, ping: Ping, now: float) -> None:
        if ping.stepped_to != self._last_step[0]:
            self._last_step = ping.stepped_to, now
        self.health = self.health._replace(resting=now - self._last_step[1])

    def timed(self, round_trip: float) -> None:
        self._round_trips.append(max(round_trip, 0.0))
        self.health = Health(self._round_trips[-1], min(self._round_trips), self.health.resting)
