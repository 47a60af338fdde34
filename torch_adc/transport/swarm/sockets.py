"""ZeroMQ's sockets, as encrypted connections that carry frames. One thread uses them at a time."""

import hmac
import itertools
import socket
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol

import zmq
import zmq.utils.z85
from zmq.utils.monitor import recv_monitor_message

from ...wire import frames
from . import addresses
from .entry import Fault
from .keys import Pair

_QUEUED = 64  # frames that ZeroMQ holds for a connection, each way
_MOST_HOSTS = 4  # that are tried for one name
_LINGER = 200  # ms that a last message has to leave
_REFUSALS = 3  # handshakes that fail before the key is blamed: a member may just have been dying
_SEALING = 33  # bytes that CURVE adds to a frame
_REFUSED = (
    zmq.EVENT_HANDSHAKE_FAILED_NO_DETAIL
    | zmq.EVENT_HANDSHAKE_FAILED_PROTOCOL
    | zmq.EVENT_HANDSHAKE_FAILED_AUTH
)

Socket = zmq.Socket[bytes]


def on_the_wire(length: int) -> int:
    """A frame's bytes, as ZeroMQ hands them to TCP."""
    return length + _SEALING + (2 if length + _SEALING < 256 else 9)


def resolve(host: str) -> list[str]:
    """It may take seconds. ZeroMQ would hold up all links meanwhile, and try one result only."""
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return []
    return list(dict.fromkeys(str(each[4][0]) for each in found))[:_MOST_HOSTS]


class Receiver(Protocol):
    def on_frame(self, connection: int, frame: bytes, host: str) -> None: ...

    def on_closed(self, connection: int, fault: Fault) -> None: ...


@dataclass(eq=False)
class _Line:
    """One connection.

    Attributes:
        route: the socket to send on and, if that is the listener, the caller's identity there.
        dealers: each socket that was dialled for it, with its monitor.
    """

    route: tuple[Socket, list[bytes]] | None = None
    dealers: dict[Socket, Socket] = field(default_factory=dict)
    unsent: deque[Iterator[bytes]] = field(default_factory=deque)
    refused: bytes | None = None  # the frame for which there was no room
    refusals: int = 0


class Sockets:
    """A ROUTER on the one port takes all calls, and each call that is made has a DEALER.

    Attributes:
        port: where it listens, if it does.
    """

    def __init__(self, keys: tuple[Pair, Pair], listen: str | None, timeout: float) -> None:
        self.port: int | None = None
        self.bytes_sent = 0
        self._server, self._client = keys
        self._timeout, self._context, self._poller = timeout, zmq.Context(), zmq.Poller()
        self._readers: dict[Socket, Callable[[Receiver], None]] = {}
        self._lines: dict[int, _Line] = {}
        self._callers: dict[bytes, int] = {}
        self._numbers = itertools.count(-1, -1)
        self._bell, self._ear = self._context.socket(zmq.PAIR), self._context.socket(zmq.PAIR)
        self._ear.bind("inproc://bell")
        self._bell.connect("inproc://bell")
        self._watch(self._ear, lambda _: deque(_ready(self._ear), 0).clear())
        try:
            if listen:
                self._listen(listen)
        except BaseException:
            self.close()
            raise

    def _socket(self, kind: int, host: str, keys: Pair) -> Socket:
        new = self._context.socket(kind)
        new.maxmsgsize = on_the_wire(frames.LONGEST)
        new.sndhwm = new.rcvhwm = _QUEUED
        new.linger, new.ipv6 = _LINGER, ":" in host
        new.handshake_ivl = int(1000 * self._timeout)
        new.curve_publickey, new.curve_secretkey = keys
        return new

    def _listen(self, address: str) -> None:
        host, port = addresses.split(address)
        guard = self._context.socket(zmq.REP)
        guard.bind("inproc://zeromq.zap.01")
        self._watch(guard, partial(self._admit, guard))
        hosts = sorted(resolve(host), key=lambda each: ":" in each)
        if not hosts:
            raise OSError(f"cannot listen on {address}: its host name cannot be resolved")
        self._router = router = self._socket(zmq.ROUTER, hosts[0], self._server)
        router.curve_server = router.router_mandatory = True
        router.zap_domain = b"swarm"
        router.heartbeat_ivl = int(1000 * self._timeout)  # frees what a vanished caller has left
        router.heartbeat_timeout = int(20_000 * self._timeout)
        try:
            router.bind(f"tcp://{addresses.joined(hosts[0], port)}")
        except zmq.ZMQError as error:
            cause = error.strerror.partition(" (")[0]
            raise OSError(
                error.errno,
                f"cannot listen on {address}: {cause}. Choose a free port, and an address of this "
                'machine or "0.0.0.0"',
            ) from None
        self.port = int(router.get_string(zmq.LAST_ENDPOINT).rpartition(":")[2])
        self._watch(router, self._read_callers)

    def _admit(self, guard: Socket, _receiver: Receiver) -> None:
        """CURVE alone would let in anybody who knows the listener's public key."""
        version, request, *_, mechanism, key = guard.recv_multipart()
        expected = zmq.utils.z85.decode(self._client.public)
        known = mechanism == b"CURVE" and hmac.compare_digest(key, expected)
        guard.send_multipart([version, request, b"200" if known else b"400", b"", b"", b""])

    def _watch(self, watched: Socket, reader: Callable[[Receiver], None]) -> None:
        self._readers[watched] = reader
        self._poller.register(watched, zmq.POLLIN)

    def ring(self) -> None:
        """End a `poll` early. Any one thread at a time may."""
        if self._bell.poll(0, zmq.POLLOUT):
            self._bell.send(b"")

    def poll(self, seconds: float, receiver: Receiver) -> None:
        """Send what there is room for, and wait for anything to come."""
        backlog = [self._flush(number, receiver) for number in list(self._lines)]
        # A ROUTER cannot be asked to say when one connection has room again.
        for ready, _ in self._poller.poll(1 + int(1000 * seconds) if not any(backlog) else 2):
            if ready in self._readers:
                self._readers[ready](receiver)

    def open(self, number: int) -> None:
        """What is sent from now on waits for `connect`."""
        self._lines[number] = _Line()

    def connect(self, number: int, hosts: list[str], port: int) -> None:
        """The first of the hosts to complete a handshake is kept."""
        for host in hosts if number in self._lines else ():
            dealer = self._socket(zmq.DEALER, host, self._client)
            dealer.curve_serverkey = self._server.public
            dealer.reconnect_ivl_max = int(100 * self._timeout)
            events = zmq.EVENT_HANDSHAKE_SUCCEEDED | zmq.EVENT_DISCONNECTED | _REFUSED
            monitor = dealer.get_monitor_socket(events, f"inproc://monitor-{number}-{host}")
            self._lines[number].dealers[dealer] = monitor
            self._watch(monitor, partial(self._read_event, number, dealer))
            self._watch(dealer, partial(self._read_answers, number, dealer))
            dealer.connect(f"tcp://{addresses.joined(host, port)}")

    def send(self, number: int, pieces: Iterator[bytes]) -> None:
        if number in self._lines:
            self._lines[number].unsent.append(pieces)

    def hang_up(self, number: int) -> None:
        if line := self._lines.get(number):
            self._flush(number, None)
            del self._lines[number]
            for dealer in list(line.dealers):
                self._discard(line, dealer)
            for identity in line.route[1] if line.route else ():
                del self._callers[identity]

    def _discard(self, line: _Line, dealer: Socket) -> None:
        dealer.disable_monitor()
        for each in dealer, line.dealers.pop(dealer):
            self._poller.unregister(each)
            del self._readers[each]
            each.close()

    def _flush(self, number: int, receiver: Receiver | None) -> bool:
        """Returns whether anything has to wait for room."""
        line = self._lines.get(number)
        while line and line.route and line.unsent:
            frame, line.refused = line.refused or next(line.unsent[0], None), None
            if frame is None:
                line.unsent.popleft()
                continue
            try:
                line.route[0].send_multipart([*line.route[1], frame], zmq.DONTWAIT)
            except zmq.Again:
                line.refused = frame
                return True
            except zmq.ZMQError:  # the caller has gone
                line.unsent.clear()
                if receiver:
                    receiver.on_closed(number, Fault.CLOSED)
            else:
                self.bytes_sent += on_the_wire(len(frame))
        return False

    def _read_callers(self, receiver: Receiver) -> None:
        for parts in _ready(self._router):
            identity, frame = parts[0].bytes, parts[-1]
            if identity not in self._callers:
                self._callers[identity] = number = next(self._numbers)
                self._lines[number] = _Line((self._router, [identity]))
            receiver.on_frame(self._callers[identity], frame.bytes, str(frame.get("Peer-Address")))

    def _read_answers(self, number: int, dealer: Socket, receiver: Receiver) -> None:
        for parts in _ready(dealer):
            receiver.on_frame(number, parts[-1].bytes, "")

    def _read_event(self, number: int, dealer: Socket, receiver: Receiver) -> None:
        """ZeroMQ would reconnect by itself, but what was lost in between would go unnoticed."""
        line = self._lines[number]
        event = recv_monitor_message(line.dealers[dealer])["event"]
        if line.route and event == zmq.EVENT_DISCONNECTED:
            self._read_answers(number, dealer, receiver)
            receiver.on_closed(number, Fault.CLOSED)
        elif not line.route and event == zmq.EVENT_HANDSHAKE_SUCCEEDED:
            line.route = dealer, []
            for other in [each for each in line.dealers if each is not dealer]:
                self._discard(line, other)
        elif not line.route and event & _REFUSED:
            line.refusals += 1
            if line.refusals >= _REFUSALS:
                receiver.on_closed(number, Fault.KEY)

    def close(self) -> None:
        for number in list(self._lines):
            self.hang_up(number)
        self._context.destroy(_LINGER)


def _ready(source: Socket) -> Iterator[list[Any]]:
    """The messages that have come, but not so many that other sockets would be kept waiting."""
    for _ in range(2 * _QUEUED):
        if source.closed:
            return
        try:
            yield source.recv_multipart(zmq.DONTWAIT, copy=False)
        except zmq.Again:
            return
