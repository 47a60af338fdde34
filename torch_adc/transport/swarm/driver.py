"""A mesh, from a `Membership` and whatever carries its messages."""

import threading
from abc import abstractmethod
from collections.abc import Callable
from typing import Any

from ...wire.membership import Message
from ..mesh import Clock, Health, Member, Mesh, MeshListener
from .connections import Deliver, Dial, HangUp, LinkDown, LinkUp, Send
from .entry import Fault
from .membership import BEATS, TICKS, Membership, Whereabouts


class Driver(Mesh):
    """A subclass carries messages, and reports what happens through `handle`."""

    membership: Membership

    def __init__(self, me: str, where: Whereabouts, timeout: float) -> None:
        self.id, self.where, self.timeout, self.bytes_sent = me, where, timeout, 0
        self.clock = Clock()
        self.tick = timeout / BEATS / TICKS
        self._listener: MeshListener | None = None
        self._lock = threading.RLock()  # a logging handler may ask for the members
        self._links: set[int] = set()  # that the listener knows of

    @abstractmethod
    def dial(self, connection: int, address: str) -> None: ...

    @abstractmethod
    def transmit(self, connection: int, message: Message) -> None:
        """Nothing happens if the connection has ended."""

    @abstractmethod
    def hang_up(self, connection: int) -> None: ...

    @abstractmethod
    def soon(self, work: Callable[[], None]) -> None:
        """Do it in the network's thread."""

    @property
    def entered(self) -> bool:
        return self._listener is not None

    def enter(self, terms: dict[str, Any], longest: int, listener: MeshListener) -> None:
        self.membership = Membership(self.id, self.where, terms, self.timeout, self.now())
        self.membership.clock.epoch = self.clock.epoch
        self.clock, self._listener = self.membership.clock, listener

    def handle(self, event: Callable[..., None], *arguments: Any) -> None:
        """In the network's thread: pass on one of the membership's events, and act on it."""
        with self._lock:
            event(*arguments)
            actions, self.membership.actions = self.membership.actions, []
        assert self._listener
        for action in actions:
            match action:
                case Send():
                    self.transmit(*action)
                case Deliver():
                    self._listener.on_data(*action)
                case Dial():
                    self.dial(*action)
                case HangUp():
                    self.hang_up(*action)
                case LinkUp():
                    self._links.add(action.connection)
                    self._listener.on_link(*action)
                case LinkDown():
                    self._listener.on_end(*action)
                    self._links.discard(action.connection)

    def drop_all(self) -> None:
        """In the network's thread, after an error in `handle`, whose actions may have been lost."""
        self.handle(self.membership.drop_all)
        assert self._listener
        for link in sorted(self._links):
            self._listener.on_end(link)
            self._links.discard(link)

    def founded(self) -> bool | None:
        if isinstance(outcome := self.membership.outcome, Exception):
            raise outcome
        return outcome

    def members(self) -> list[Member]:
        with self._lock:
            return self.membership.members() if self.entered else []

    def send(self, link: int, data: bytes) -> None:
        self.soon(lambda: self.handle(self.membership.send, link, data, self.now()))

    def drop(self, link: int) -> None:
        self.soon(lambda: self.handle(self.membership.ended, link, Fault.CLOSED))

    def health(self, link: int) -> Health:
        connection = self.membership.connections.get(link)
        return connection.health if connection else Health()
