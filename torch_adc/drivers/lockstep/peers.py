"""Waits for messages from neighbouring ranks, and decides what happens when one fails."""

import contextlib
import enum
import logging
import math
import os
import signal
import struct
import time
from collections.abc import Callable, Container, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NoReturn

from ... import interrupts
from ...errors import PeerError
from ...transport import Alone, Transport
from .dispatcher import BUSY, GOSSIP_KINDS, LEFT, Dispatcher, Kind

logger = logging.getLogger("torch_adc")

_SILENT = 0.85  # A peer may be silent for this part of the timeout. The rest is to tell others.
_GRACE = 2.0  # A Ctrl-C that is meant for all ranks may reach them so many seconds apart.
_POLL = 0.05  # A wait looks at the clock, announcements and signals after so many seconds.
_PARTING = 5.0  # A rank that has failed waits at most so many seconds to say why.
_ANNOUNCEMENT = struct.Struct("<BIQ")


class Topic(enum.IntEnum):
    """What the two numbers of an announcement mean. An era is the time between two resumes."""

    LOST = 0  # The link between these two ranks was dropped.
    STOP = 1  # In this era, stop after the message with this number.
    CATCH_UP = 2  # In this era, an interrupted rank has to finish this step.


class Peers:
    """Sends and receives ordered messages on the links to neighbouring ranks.

    Args:
        transport: has a link to each of `neighbours`.
        names: how errors refer to each rank of the job.
        hops: a bound on the number of links between any two ranks.
        tolerant: drop a failed neighbour and go on, rather than raise.

    Attributes:
        live: the neighbouring ranks whose links are still in use.
        waited: seconds spent in `receive`.
        announced: small facts that spread to all ranks, ahead of whatever each sends next.
        catching_up: whether one rank may be stepping while another is in a collective call.
        on_any_wait: is called now and then during every wait. If it raises, no message is lost.
    """

    on_any_wait: Callable[[], None] | None = None

    def __init__(
        self,
        transport: Transport,
        neighbours: Sequence[int],
        *,
        rank: int,
        names: Sequence[str],
        hops: int,
        timeout: float,
        tolerant: bool,
    ) -> None:
        self.rank, self.names, self.hops = rank, names, hops
        self.timeout, self.tolerant = timeout, tolerant
        self.transport, self.live = transport, sorted(neighbours)
        self._dispatcher = Dispatcher(transport, neighbours, timeout)
        self.announced: dict[int, set[tuple[int, int]]] = {topic: set() for topic in Topic}
        self.waited, self.catching_up = 0.0, False
        self._failure: str | None = None
        self._on_wait: Callable[[], None] | None = None
        self._closed = self._explained = self._in_handler = self._finished = False
        self._linked, self._pid = bool(neighbours), os.getpid()

    def __reduce__(self) -> tuple[Any, ...]:
        if self._linked:
            raise TypeError("an optimizer with open links cannot be copied: use its state_dict()")
        keys = "rank", "names", "hops", "timeout", "tolerant"
        return partial(Peers, **{key: getattr(self, key) for key in keys}), (Alone(), [])

    def require_open(self) -> None:
        if self._failure is not None:
            raise PeerError(f"this optimizer stopped after an earlier failure: {self._failure}")
        if self._closed and self._linked:
            raise RuntimeError("the optimizer is closed: make this call before close()")
        if self._in_handler:
            raise RuntimeError(
                "a repeated signal's handler is running in the middle of another call of this "
                "optimizer: have the handler only set a flag, and act on it in the loop"
            )

    def send(self, peer: int, kind: Kind, data: bytes) -> bool:
        """Return whether the message left. If it did not, the next `receive` finds out why."""
        self._dispatcher.active_at = time.monotonic()
        return peer in self.live and self._dispatcher.send(peer, kind, data)

    @contextlib.contextmanager
    def while_waiting(self, callback: Callable[[], None] | None) -> Iterator[None]:
        """Call `callback` now and then during waits. If it raises, no message is lost."""
        outer, self._on_wait = self._on_wait, callback
        try:
            yield
        finally:
            self._on_wait = outer

    def receive(
        self, kind: Kind, counts: Mapping[int, int], *, skip: Container[Kind] = ()
    ) -> dict[int, list[bytes]]:
        """Wait for `counts[peer]` messages from each peer. Dropped peers are left out.

        Messages of another kind stay queued, unless their kind is in `skip` and they came earlier.
        """
        self.require_open()
        if not counts:
            return {}
        dispatcher = self._dispatcher
        began = since = time.monotonic()
        try:
            while True:
                with dispatcher.changed:
                    now = dispatcher.active_at = time.monotonic()
                    boxes = {peer: dispatcher.inboxes[peer] for peer in counts if peer in self.live}
                    missing = [p for p, box in boxes.items() if box.count(kind) < counts[p]]
                    if not missing:
                        return {p: box.take(kind, counts[p], skip) for p, box in boxes.items()}
                    faults = {
                        p: fault for p in missing if (fault := self._diagnose(p, kind, since))
                    }
                    if not faults:
                        dispatcher.changed.wait(min(self.timeout / 50, _POLL))
                        if time.monotonic() - now > self.timeout / 2:  # This process was paused.
                            since = time.monotonic()
                self._relay_announcements()
                for peer, fault in faults.items():
                    self.reject(peer, PeerError(fault))
                for callback in self.on_any_wait, self._on_wait:
                    if callback:
                        callback()
                self._handle_signals(now - began)
        finally:
            self.waited += time.monotonic() - began
            self._relay_announcements()

    def on_gossip(self, callback: Callable[[], None]) -> None:
        """Have a transport's thread call `callback`, which must not block, when gossip arrives."""
        self._dispatcher.on_gossip = callback

    def pass_on(self, kind: Kind, peer: int, consume: Callable[[bytes], None]) -> bool:
        """Give a peer's next message to `consume`, if it has arrived, and return whether it had.

        If `consume` raises, the message stays. Any one thread at a time may call this.
        """
        box, changed = self._dispatcher.inboxes[peer], self._dispatcher.changed
        with changed:
            if (data := box.first(kind)) is None:
                return False
        self._relay_announcements()
        consume(data)
        with changed:
            box.take(kind, 1)
        return True

    def has_arrived(self, kind: Kind) -> bool:
        with self._dispatcher.changed:
            return any(self._dispatcher.inboxes[peer].count(kind) for peer in self.live)

    def _relay_announcements(self) -> None:
        with self._dispatcher.changed:
            for box in self._dispatcher.inboxes.values():
                while box.announcements:
                    item = box.announcements.popleft()
                    if len(item) == _ANNOUNCEMENT.size and item[0] in self.announced:
                        self.announce(*_ANNOUNCEMENT.unpack(item))

    def announce(self, topic: int, first: int, second: int) -> None:
        if (first, second) not in self.announced[topic]:
            self.announced[topic].add((first, second))
            data = _ANNOUNCEMENT.pack(topic, first, second)
            for peer in self._dispatcher.inboxes:
                self._dispatcher.send(peer, Kind.ANNOUNCEMENT, data)

    def _silence(self, peer: int) -> float:
        return time.monotonic() - self.transport.heard_at(peer)

    def _handle_signals(self, waited: float) -> None:
        """Run a handler only if its signal is repeated, as leaving a call halfway ends the job."""
        pending, stopping = interrupts.pending(), interrupts.stop_requested()
        if stopping and waited > _GRACE and not self._explained:
            self._explained = True
            logger.warning(
                "%s acts on %s once its neighbours have answered. Send it again to give them up",
                self.names[self.rank],
                signal.Signals(stopping[0]).name,
            )
        for number in {number for number in pending if pending.count(number) > 1}:
            try:
                self._in_handler = True
                interrupts.deliver(number)
            except BaseException as error:
                self.leave_because(error)
                self.close()
                raise
            finally:
                self._in_handler = False

    def _diagnose(self, peer: int, kind: Kind, since: float) -> str | None:
        """Return why a message from `peer` will never come, if that is known."""
        box, name = self._dispatcher.inboxes[peer], self.names[peer]
        out_of_step = kind in GOSSIP_KINDS and box.count(Kind.CONTROL) and not self.catching_up
        if out_of_step and time.monotonic() - max(box.control_at, since) > _GRACE:
            return (
                f"{self.names[self.rank]} is training while {name} is in a collective call. All "
                "ranks must call averaged(), consensus_error(), the checkpoint functions and "
                "load_state_dict(), and unfreeze parameters, at the same step"
            )
        if box.reason:
            return box.reason
        if box.ended == LEFT:
            return (
                f"{name} {box.ended} or exited while this rank still needed it. If ranks have "
                "different numbers of batches, train inside `with Join([optimizer]):`"
            )
        advice = "" if self.tolerant else ' To go on without it, set on_peer_failure="continue".'
        if box.ended:
            return f"{name} {box.ended}: it died, or the network failed.{advice}"
        if min(self._silence(peer), time.monotonic() - since) > _SILENT * self.timeout:
            return (
                f"{name} sent no heartbeat within timeout={self.timeout:g} s: it is frozen or "
                f"cut off, or has been busy elsewhere for {BUSY} timeouts.{advice}"
            )
        return None

    def reject(self, peer: int, error: Exception) -> None:
        """Give up on a peer: raise `error`, or if tolerant drop the link and tell the others."""
        if not self.tolerant:
            self.abort(error)
        if peer in self.live:
            self.live = [other for other in self.live if other != peer]
            logger.warning(
                "%s drops its link to %s: %s", self.names[self.rank], self.names[peer], error
            )
            self.transport.hang_up(peer)
            self.announce(Topic.LOST, *sorted((self.rank, peer)))

    def abort(self, error: Exception) -> NoReturn:
        """Raise `error`, after giving it to the neighbours as the reason for leaving."""
        if self._linked:
            self._failure = str(error)
            self.close()
        raise error

    def leave_because(self, error: BaseException) -> None:
        """Have `close` tell the neighbours of an error in the user's own code."""
        if self._linked and self._failure is None and not self._closed:
            self._failure = f"{self.names[self.rank]} stopped with {error!r}"
            self._finished = isinstance(error, SystemExit) and not (error.code or self._in_handler)

    @interrupts.deferred
    def close(self, expected: Mapping[int, int] | None = None) -> None:
        """Leave, once the peers have read what was sent. They get a moment to send `expected`.

        A long transfer takes as long as it takes, while its peer sends heartbeats. A failure of
        this rank, Ctrl-C or SIGTERM cuts the waiting short.
        """
        if self._closed or os.getpid() != self._pid:  # A forked child owns no link.
            return
        dispatcher, due = self._dispatcher, expected or {}
        boxes = {peer: dispatcher.inboxes[peer] for peer in self.live}
        brief = min((1 - _SILENT) / 2 * self.timeout, _PARTING)
        self._await(
            lambda: all(
                b.ended or b.count(*GOSSIP_KINDS) >= due.get(p, 0) for p, b in boxes.items()
            ),
            brief,
        )
        self._closed = True
        for peer in boxes:
            dispatcher.send(peer, Kind.GOODBYE, (self._failure or "").encode())
        self._await(
            lambda: all(
                b.ended or self._silence(p) > _SILENT * self.timeout for p, b in boxes.items()
            ),
            brief if self._failure and not self._finished else math.inf,
        )
        for peer, box in boxes.items():
            self.transport.hang_up(peer, brief if box.ended == LEFT else 0.0)
        dispatcher.stop_heartbeats()

    def _await(self, condition: Callable[[], bool], seconds: float) -> None:
        began, changed = time.monotonic(), self._dispatcher.changed
        with changed:
            while not changed.wait_for(condition, min(seconds, _POLL)):
                limit = min(seconds, _GRACE) if interrupts.stop_requested() else seconds
                if time.monotonic() - began > limit:
                    return
