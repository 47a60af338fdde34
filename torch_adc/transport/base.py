"""All that the runtime asks of a network. Timeouts, failure policy and collectives lie above it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from datetime import timedelta
from typing import Protocol

VERSION = 8  # of what travels around the messages: frames, news and control traffic
FRAME = 1 << 17  # bytes: few enough that a long message is also a steady sign of life
FRAME_HEADER = 5  # the most that a transport may add to each frame, unless it encrypts


def framed(length: int) -> int:
    """The most that a message of this length adds to `Transport.bytes_sent`, in the clear."""
    return length + FRAME_HEADER * (length // FRAME + 1)


class Listener(Protocol):
    """Called from the transport's own threads, in order for each peer. It must not block."""

    def on_message(self, peer: int, kind: int, data: bytes) -> None: ...

    def on_end(self, peer: int) -> None:
        """The link has closed, at either end. Nothing from this peer follows."""


class Transport(ABC):
    """A link to each neighbouring rank, on which messages arrive whole, once and in order.

    They travel without any call on the receiving side, and one link's end leaves the others be.
    """

    @abstractmethod
    def start(self, listener: Listener) -> None:
        """Begin to deliver. What peers sent earlier is not lost."""

    @abstractmethod
    def send(self, peer: int, kind: int, data: bytes) -> bool:
        """Start sending, from any thread and without blocking. False if the link has closed.

        `kind` is a byte that means nothing here, and `data` has any length.
        """

    @abstractmethod
    def heard_at(self, peer: int) -> float:
        """The `time.monotonic()` at which anything last came, even part of a long message."""

    @abstractmethod
    def hang_up(self, peer: int, grace: float = 0.0) -> None:
        """Close a link and stop its threads, giving unsent messages `grace` seconds to leave."""

    @property
    @abstractmethod
    def bytes_sent(self) -> int:
        """Of all messages on all links so far, with the transport's own framing."""


class Rendezvous(ABC):
    """How the ranks of a job find each other. Nothing after start-up needs it.

    Attributes:
        bytes_sent: by `gather`, so far.
    """

    rank: int
    size: int
    bytes_sent: int

    @abstractmethod
    def gather(self, data: bytes) -> list[bytes]:
        """Every rank's `data`, in rank order. Collective."""

    @abstractmethod
    def connect(self, bursts: Mapping[int, int], timeout: timedelta) -> Transport:
        """Open a link to each peer, which will send so many messages a round. Collective."""


class Alone(Rendezvous, Transport):
    """A simulation. Nodes of one process read each other's messages in place, and need no link."""

    rank, size, bytes_sent = 0, 1, 0

    def gather(self, data: bytes) -> list[bytes]:
        return [data]

    def connect(self, bursts: Mapping[int, int], timeout: timedelta) -> Transport:
        return self

    def start(self, listener: Listener) -> None:
        pass

    def send(self, peer: int, kind: int, data: bytes) -> bool:
        raise KeyError(peer)

    def heard_at(self, peer: int) -> float:
        raise KeyError(peer)

    def hang_up(self, peer: int, grace: float = 0.0) -> None:
        raise KeyError(peer)
