"""A mesh over real sockets, with a thread for the network and one for slow work."""

import logging
import os
import queue
import secrets
import threading
import time
from collections import deque
from collections.abc import Callable
from functools import partial
from typing import Any

from ... import interrupts
from ...errors import MessageError, PeerError
from ...wire import frames, membership
from ..mesh import MeshListener
from . import addresses, keys
from .driver import Driver
from .entry import Fault
from .membership import Whereabouts
from .sockets import Sockets, resolve

logger = logging.getLogger("torch_adc")

_LONGEST_CONTROL = 1 << 24  # bytes: the cards of 100,000 members


class ZeroMQMesh(Driver):
    """It takes its port at once, and answers from `enter` on."""

    watched = True

    def __init__(
        self,
        secret: bytes,
        listen: str | None,
        advertise: str | None,
        seeds: list[str],
        timeout: float,
    ) -> None:
        self._sockets = Sockets(keys.pairs(secret), listen, timeout)
        port = self._sockets.port
        if listen and port and not addresses.is_wildcard(host := addresses.split(listen)[0]):
            # A name may mean this machine to itself alone, as its own often does.
            advertise = advertise or (
                addresses.joined(host, port) if host in resolve(host) else None
            )
        where = Whereabouts(port=port, address=advertise, seeds=seeds)
        super().__init__(secrets.token_hex(6), where, timeout)
        self.closed = False
        self._failure: BaseException | None = None
        self._joiners: dict[int, frames.Joiner] = {}
        self._errands: deque[Callable[[], None]] = deque()
        self._chores: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._ringing, self._worked, self._pid = threading.Lock(), threading.Event(), os.getpid()
        self._running = True
        self._threads = [
            threading.Thread(target=target, name=f"torch_adc {name}", daemon=True)
            for name, target in (("network", self._serve), ("chores", self._do_chores))
        ]

    def enter(self, terms: dict[str, Any], longest: int, listener: MeshListener) -> None:
        super().enter(terms, longest, listener)
        self._longest = max(longest, _LONGEST_CONTROL)
        for thread in self._threads:
            thread.start()

    def founded(self) -> bool | None:
        if self.closed:
            raise RuntimeError("the swarm is closed: build a new one, and a new optimizer")
        if self._failure:
            raise PeerError(f"this member's network failed: {self._failure!r}") from self._failure
        return super().founded()

    def now(self) -> float:
        return time.monotonic()

    def wait(self, seconds: float) -> None:
        self._worked.wait(seconds)
        self._worked.clear()

    def defer(self, work: Callable[[], None]) -> None:
        self._chores.put(work)

    def soon(self, work: Callable[[], None]) -> None:
        with self._ringing:
            if self._running:
                self._errands.append(work)
                self._sockets.ring()

    def arriving(self, link: int) -> tuple[int, int]:
        joiner = self._joiners.get(link)
        return joiner.progress if joiner else (0, 0)

    @interrupts.held
    def close(self) -> None:
        if self.closed or os.getpid() != self._pid:  # a forked child owns no socket
            return
        self.closed = True
        if self.entered:
            self._chores.put(None)
            self._threads[1].join(self.timeout)  # a chore may be waiting for the very caller
            self.soon(partial(self.handle, self.membership.leave))
            while self.membership.connections and not self._failure and not interrupts.pending():
                time.sleep(0.005)
            self.soon(partial(setattr, self, "_running", False))
            self._threads[0].join()
        with self._ringing:
            self._running = False
            self._sockets.close()

    def _do_chores(self) -> None:
        while work := self._chores.get():
            try:
                work()
            except Exception as error:
                self._failure = self._failure or error
            del work  # it may hold a whole model
            self._worked.set()

    # In the network's thread

    def _serve(self) -> None:
        tick_at, outcome = 0.0, None
        try:
            while self._running:
                self._sockets.poll(max(tick_at - self.now(), 0), self)
                while self._errands:
                    self._errands.popleft()()
                if self.now() >= tick_at:
                    self.handle(self.membership.tick, self.now())
                    tick_at = self.now() + self.tick
                self.bytes_sent = self._sockets.bytes_sent
                if outcome is not self.membership.outcome:
                    outcome = self.membership.outcome
                    self._worked.set()
        except Exception as error:
            self._failure = error

    def dial(self, connection: int, address: str) -> None:
        def look_up() -> None:
            try:
                host, port = addresses.split(address)
            except ValueError:
                host, port = "", 0
            if hosts := host and resolve(host):
                self.soon(partial(self._sockets.connect, connection, hosts, port))
            else:
                self.soon(partial(self.on_closed, connection, Fault.NO_SUCH_HOST))

        self._sockets.open(connection)
        threading.Thread(target=look_up, name="torch_adc look-up", daemon=True).start()

    def transmit(self, connection: int, message: membership.Message) -> None:
        self._sockets.send(connection, frames.cut(*membership.encode(message)))

    def hang_up(self, connection: int) -> None:
        self._joiners.pop(connection, None)
        self._sockets.hang_up(connection)

    def on_frame(self, connection: int, frame: bytes, host: str) -> None:
        joiner = self._joiners.setdefault(connection, frames.Joiner(self._longest))
        try:
            whole = joiner.add(frame)
            message = whole and membership.decode(*whole)
        except MessageError as error:
            logger.debug("a connection is dropped: %s", error)
            self.on_closed(connection, Fault.CLOSED)
            return
        if message:
            self.handle(self.membership.received, connection, message, host, self.now())
        elif connection in self.membership.connections:
            self.membership.heard(connection, self.now())
        else:
            self.hang_up(connection)

    def on_closed(self, connection: int, fault: Fault) -> None:
        self.handle(self.membership.ended, connection, fault)
        self.hang_up(connection)
