"""Defines the links between lock-step ranks. Their user adds timeouts and a failure policy."""

import json
from abc import ABC, abstractmethod
from collections.abc import Mapping
from datetime import timedelta
from typing import Any, Protocol

from ..wire import frames

VERSION = 9  # This versions everything on a link but the algorithms' messages.
FRAME = 1 << 17  # A frame has so few bytes that those of a long message serve as heartbeats.
FRAME_HEADER = 5  # A transport adds at most so many bytes to a frame, unless it encrypts.
# Unencrypted, the ZeroMQ transport adds so many bytes to a message of at least the second length.
_ZEROMQ_HEADER, _ZEROMQ_SHORT = 11, 254


def framed(length: int) -> int:
    """Return the most that an unencrypted message of this length adds to `bytes_sent`."""
    return length + FRAME_HEADER * (length // FRAME + 1)


def framed_on_dense_links(length: int) -> int:
    """Return the most that a message adds to `bytes_sent` on `dense` links of any transport."""
    count = 1 if length < frames.FRAME_BYTES else length // frames.FRAME_BYTES + 3
    return length + (FRAME_HEADER if length < _ZEROMQ_SHORT else _ZEROMQ_HEADER * count)


class Listener(Protocol):
    """The transport's threads call these methods, in order for each peer. They must not block."""

    def on_message(self, peer: int, kind: int, data: bytes) -> None: ...

    def on_end(self, peer: int) -> None:
        """The link has closed, at either end. Nothing from this peer follows."""


class Transport(ABC):
    """This holds a link to each peer, on which messages arrive whole, once and in order.

    They travel without any call on the receiving side. Closing one link does not affect the others.
    """

    @abstractmethod
    def start(self, listener: Listener) -> None:
        """Begin to deliver messages. What peers sent earlier is not lost."""

    @abstractmethod
    def send(self, peer: int, kind: int, data: bytes) -> bool:
        """Start sending from any thread, without blocking. Return False if the link has closed.

        `kind` is a byte that is passed on as it is, and `data` may have any length.
        """

    @abstractmethod
    def heard_at(self, peer: int) -> float:
        """Return the `time.monotonic()` at which anything, even part of a message, last came."""

    @abstractmethod
    def hang_up(self, peer: int, grace: float = 0.0) -> None:
        """Close a link and stop its threads, giving unsent messages `grace` seconds to leave."""

    @property
    @abstractmethod
    def bytes_sent(self) -> int:
        """Return the bytes of all messages on all links so far, with the transport's framing."""


class Rendezvous(ABC):
    """The ranks of a job find each other through this. Nothing after start-up needs it."""

    rank: int
    size: int
    bytes_sent: int  # This counts what `gather` has sent.

    @abstractmethod
    def gather(self, data: bytes) -> list[bytes]:
        """Return every rank's `data`, in rank order. All ranks must call this together."""

    @abstractmethod
    def connect(
        self, bursts: Mapping[int, int], timeout: timedelta, dense: bool = False
    ) -> Transport:
        """Open a link to each peer, which will send so many messages a round. All ranks call it.

        `dense` says that every rank links to all others. The threads then must not grow with the
        links, and frames must have short headers.
        """


def gather_json(world: Rendezvous, value: Any) -> list[Any]:
    return [json.loads(each) for each in world.gather(json.dumps(value).encode())]


class Alone(Rendezvous, Transport):
    """This serves a single process, whose nodes read each other's messages and need no link."""

    rank, size, bytes_sent = 0, 1, 0

    def gather(self, data: bytes) -> list[bytes]:
        return [data]

    def connect(
        self, bursts: Mapping[int, int], timeout: timedelta, dense: bool = False
    ) -> Transport:
        return self

    def start(self, listener: Listener) -> None:
        pass

    def send(self, peer: int, kind: int, data: bytes) -> bool:
        raise KeyError(peer)

    def heard_at(self, peer: int) -> float:
        raise KeyError(peer)

    def hang_up(self, peer: int, grace: float = 0.0) -> None:
        raise KeyError(peer)
