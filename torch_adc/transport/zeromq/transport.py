"""The transport interface, over `Sockets` and one thread.

Only a caller learns that a connection has closed. So each end of a link calls the other, and
receives on the connection that it made: the news of its end then follows the last message.
"""

import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass, field
from functools import partial

from ...errors import MessageError
from ...wire import frames
from ..base import Listener, Transport
from ..shortage import retried
from ..swarm.entry import Fault
from ..swarm.sockets import Sockets, on_the_wire, resolve

# A short message is _DATA, which begins with its kind. A long one is not copied for the sake of
# that byte: it is a _KIND, and then a _BODY.
_HELLO, _DATA, _END, _KIND, _BODY = range(5)


@dataclass(eq=False)
class _Link:
    """The connection that it receives on has the peer's rank for a number.

    Attributes:
        outgoing: the number of the one that the peer made, once it has said who it is.
        kind: of the long message that is arriving.
        closed: nothing more may be sent.
        ended: nothing more will be delivered.
    """

    outgoing: int | None = None
    heard_at: float = field(default_factory=time.monotonic)
    joiner: frames.Joiner = field(default_factory=lambda: frames.Joiner(sys.maxsize))
    kind: int = 0
    closed: bool = False
    answered: threading.Event = field(default_factory=threading.Event)
    ended: threading.Event = field(default_factory=threading.Event)


class SocketTransport(Transport):
    """It takes over `sockets`, and closes them with its last link."""

    def __init__(self, sockets: Sockets, rank: int, peers: Collection[int]) -> None:
        self._sockets, self._rank = sockets, rank
        self._links = {peer: _Link() for peer in peers}
        self._standing, self._bytes_sent = set(peers), 0
        self._listener: Listener | None = None
        self._undelivered: deque[Callable[[Listener], None]] = deque()
        self._errands: deque[Callable[[], None]] = deque()
        self._lock, self._running = threading.RLock(), True
        self._thread = threading.Thread(target=self._serve, name="torch_adc-network", daemon=True)
        self._thread.start()

    def open(self, places: Mapping[int, tuple[str, int]], seconds: float) -> None:
        """Call each peer at its host and port. Raises OSError unless all answer in time."""
        for peer, (host, port) in places.items():
            self._soon(partial(self._call, peer, resolve(host), port))
        deadline = time.monotonic() + seconds
        for peer, (host, port) in places.items():
            if not self._links[peer].answered.wait(max(deadline - time.monotonic(), 0)):
                raise OSError(f"rank {peer} did not answer at {host}, on port {port}")

    def start(self, listener: Listener) -> None:
        self._listener = listener
        self._soon(self._deliver)

    def send(self, peer: int, kind: int, data: bytes) -> bool:
        link, head = self._links[peer], bytes([kind])
        parts = {_DATA: head + data} if len(data) < frames.PIECE else {_KIND: head, _BODY: data}
        with self._lock:
            if link.closed:
                return False
            for part, body in parts.items():
                self._bytes_sent += sum(map(on_the_wire, frames.lengths(len(body))))
                self._soon(partial(self._transmit, link, part, body))
            return True

    def heard_at(self, peer: int) -> float:
        return self._links[peer].heard_at

    def hang_up(self, peer: int, grace: float = 0.0) -> None:
        """The peer's own last word says that it has read all that came before ours."""
        self._say_last_word(link := self._links[peer])
        link.ended.wait(grace)
        self._soon(partial(self._drop, peer))
        with self._lock:
            self._standing.discard(peer)
        if not self._standing:
            self.close()

    @property
    def bytes_sent(self) -> int:
        return self._bytes_sent

    def close(self) -> None:
        with self._lock:
            self._soon(lambda: None)
            self._running = False
        if threading.current_thread() is not self._thread:
            self._thread.join()

    def _say_last_word(self, link: _Link) -> None:
        with self._lock:
            if not link.closed:
                link.closed = True
                self._soon(partial(self._transmit, link, _END, b""))

    def _soon(self, errand: Callable[[], None]) -> None:
        with self._lock:
            if self._running:
                self._errands.append(errand)
                self._sockets.ring()

    # In the network's thread

    def _serve(self) -> None:
        try:
            while self._running or self._errands:
                self._sockets.poll(1.0 if self._running else 0, self)
                while self._errands:
                    self._errands.popleft()()
        finally:
            with self._lock:
                self._running = False
                self._sockets.close()
            for peer in self._links:
                self._end(peer)

    def _call(self, peer: int, hosts: list[str], port: int) -> None:
        self._sockets.open(peer)
        self._sockets.connect(peer, hosts, port)
        self._sockets.send(peer, frames.cut(_HELLO, str(self._rank).encode()))

    def _transmit(self, link: _Link, kind: int, body: bytes) -> None:
        if link.outgoing is not None:
            self._sockets.send(link.outgoing, frames.cut(kind, body))

    def _drop(self, peer: int) -> None:
        self._end(peer)
        for connection in peer, self._links[peer].outgoing:
            if connection is not None:
                self._sockets.hang_up(connection)

    def _end(self, peer: int) -> None:
        if not (link := self._links[peer]).ended.is_set():
            self._say_last_word(link)
            link.ended.set()
            self._deliver(lambda listener: listener.on_end(peer))

    def _deliver(self, *events: Callable[[Listener], None]) -> None:
        self._undelivered.extend(events)
        while self._listener and self._undelivered:
            self._undelivered.popleft()(self._listener)

    def on_frame(self, connection: int, frame: bytes, host: str) -> None:
        if connection not in self._links:
            self._greet(connection, frame)
            return
        link = self._links[connection]
        link.heard_at = time.monotonic()
        try:
            whole = retried(link.joiner.add, frame)
        except MessageError:
            whole = _END, b""
        if whole and not link.ended.is_set():
            kind, body = whole
            if kind == _HELLO:
                link.answered.set()
            elif kind == _DATA and body:
                self._deliver(lambda listener: listener.on_message(connection, body[0], body[1:]))
            elif kind == _KIND and body:
                link.kind = body[0]
            elif kind == _BODY:
                message = connection, link.kind, body
                self._deliver(lambda listener: listener.on_message(*message))
            else:
                self._end(connection)

    def _greet(self, connection: int, frame: bytes) -> None:
        """A call begins with the caller's rank."""
        link = self._links.get(int(frame[1:])) if frame[1:].isdigit() else None
        if link is None or link.outgoing is not None:
            self._sockets.hang_up(connection)
        else:
            link.outgoing = connection
            self._transmit(link, _HELLO, b"")

    def on_closed(self, connection: int, fault: Fault) -> None:
        for peer, link in self._links.items():
            if connection == link.outgoing:
                link.closed = True  # what the peer sent last may still be on its way
            elif connection == peer:
                self._drop(peer)
