"""Links the ranks of a lock-step job over ZeroMQ, which works on every system and in one thread.

Only the end that dialled learns that a connection has closed. So both ends of a link dial, and each
receives on the connection that it dialled. It then learns of the end after the last message.
"""

import os
import secrets
import socket
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Collection, Mapping
from contextlib import ExitStack
from functools import partial
from typing import Any

from ..errors import MessageError, PeerError
from ..wire import frames
from .base import Listener, Rendezvous, Transport, gather_json
from .shortage import retried
from .swarm import addresses
from .swarm.connections import CloseReason
from .swarm.sockets import Sockets, interface_host, wire_size

_MAX_SECONDS = 86_400  # ZeroMQ's options can still hold this as milliseconds.
# A short message travels as one _DATA, which begins with its kind. A long one is not copied for the
# sake of that byte: it travels as a _KIND and then a _BODY.
_HELLO, _DATA, _END, _KIND, _BODY = range(5)


def connect(
    world: Rendezvous, peers: Collection[int], master: str | None, seconds: float, encrypted: bool
) -> Transport:
    """Open the links on all ranks at once. `master` is the host of the process group's store."""
    seconds, master = min(seconds, _MAX_SECONDS), master or socket.gethostname()
    offers = _on_all_ranks(world, lambda: (_own_host(master), secrets.token_hex(16)))
    hosts, secret = [host for host, _ in offers], offers[0][1].encode()
    listen = own = hosts[world.rank]
    reachable = {peer: addresses.in_zones(hosts[peer], [own])[0] for peer in peers}
    # The master's name may resolve to loopback on its own host, and to an outer address on others.
    if outer := [host for host in hosts if not addresses.is_loopback(host)]:
        reachable |= {peer: master for peer in peers if addresses.is_loopback(hosts[peer])}
        if addresses.is_loopback(own):
            listen = "::" if ":" in outer[0] else "0.0.0.0"
    transport = ZeroMQTransport(world.rank, peers, encrypted)
    with ExitStack() as on_error:
        address = addresses.joined(listen, 0)
        ports = _on_all_ranks(world, lambda: transport.listen(secret, address, seconds, on_error))
        places = {peer: (reachable[peer], ports[peer]) for peer in peers}
        _on_all_ranks(world, lambda: transport.dial(places, seconds))
        on_error.pop_all()
    return transport


def _on_all_ranks(world: Rendezvous, work: Callable[[], Any]) -> list[Any]:
    """Gather every rank's result. If the network fails on one rank, raise PeerError on all."""
    try:
        report = {"result": work()}
    except OSError as error:
        report = {"error": str(error)}
    for rank, each in enumerate(reports := gather_json(world, report)):
        if "error" in each:
            raise PeerError(
                f"rank {rank} could not open its links: {each['error']}. Hosts must reach each "
                "other directly, at the addresses from which they reach MASTER_ADDR"
            )
    return [each["result"] for each in reports]


def _own_host(towards: str) -> str:
    """Return the address of the interface that gloo was told to use, or else of the route.

    Connecting a datagram socket looks up the route to a host, and sends nothing.
    """
    if interface := os.environ.get("GLOO_SOCKET_IFNAME", "").partition(",")[0]:
        return interface_host(interface)
    found = socket.getaddrinfo(towards, 9, type=socket.SOCK_DGRAM)
    family, kind, _, _, address = min(found, key=lambda each: each[0] != socket.AF_INET)
    with socket.socket(family, kind) as probe:
        probe.connect(address)
        return addresses.host_of(probe.getsockname())


class _Link:
    """A link receives on the connection whose number is the peer's rank."""

    def __init__(self) -> None:
        self.outgoing: int | None = None  # It sends on this connection, which the peer dialled.
        self.heard_at, self.reassembler = time.monotonic(), frames.Reassembler(sys.maxsize)
        self.kind = 0  # The long message that is arriving has this kind.
        self.closed = False  # Once it is true, nothing more may be sent.
        self.answered, self.ended = threading.Event(), threading.Event()


class ZeroMQTransport(Transport):
    """Its sockets and their thread last from `listen` until its last link is closed."""

    bytes_sent = 0

    def __init__(self, rank: int, peers: Collection[int], encrypted: bool = True) -> None:
        self._encrypted = encrypted
        self._rank, self._open, self._lock = rank, set(peers), threading.RLock()
        self._links = {peer: _Link() for peer in peers}
        self._listener: Listener | None = None
        self._undelivered: deque[Callable[[Listener], None]] = deque()

    def listen(self, secret: bytes, address: str, seconds: float, cleanup: ExitStack) -> int | None:
        """Start to accept connections, and return the port. `cleanup` can close it again."""
        self._sockets = Sockets(secret, address, seconds, self, self._encrypted)
        cleanup.callback(self._sockets.close)
        self._sockets.start(self.serve)
        return self._sockets.port

    def dial(self, places: Mapping[int, tuple[str, int]], seconds: float) -> None:
        """Connect to each peer's host and port. Raise OSError unless all answer in time."""
        for peer, (host, port) in places.items():
            self._sockets.call_soon(partial(self._dial, peer, addresses.resolve(host), port))
        deadline = time.monotonic() + seconds
        for peer, (host, port) in places.items():
            if not self._links[peer].answered.wait(max(deadline - time.monotonic(), 0)):
                raise OSError(f"rank {peer} did not answer at {host}, on port {port}")

    def start(self, listener: Listener) -> None:
        self._listener = listener
        self._sockets.call_soon(self._deliver)

    def send(self, peer: int, kind: int, data: bytes) -> bool:
        link, head = self._links[peer], bytes([kind])
        short = len(data) < frames.FRAME_BYTES
        with self._lock:
            if link.closed:
                return False
            for part, body in [(_DATA, head + data)] if short else [(_KIND, head), (_BODY, data)]:
                self.bytes_sent += sum(
                    wire_size(each, self._encrypted) for each in frames.lengths(len(body))
                )
                self._transmit(link, part, body)
            return True

    def heard_at(self, peer: int) -> float:
        return self._links[peer].heard_at

    def hang_up(self, peer: int, grace: float = 0.0) -> None:
        """The peer answers our _END with its own, which shows that it has read all we sent."""
        self._stop_sending(link := self._links[peer])
        link.ended.wait(grace)
        self._sockets.call_soon(partial(self.on_closed, peer, CloseReason.CLOSED))
        self._open.discard(peer)
        if not self._open:
            self._sockets.close()

    def _transmit(self, link: _Link, kind: int, body: bytes = b"") -> None:
        if link.outgoing is not None:
            self._sockets.call_soon(partial(self._sockets.send, link.outgoing, kind, body))

    def _stop_sending(self, link: _Link) -> None:
        with self._lock:
            if not link.closed:
                link.closed = True
                self._transmit(link, _END)

    def serve(self) -> None:
        try:
            while self._sockets.running:
                self._sockets.poll(1.0)
        finally:
            for peer in self._links:
                self._end(peer)

    def _dial(self, peer: int, hosts: list[str], port: int) -> None:
        self._sockets.open(peer)
        self._sockets.connect(peer, hosts, port)
        self._sockets.send(peer, _HELLO, str(self._rank).encode())

    def _end(self, peer: int) -> None:
        if not (link := self._links[peer]).ended.is_set():
            self._stop_sending(link)
            link.ended.set()
            self._deliver(lambda listener: listener.on_end(peer))

    def _deliver(self, *events: Callable[[Listener], None]) -> None:
        self._undelivered.extend(events)
        while self._listener and self._undelivered:
            self._undelivered.popleft()(self._listener)

    def on_frame(self, number: int, frame: bytes, host: str) -> None:
        if (link := self._links.get(number)) is None:
            self._on_hello(number, frame[1:])
            return
        link.heard_at = time.monotonic()
        try:
            whole = retried(link.reassembler.add, frame)
        except MessageError:
            whole = _END, b""
        if not whole or link.ended.is_set():
            return
        part, body = whole
        if part == _HELLO:
            link.answered.set()
        elif part == _KIND and body:
            link.kind = body[0]
        elif part == _BODY or (part == _DATA and body):
            kind, data = (link.kind, body) if part == _BODY else (body[0], body[1:])
            self._deliver(lambda listener: listener.on_message(number, kind, data))
        else:
            self._end(number)

    def _on_hello(self, number: int, rank: bytes) -> None:
        link = self._links.get(int(rank)) if rank.isdigit() else None
        if link is None or link.outgoing is not None:
            self._sockets.disconnect(number)
        else:
            link.outgoing = number
            self._transmit(link, _HELLO)

    def on_closed(self, number: int, reason: CloseReason) -> None:
        for peer, link in self._links.items():
            if number == link.outgoing:
                link.closed = True  # The link has not ended, since messages may still arrive.
            elif number == peer:
                self._end(peer)
                self._sockets.disconnect(peer)
                if link.outgoing is not None:
                    self._sockets.disconnect(link.outgoing)
