"""A mesh over real sockets, with a thread for the network and one for slow work."""

import contextlib
import logging
import math
import os
import queue
import secrets
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

from ... import interrupts
from ...errors import MessageError, PeerError
from ...wire import frames, membership
from ..mesh import MeshListener
from ..shortage import is_shortage
from . import addresses, keys
from .driver import Driver
from .entry import Fault
from .membership import Whereabouts
from .sockets import Sockets, resolve

logger = logging.getLogger("torch_adc")

_LONGEST_CONTROL = 1 << 24  # bytes: the cards of 100,000 members
_POLL = 0.005  # seconds between looks at pending signals, while it closes
_PAUSE = 0.05  # seconds that the network's thread rests after a shortage


class ZeroMQMesh(Driver):
    """It takes its port at once, and answers from `enter` on.

    A shortage of memory, threads or descriptors in its threads ends the connection that it hits,
    or all if that is not known. Any other error there is raised by `founded`.

    Attributes:
        used_by: the thread that built it, or that last took a step in it.
    """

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
        self.closed, self.used_by = False, threading.current_thread()
        self._why_closed = ""
        self._short, self._warned_at = False, -math.inf
        self._own_hosts = {addresses.split(each)[0] for each in [*seeds, listen] if each}
        self._failure: BaseException | None = None
        self._joiners: dict[int, frames.Joiner] = {}
        self._errands: deque[Callable[[], None]] = deque()
        self._chores: queue.SimpleQueue[Callable[[], None] | None] = queue.SimpleQueue()
        self._ringing, self._worked, self._pid = threading.Lock(), threading.Event(), os.getpid()
        self._running, self._leaving, self._chores_done = True, False, 0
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

    @interrupts.deferred
    def close(self, reason: str = "") -> None:
        """It waits while a neighbour is still receiving, unless Ctrl-C or SIGTERM comes."""
        if self.closed or os.getpid() != self._pid:  # a forked child owns no socket
            return
        self.closed, self._why_closed = True, reason
        network, chores = self._threads
        self._chores.put(None)
        done, since = self._chores_done, self.now()
        # A chore may be waiting for the very caller.
        while (
            chores.is_alive()
            and self.now() - since < self.timeout
            and not interrupts.stop_requested()
        ):
            chores.join(_POLL)
            if done != self._chores_done:
                done, since = self._chores_done, self.now()
        self._leaving = True
        self.soon(lambda: None)
        while network.is_alive():
            network.join(_POLL)
            if interrupts.stop_requested():
                self.soon(partial(setattr, self, "_running", False))
        with self._ringing:
            self._running = False
            self._sockets.close()

    def _do_chores(self) -> None:
        while work := self._chores.get():
            try:
                work()
            except Exception as error:
                self._survive(error)
            del work  # it may hold a whole model
            self._chores_done += 1
            self._worked.set()

    def _survive(self, error: Exception) -> None:
        """After a shortage, what the links share may be half changed. So all are made again."""
        if is_shortage(error):
            self._short = True
            self._report(error)
        else:
            self._failure = self._failure or error

    def _report(self, error: Exception) -> None:
        with contextlib.suppress(MemoryError):
            if self.now() - self._warned_at > self.timeout:
                self._warned_at = self.now()
                logger.warning(
                    "this process is short of memory, threads or file descriptors (%s). The member "
                    "goes on, and makes again any link that this costs",
                    repr(error),
                )

    # In the network's thread

    def _serve(self) -> None:
        tick_at, outcome, left = 0.0, None, False
        while self._running and not (left and not self.membership.connections):
            try:
                if self._short:  # before anything that follows a lost frame is read or sent
                    self._drop_all()
                self._sockets.poll(max(tick_at - self.now(), 0), self)
                leaving = self._leaving  # read first, so that all that was sent before it goes
                while self._errands:
                    self._errands.popleft()()
                if leaving and not left:
                    left = True
                    self.handle(self.membership.leave)
                if self.now() >= tick_at:
                    self.handle(self.membership.tick, self.now())
                    tick_at = self.now() + self.tick
                self.bytes_sent = self._sockets.bytes_sent
                if outcome is not self.membership.outcome:
                    outcome = self.membership.outcome
                    self._worked.set()
            except Exception as error:
                self._survive(error)
                if self._leaving or not is_shortage(error):
                    return
                time.sleep(_PAUSE)

    def _drop_all(self) -> None:
        self._short = False
        self._joiners.clear()
        self.drop_all()
        self._sockets.hang_up_all()

    @contextlib.contextmanager
    def _risking(self, connection: int) -> Iterator[None]:
        """A shortage in the block ends only that connection."""
        try:
            yield
        except Exception as error:
            if not is_shortage(error):
                raise
            self._report(error)
            self.soon(partial(self.on_closed, connection, Fault.SHORTAGE))

    def dial(self, connection: int, address: str) -> None:
        def look_up() -> None:
            with self._risking(connection):
                hosts, port = self._resolve(address)
                self.soon(partial(connect, hosts, port))

        def connect(hosts: list[str], port: int) -> None:
            self._own_hosts.update(host for host in hosts if "%" in host and named)
            with self._risking(connection):
                self._sockets.connect(connection, hosts, port)
            if not hosts:
                self.on_closed(connection, Fault.NO_SUCH_HOST)

        named = address in self.where.seeds
        self._sockets.open(connection)
        with self._risking(connection):
            threading.Thread(target=look_up, name="torch_adc look-up", daemon=True).start()

    def _resolve(self, address: str) -> tuple[list[str], int]:
        """In a thread of its own."""
        try:
            host, port = addresses.split(address)
        except ValueError:
            return [], 0
        named = address in self.where.seeds
        names = [host] if named else addresses.in_zones(host, list(self._own_hosts))
        return list(dict.fromkeys(each for name in names for each in resolve(name))), port

    def transmit(self, connection: int, message: membership.Message) -> None:
        self._sockets.send(connection, frames.cut(*membership.encode(message)))

    def hang_up(self, connection: int) -> None:
        self._joiners.pop(connection, None)
        self._sockets.hang_up(connection)

    def on_frame(self, connection: int, frame: bytes, host: str) -> None:
        if "%" in host:
            self._own_hosts.add(host)
        joiner = self._joiners.setdefault(connection, frames.Joiner(self._longest))
        try:
            whole = joiner.add(frame)
            message = whole and membership.decode(*whole)
        except MessageError as error:
            logger.debug("a connection is dropped: %s", error)
            self.on_closed(connection, Fault.CLOSED)
            return
        except MemoryError as error:
            self._report(error)
            self.on_closed(connection, Fault.SHORTAGE)
            return
        if message:
            self.handle(self.membership.received, connection, message, host, self.now())
        elif connection in self.membership.connections:
            self.handle(self.membership.heard, connection, self.now())
        else:
            self.hang_up(connection)

    def on_closed(self, connection: int, fault: Fault) -> None:
        self.handle(self.membership.ended, connection, fault)
        self.hang_up(connection)
