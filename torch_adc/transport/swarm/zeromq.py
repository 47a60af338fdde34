"""Runs a swarm's membership over ZeroMQ, with a network thread and a worker thread."""

import contextlib
import logging
import math
import os
import queue
import secrets
import threading
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from ... import interrupts
from ...errors import MessageError, PeerError
from ...wire import frames
from ...wire import membership as wire
from ..mesh import MeshListener
from ..shortage import is_shortage
from . import addresses
from .connections import CloseReason
from .membership import Membership
from .sockets import Sockets

logger = logging.getLogger("torch_adc")

_POLL_SECONDS = 0.005  # While it closes, the mesh looks for pending signals this often.
_PAUSE_SECONDS = 0.05  # The network thread pauses this long after resource exhaustion.


class ZeroMQMesh(Membership):
    """It takes its port at once, and answers from `enter` on.

    If one of its threads runs out of memory, threads or descriptors, the affected connection is
    closed, or all are if it is not known which. `founded` raises any other error of those threads.

    Attributes:
        used_by: the thread that built the mesh, or that last took a step in it.
    """

    watched = True

    def __init__(
        self,
        secret: bytes,
        listen: str | None,
        address: str | None,
        seeds: list[str],
        timeout: float,
        name: str,
    ) -> None:
        self._sockets = Sockets(secret, listen, timeout, self)
        if listen and (port := self._sockets.port) and not address:
            # A name is not advertised, since it may mean this machine only to this machine.
            host = addresses.split(listen)[0]
            if not addresses.is_wildcard(host) and host in addresses.resolve(host):
                address = addresses.joined(host, port)
        super().__init__(secrets.token_hex(6), name, self._sockets.port, address, seeds, timeout)
        self.closed, self.used_by, self._pid = False, threading.current_thread(), os.getpid()
        self._why_closed, self._closing = "", False
        self._exhausted, self._warned_at = False, -math.inf
        self._own_hosts = {addresses.split(each)[0] for each in [*seeds, listen] if each}
        self._failure: BaseException | None = None
        self._arriving: dict[int, frames.Reassembler] = {}
        self._work: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._worker = threading.Thread(target=self._do_work, name="torch_adc worker", daemon=True)
        self._progressed, self._worked_at = threading.Event(), -math.inf

    def enter(self, config: dict[str, Any], longest: int, listener: MeshListener) -> None:
        super().enter(config, longest, listener)
        self._longest = max(longest, wire.MAX_CONTROL_BYTES)
        self._sockets.start(self.serve)
        self._worker.start()

    def founded(self) -> bool | None:
        self.used_by = threading.current_thread()
        if self.closed:
            why = self._why_closed and f", since {self._why_closed}"
            raise RuntimeError(f"the swarm is closed{why}: build a new one, and a new optimizer")
        if self._failure:
            raise PeerError(f"this member's network failed: {self._failure!r}") from self._failure
        return super().founded()

    def now(self) -> float:
        return time.monotonic()

    def wait(self, seconds: float) -> None:
        self._progressed.wait(seconds)
        self._progressed.clear()

    def defer(self, work: Callable[[], None]) -> None:
        self._work.put(work)

    def call_soon(self, work: Callable[[], None]) -> None:
        self._sockets.call_soon(work)

    def arriving(self, link: int) -> tuple[int, int]:
        reassembler = self._arriving.get(link)
        return reassembler.progress if reassembler else (0, 0)

    @interrupts.deferred
    def close(self, reason: str = "") -> None:
        """Leave the swarm. Wait while a neighbour is receiving, unless Ctrl-C or SIGTERM comes."""
        if self.closed or os.getpid() != self._pid:  # A forked child owns no socket.
            return
        before_leaving, self.before_leaving = self.before_leaving, None
        try:
            if before_leaving and not self._failure:
                before_leaving()
        finally:
            if not self.closed:  # Another thread may have closed it meanwhile.
                self._leave(reason)

    def _leave(self, reason: str) -> None:
        self.closed, self._why_closed, self._worked_at = True, reason, self.now()
        self._work.put(None)
        # The wait is bounded, since the worker may itself be waiting for the thread that closes.
        _join(self._worker, lambda: self.now() - self._worked_at >= self.timeout)
        self._closing = True
        self.call_soon(self.leave)
        _join(self._sockets.thread, lambda: False)
        self._sockets.close()

    def _do_work(self) -> None:
        while work := self._work.get():
            try:
                work()
            except Exception as error:
                self._note_error(error)
            del work  # It may hold a whole model.
            self._worked_at = self.now()
            self._progressed.set()

    def _note_error(self, error: Exception) -> None:
        """After resource exhaustion any link's state may be half changed, so all are made anew."""
        if is_shortage(error):
            self._exhausted = True
            self._warn_of_exhaustion(error)
        else:
            self._failure = self._failure or error

    def _warn_of_exhaustion(self, error: Exception) -> None:
        with contextlib.suppress(MemoryError):
            if self.now() - self._warned_at > self.timeout:
                self._warned_at = self.now()
                logger.warning(
                    "this process is short of memory, threads or file descriptors (%s). The member "
                    "goes on, and restores any link that it loses",
                    repr(error),
                )

    def serve(self) -> None:
        tick_at, outcome = 0.0, None
        while self._sockets.running and not (self.leaving and not self.connections):
            try:
                if self._exhausted:  # Nothing that follows a lost frame may be read or sent.
                    self._exhausted = False
                    self._arriving.clear()
                    self.drop_all()
                    self._sockets.disconnect_all()
                self._sockets.poll(max(tick_at - self.now(), 0))
                if self.now() >= tick_at:
                    self.tick()
                    tick_at = self.now() + self.tick_seconds
                self.bytes_sent = self._sockets.bytes_sent
                if outcome is not self.outcome:
                    outcome = self.outcome
                    self._progressed.set()
            except Exception as error:
                self._note_error(error)
                if self._closing or not is_shortage(error):
                    return
                time.sleep(_PAUSE_SECONDS)

    @contextlib.contextmanager
    def _closing_if_exhausted(self, number: int) -> Iterator[None]:
        """Close only this connection if the block runs out of resources."""
        try:
            yield
        except Exception as error:
            if not is_shortage(error):
                raise
            self._warn_of_exhaustion(error)
            self.call_soon(partial(self.on_closed, number, CloseReason.EXHAUSTED))

    def dial(self, number: int, address: str) -> None:
        is_seed = address in self.seeds  # The user wrote a seed's zone for this machine.

        def look_up() -> None:
            hosts, port = [], 0
            with self._closing_if_exhausted(number):
                with contextlib.suppress(ValueError):  # Another member may publish anything.
                    host, port = addresses.split(address)
                    names = [host] if is_seed else addresses.in_zones(host, list(self._own_hosts))
                    hosts = [each for name in names for each in addresses.resolve(name)]
                self.call_soon(partial(connect, list(dict.fromkeys(hosts)), port))

        def connect(hosts: list[str], port: int) -> None:
            self._own_hosts.update(host for host in hosts if "%" in host and is_seed)
            with self._closing_if_exhausted(number):
                self._sockets.connect(number, hosts, port)
            if not hosts:
                self.on_closed(number, CloseReason.NO_SUCH_HOST)

        self._sockets.open(number)
        with self._closing_if_exhausted(number):
            threading.Thread(target=look_up, name="torch_adc look-up", daemon=True).start()

    def transmit(self, number: int, message: wire.Message) -> None:
        self._sockets.send(number, *wire.encode(message))

    def disconnect(self, number: int) -> None:
        self._arriving.pop(number, None)
        self._sockets.disconnect(number)

    def on_frame(self, number: int, frame: bytes, host: str) -> None:
        if "%" in host:
            self._own_hosts.add(host)
        try:
            whole = self._arriving.setdefault(number, frames.Reassembler(self._longest)).add(frame)
            message = wire.decode(*whole) if whole else None
        except MessageError as error:
            logger.debug("a connection is dropped: %s", error)
            self.on_closed(number, CloseReason.CLOSED)
        except MemoryError as error:
            self._warn_of_exhaustion(error)
            self.on_closed(number, CloseReason.EXHAUSTED)
        else:
            if message is not None:
                self.on_message(number, message, host)
            elif number in self.connections:
                self.on_part(number)
            else:
                self.disconnect(number)


def _join(thread: threading.Thread, give_up: Callable[[], bool]) -> None:
    while thread.is_alive() and not give_up() and not interrupts.stop_requested():
        thread.join(_POLL_SECONDS)
