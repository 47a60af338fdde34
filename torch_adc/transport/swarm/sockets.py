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

from ...wire import frames
from .. import forks
from . import addresses
from .dealer import Dealer, Socket
from .entry import Fault
from .keys import Pair

_QUEUED = 64  # frames that ZeroMQ holds for a connection, each way
_MOST_HOSTS = 4  # that are tried for one name
_LINGER = 200  # ms that a last message has to leave
_RETRY = 2000  # ms, at most, between tries of an address where nobody answers yet
_IDLE = 60  # seconds after which TCP checks that a caller is still there
_SEALING = 33  # bytes that CURVE adds to a frame
_REQUEST = 9  # parts in ZeroMQ's request to admit a caller, with its envelope


def on_the_wire(length: int) -> int:
    """A frame's bytes, as ZeroMQ hands them to TCP."""
    return length + _SEALING + (2 if length + _SEALING < 256 else 9)


def resolve(host: str) -> list[str]:
    """It may take seconds. ZeroMQ would hold up all links meanwhile, and try one result only."""
    try:
        found = socket.getaddrinfo(host, None, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError):
        return []
    return list(dict.fromkeys(addresses.host_of(each[4]) for each in found))[:_MOST_HOSTS]


class Receiver(Protocol):
    def on_frame(self, connection: int, frame: bytes, host: str) -> None: ...

    def on_closed(self, connection: int, fault: Fault) -> None: ...


@dataclass(eq=False)
class _Line:
    """One connection.

    Attributes:
        route: the socket to send on and, if that is the listener, the caller's identity there.
        dealers: one for each host that was dialled for it.
    """

    route: tuple[Socket, list[bytes]] | None = None
    dealers: list[Dealer] = field(default_factory=list)
    unsent: deque[Iterator[bytes]] = field(default_factory=deque)
    refused: bytes | None = None  # the frame for which there was no room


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
        self._host: str | None = None  # on which it listens
        self._dialled: set[str] = set()
        forks.owners.add(self)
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
        new.curve_publickey, new.curve_secretkey = keys
        return new

    def _listen(self, address: str) -> None:
        host, port = addresses.split(address)
        guard = self._context.socket(zmq.ROUTER)  # a REP would be stuck once an answer had failed
        guard.bind("inproc://zeromq.zap.01")
        self._watch(guard, partial(self._admit, guard))
        hosts = sorted(resolve(host), key=lambda each: ":" in each)
        if not hosts:
            raise OSError(f"cannot listen on {address}: its host name cannot be resolved")
        self._router = router = self._socket(zmq.ROUTER, hosts[0], self._server)
        router.curve_server = router.router_mandatory = True
        router.zap_domain = b"swarm"
        # This frees what a vanished caller has left. ZeroMQ's own heartbeats would abort the
        # process if a connection broke while its queue was full.
        router.tcp_keepalive, router.tcp_keepalive_idle = 1, _IDLE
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
        self._host = hosts[0]
        self._watch(router, self._read_callers)

    def _admit(self, guard: Socket, _receiver: Receiver) -> None:
        """CURVE alone would let in anybody who knows the listener's public key."""
        parts = guard.recv_multipart()
        if len(parts) < _REQUEST:  # the rest of one whose reading failed
            return
        caller, _, version, request, *_, mechanism, key = parts
        expected = zmq.utils.z85.decode(self._client.public)
        known = mechanism == b"CURVE" and hmac.compare_digest(key, expected)
        status = b"200" if known else b"400"
        guard.send_multipart([caller, b"", version, request, status, b"", b"", b""])

    def owns(self, endpoints: forks.Endpoints) -> bool:
        host, port = endpoints.local
        if self._host and port == self.port:
            everywhere = addresses.is_wildcard(self._host) and (":" in host) == (":" in self._host)
            return everywhere or host == self._host.partition("%")[0]
        return bool(endpoints.remote and addresses.joined(*endpoints.remote) in self._dialled)

    def _watch(self, watched: Socket, reader: Callable[[Receiver], None]) -> None:
        self._readers[watched] = reader
        self._poller.register(watched, zmq.POLLIN)

    def _unwatch(self, *watched: Socket) -> None:
        for each in watched:
            self._poller.register(each, 0)
            self._readers.pop(each, None)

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
            self._dialled.add(addresses.joined(host.partition("%")[0], port))
            new = self._socket(zmq.DEALER, host, self._client)
            new.curve_serverkey = self._server.public
            new.reconnect_ivl_max = min(int(100 * self._timeout), _RETRY)
            dealer = Dealer(new, f"tcp://{addresses.joined(host, port)}", f"{number}-{host}")
            self._lines[number].dealers.append(dealer)
            for each in dealer.signals:
                self._watch(each, partial(self._read_signals, number, dealer))
            self._watch(new, partial(self._read_answers, number, new))

    def send(self, number: int, pieces: Iterator[bytes]) -> None:
        if number in self._lines:
            self._lines[number].unsent.append(pieces)

    def hang_up(self, number: int) -> None:
        if line := self._lines.get(number):
            self._flush(number, None)
            line.unsent.clear()
            for dealer in list(line.dealers):
                self._discard(line, dealer)
            for identity in line.route[1] if line.route else ():
                self._callers.pop(identity, None)
            del self._lines[number]

    def hang_up_all(self) -> None:
        for number in list(self._lines):
            self.hang_up(number)
        self._callers.clear()

    def _discard(self, line: _Line, dealer: Dealer) -> None:
        self._unwatch(dealer.socket, *dealer.signals)
        dealer.close()
        line.dealers.remove(dealer)

    def _flush(self, number: int, receiver: Receiver | None) -> bool:
        """Returns whether anything is left to send."""
        line = self._lines.get(number)
        for _ in range(2 * _QUEUED):  # a fast link must not keep the others waiting
            if not (line and line.route and line.unsent):
                return False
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
        return True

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

    def _read_signals(self, number: int, dealer: Dealer, receiver: Receiver) -> None:
        line = self._lines[number]
        dealer.review()
        if dealer.connected and not line.route:
            line.route = dealer.socket, []
            self._unwatch(probe := dealer.signals[-1])
            probe.close()
            for other in [each for each in line.dealers if each is not dealer]:
                self._discard(line, other)
        if dealer.fault:
            self._read_answers(number, dealer.socket, receiver)
            receiver.on_closed(number, dealer.fault)

    def close(self) -> None:
        with forks.freeing_the_port(self):
            try:
                self.hang_up_all()
            finally:
                self._context.destroy(_LINGER)
                forks.owners.discard(self)


def _ready(source: Socket) -> Iterator[list[Any]]:
    """The messages that have come, but not so many that other sockets would be kept waiting."""
    for _ in range(2 * _QUEUED):
        if source.closed:
            return
        try:
            yield source.recv_multipart(zmq.DONTWAIT, copy=False)
        except zmq.Again:
            return
