"""Carries frames on ZeroMQ connections, in a background thread that owns the sockets."""

import contextlib
import hmac
import itertools
import threading
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Protocol

import zmq
import zmq.utils.z85

from ...wire import frames
from .. import forks
from . import addresses, keys
from .connecting import Connector, Socket
from .connections import CloseReason

_QUEUED = 64  # ZeroMQ holds so many frames for a connection, in each direction.
_LINGER_MS = 200  # The last message on a connection has this long to leave.
_MAX_RETRY_MS = 2000  # An address where nobody answers yet is tried again within this time.
_IDLE_SECONDS = 60  # TCP checks after this long that the other end is still there.
_CURVE_BYTES = 33  # Encryption adds this much to a frame.
_ZAP_PARTS = 9  # ZeroMQ's authentication request has so many parts, with its envelope.


def wire_size(length: int, encrypted: bool = True) -> int:
    """Return how many bytes ZeroMQ hands to TCP for a frame of this length."""
    length += _CURVE_BYTES * encrypted
    return length + (2 if length < 256 else 9)


def interface_host(name: str) -> str:
    """Return the address of a network interface, preferring IPv4."""
    with zmq.Context() as context:
        for ipv6 in False, True:
            with context.socket(zmq.PAIR) as probe, contextlib.suppress(zmq.ZMQError):
                probe.ipv6 = ipv6
                probe.bind(f"tcp://{name}:0")
                return addresses.split(probe.get_string(zmq.LAST_ENDPOINT).removeprefix("tcp://"))[
                    0
                ]
    raise OSError(f"the network interface {name} does not exist, or has no address")


class Receiver(Protocol):
    def on_frame(self, number: int, frame: bytes, host: str) -> None: ...

    def on_closed(self, number: int, reason: CloseReason) -> None: ...


@dataclass(eq=False)
class _Connection:
    socket: Socket | None = None  # It is None until a handshake has succeeded.
    envelope: list[bytes] = field(
        default_factory=list
    )  # The ROUTER needs the other end's identity.
    connectors: list[Connector] = field(default_factory=list)  # There is one for each host dialled.
    unsent: deque[Iterator[bytes]] = field(default_factory=deque)
    blocked: bytes | None = None  # ZeroMQ had no room for this frame.


class Sockets:
    """One ROUTER socket accepts all connections, and each dialled one has a DEALER socket.

    Once `thread` has been started, other threads may use only `call_soon` and `close`.

    Args:
        encrypted: if false, the client's secret key is just a password, and frames are readable.
    """

    def __init__(
        self,
        secret: bytes,
        listen: str | None,
        timeout: float,
        receiver: Receiver,
        encrypted: bool = True,
    ) -> None:
        self._encrypted = encrypted
        self.port: int | None = None
        self.bytes_sent, self.running = 0, True
        self.thread = threading.Thread(target=self._run, name="torch_adc network", daemon=True)
        self._server, self._client = keys.pairs(secret)
        self._receiver, self._timeout = receiver, timeout
        self._context, self._poller = zmq.Context(), zmq.Poller()
        self._readers: dict[Socket, Callable[[], object]] = {}
        self._connections: dict[int, _Connection] = {}
        self._accepted: dict[bytes, int] = {}
        self._numbers = itertools.count(-1, -1)
        self._listen_host: str | None = None
        self._dialled: set[str] = set()
        self._queue: deque[Callable[[], None]] = deque()
        self._lock = threading.RLock()  # It guards `_waker`, which every thread uses.
        forks.owners.add(self)
        self._waker, woken = self._context.socket(zmq.PAIR), self._context.socket(zmq.PAIR)
        woken.bind("inproc://wake")
        self._waker.connect("inproc://wake")
        self._watch(woken, lambda: list(_received(woken)))
        try:
            if listen:
                self._listen(listen)
        except BaseException:
            self.close()
            raise

    def start(self, serve: Callable[[], None]) -> None:
        """Run `serve` in `thread`. It calls `poll` while `running`, and then the sockets close."""
        self._serve = serve
        self.thread.start()

    def call_soon(self, work: Callable[[], None]) -> None:
        """Queue `work` for the network thread, and wake that thread."""
        with self._lock:
            if self.running:
                self._queue.append(work)
                if self._waker.poll(0, zmq.POLLOUT):
                    self._waker.send(b"")

    def close(self) -> None:
        """Finish the queued work, stop the thread and free the port."""
        self.call_soon(partial(setattr, self, "running", False))
        if not self.thread.is_alive():
            self._destroy()
        elif self.thread is not threading.current_thread():
            self.thread.join()

    def _run(self) -> None:
        try:
            self._serve()
        finally:
            self._destroy()

    def _destroy(self) -> None:
        if self._context.closed:  # By now the port may be another listener's.
            return
        with self._lock:
            self.running = False
        with forks.freeing_the_port(self):
            try:
                self.disconnect_all()
            finally:
                self._queue.clear()
                self._context.destroy(_LINGER_MS)
                forks.owners.discard(self)

    def _socket(self, kind: int, host: str, pair: keys.KeyPair) -> Socket:
        new = self._context.socket(kind)
        new.maxmsgsize = wire_size(frames.LONGEST)
        new.sndhwm = new.rcvhwm = _QUEUED
        new.linger, new.ipv6 = _LINGER_MS, ":" in host
        if self._encrypted:
            new.curve_publickey, new.curve_secretkey = pair.public, pair.secret
        return new

    def _listen(self, address: str) -> None:
        host, port = addresses.split(address)
        zap = self._context.socket(zmq.ROUTER)  # A REP would be stuck once an answer had failed.
        zap.bind("inproc://zeromq.zap.01")
        self._watch(zap, partial(self._authenticate, zap))
        if not (hosts := addresses.resolve(host)):
            raise OSError(f"cannot listen on {address}: its host name cannot be resolved")
        host = min(hosts, key=lambda each: ":" in each)
        router = self._socket(zmq.ROUTER, host, self._server)
        router.set(zmq.CURVE_SERVER if self._encrypted else zmq.PLAIN_SERVER, 1)
        router.router_mandatory = True
        router.zap_domain = b"swarm"
        # Keepalive frees the connection of a host that has vanished. ZeroMQ's own heartbeats would
        # abort the process if a connection broke while its queue was full.
        router.tcp_keepalive, router.tcp_keepalive_idle = 1, _IDLE_SECONDS
        try:
            router.bind(f"tcp://{addresses.joined(host, port)}")
        except zmq.ZMQError as error:
            raise OSError(
                error.errno,
                f"cannot listen on {address}: {error.strerror.partition(' (')[0]}. Choose a free "
                'port, and an address of this machine or "0.0.0.0"',
            ) from None
        self.port = int(router.get_string(zmq.LAST_ENDPOINT).rpartition(":")[2])
        self._listen_host = host
        self._watch(router, partial(self._read_accepted, router))

    def _authenticate(self, zap: Socket) -> None:
        """Check the client's key. CURVE alone admits anybody who has the listener's public key."""
        if len(parts := zap.recv_multipart()) < _ZAP_PARTS:  # Reading its first parts has failed.
            return
        sender, _, version, request, *_, key = parts
        kind, expected = b"CURVE", zmq.utils.z85.decode(self._client.public)
        if not self._encrypted:
            kind, expected = b"PLAIN", self._client.secret
        is_valid = parts[_ZAP_PARTS - 2] == kind and hmac.compare_digest(key, expected)
        status = b"200" if is_valid else b"400"
        zap.send_multipart([sender, b"", version, request, status, b"", b"", b""])

    def owns(self, endpoints: forks.Endpoints) -> bool:
        host, port = endpoints.local
        if (own := self._listen_host) and port == self.port:
            everywhere = addresses.is_wildcard(own) and (":" in host) == (":" in own)
            return everywhere or host == own.partition("%")[0]
        return bool(endpoints.remote and addresses.joined(*endpoints.remote) in self._dialled)

    def _watch(self, watched: Socket, reader: Callable[[], object]) -> None:
        self._readers[watched] = reader
        self._poller.register(watched, zmq.POLLIN)

    def _unwatch(self, *watched: Socket) -> None:
        for each in watched:
            self._poller.register(each, 0)
            self._readers.pop(each, None)

    def poll(self, seconds: float) -> None:
        """Send what there is room for, wait for anything to arrive, and run the queued work."""
        backlog = [self._flush(number) for number in list(self._connections)]
        # A ROUTER cannot be asked to say when one connection has room again.
        for ready, _ in self._poller.poll(2 if any(backlog) else 1 + int(1000 * seconds)):
            if ready in self._readers:
                self._readers[ready]()
        while self._queue:
            self._queue.popleft()()

    def open(self, number: int) -> None:
        """Create a connection, whose messages are queued until `connect` has succeeded."""
        self._connections[number] = _Connection()

    def connect(self, number: int, hosts: list[str], port: int) -> None:
        """Dial all the hosts, and keep the first that completes a handshake."""
        for host in hosts if number in self._connections else ():
            self._dialled.add(addresses.joined(host.partition("%")[0], port))
            dealer = self._socket(zmq.DEALER, host, self._client)
            if self._encrypted:
                dealer.curve_serverkey = self._server.public
            else:
                dealer.plain_username, dealer.plain_password = b"rank", self._client.secret
            dealer.reconnect_ivl_max = min(int(100 * self._timeout), _MAX_RETRY_MS)
            connector = Connector(
                dealer, f"tcp://{addresses.joined(host, port)}", f"{number}-{host}"
            )
            self._connections[number].connectors.append(connector)
            for each in connector.watched:
                self._watch(each, partial(self._read_events, number, connector))
            self._watch(dealer, partial(self._read_dialled, number, dealer))

    def send(self, number: int, kind: int, body: bytes | memoryview) -> None:
        if number in self._connections:
            self._connections[number].unsent.append(frames.split(kind, body))

    def disconnect(self, number: int) -> None:
        if connection := self._connections.get(number):
            self._flush(number)
            connection.unsent.clear()
            self._close_connectors(connection)
            for identity in connection.envelope:
                self._accepted.pop(identity, None)
            del self._connections[number]

    def disconnect_all(self) -> None:
        for number in list(self._connections):
            self.disconnect(number)
        self._accepted.clear()

    def _close_connectors(self, connection: _Connection, keep: Connector | None = None) -> None:
        for connector in [each for each in connection.connectors if each is not keep]:
            self._unwatch(connector.socket, *connector.watched)
            connector.close()
            connection.connectors.remove(connector)

    def _flush(self, number: int) -> bool:
        """Hand queued frames to ZeroMQ, and return whether any are left."""
        connection = self._connections[number]
        for _ in range(2 * _QUEUED):  # A fast link must not keep the others waiting.
            if not (connection.socket and connection.unsent):
                return False
            frame, connection.blocked = connection.blocked or next(connection.unsent[0], None), None
            if frame is None:
                connection.unsent.popleft()
                continue
            try:
                connection.socket.send_multipart([*connection.envelope, frame], zmq.DONTWAIT)
                self.bytes_sent += wire_size(len(frame), self._encrypted)
            except zmq.Again:
                connection.blocked = frame
                break
            except zmq.ZMQError:  # The end that dialled has gone.
                connection.unsent.clear()
                self.call_soon(partial(self._receiver.on_closed, number, CloseReason.CLOSED))
        return True

    def _read_accepted(self, router: Socket) -> None:
        for parts in _received(router):
            identity, frame = parts[0].bytes, parts[-1]
            if identity not in self._accepted:
                self._accepted[identity] = number = next(self._numbers)
                self._connections[number] = _Connection(router, [identity])
            host = str(frame.get("Peer-Address"))
            self._receiver.on_frame(self._accepted[identity], frame.bytes, host)

    def _read_dialled(self, number: int, dealer: Socket) -> None:
        for parts in _received(dealer):
            self._receiver.on_frame(number, parts[-1].bytes, "")

    def _read_events(self, number: int, connector: Connector) -> None:
        connection = self._connections[number]
        connector.update()
        if connector.connected and not connection.socket:
            connection.socket = connector.socket
            self._unwatch(probe := connector.watched[-1])
            probe.close()
            self._close_connectors(connection, keep=connector)
        if connector.close_reason:
            self._read_dialled(number, connector.socket)
            self._receiver.on_closed(number, connector.close_reason)


def _received(source: Socket) -> Iterator[list[Any]]:
    """Yield the messages that have arrived, but not so many that other sockets are kept waiting."""
    for _ in range(2 * _QUEUED):
        if source.closed:
            return
        try:
            yield source.recv_multipart(zmq.DONTWAIT, copy=False)
        except zmq.Again:
            return
