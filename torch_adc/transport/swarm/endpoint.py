"""Exchanges membership messages in the calling thread, for a process that is not a member."""

import itertools
from typing import NamedTuple, Self

from ...errors import MessageError
from ...wire import frames
from ...wire import membership as wire
from . import addresses
from .connections import CloseReason
from .sockets import Sockets


class Event(NamedTuple):
    """`content` is a message, why the connection has closed, or None for a part of a message."""

    number: int
    content: wire.Message | CloseReason | None


class Endpoint:
    """Listens if it is given an address, and dials.

    Attributes:
        longest: the length of the longest message that is accepted.
    """

    def __init__(self, secret: bytes, listen: str | None, timeout: float) -> None:
        self.longest = wire.MAX_CONTROL_BYTES
        self._sockets = Sockets(secret, listen, timeout, self)
        self._arriving: dict[int, frames.Reassembler] = {}
        self._events: list[Event] = []
        self._numbers = itertools.count(1)

    @property
    def port(self) -> int | None:
        return self._sockets.port

    def dial(self, address: str) -> int:
        """Return the number of a new connection, on which messages may be sent at once."""
        number, (host, port) = next(self._numbers), addresses.split(address)
        self._sockets.open(number)
        self._sockets.connect(number, hosts := addresses.resolve(host), port)
        if not hosts:
            self.on_closed(number, CloseReason.NO_SUCH_HOST)
        return number

    def send(self, number: int, message: wire.Message) -> None:
        self._sockets.send(number, *wire.encode(message))

    def drop(self, number: int) -> None:
        self._arriving.pop(number, None)
        self._sockets.disconnect(number)

    def poll(self, seconds: float) -> list[Event]:
        self._sockets.poll(seconds)
        events, self._events = self._events, []
        return events

    def on_frame(self, number: int, frame: bytes, host: str) -> None:
        try:
            whole = self._arriving.setdefault(number, frames.Reassembler(self.longest)).add(frame)
            self._events.append(Event(number, whole and wire.decode(*whole)))
        except MessageError:
            self.on_closed(number, CloseReason.CLOSED)

    def on_closed(self, number: int, reason: CloseReason) -> None:
        self.drop(number)
        self._events.append(Event(number, reason))

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_exception: object) -> None:
        self._sockets.close()
