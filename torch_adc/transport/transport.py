"""A process's links to its neighbours, and what happens when one fails."""

import contextlib
import enum
import logging
import os
import signal
import struct
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NoReturn

from .. import interrupts
from ..errors import PeerError
from .link import LEFT, Kind, Link

logger = logging.getLogger("torch_adc")

_NEWS = struct.Struct("<BIQ")  # a topic and two numbers
_PINGS = 8  # signs of life in one timeout
_SILENT = 0.85  # the share of the timeout spent listening; the rest is for telling the others
_BUSY = 9  # timeouts after which a process that never comes back to gossip stops its signs of life
_GRACE = 2.0  # seconds by which a Ctrl-C that is meant for all ranks may reach them apart
_POLL = 0.05  # seconds between looks at the clock, the news and pending signals


class Topic(enum.IntEnum):
    """News spreads to all ranks, ahead of whatever each of them sends next."""

    LOST = 0  # the two ranks of a link
    STOP = 1  # an era of the job, and the round after which to stop
    CATCH_UP = 2  # an era, and the step that an interrupted rank has to finish


class Transport:
    """Ordered messages to and from neighbouring ranks.

    Args:
        groups: a two-rank gloo group for each neighbouring rank.
        bursts: how many messages each of them sends in a round.
        names: how errors refer to each rank.
        hops: a bound on the number of links between any two ranks.
        tolerant: drop a failed neighbour and go on, rather than raise.

    Attributes:
        links: the links still in use.
        news: the pairs of numbers heard so far on each topic.
        lost: the pairs of ranks, anywhere in the job, whose link is known to be lost.
        levelling: ranks are catching up, so one may be stepping while another is in a collective.
    """

    def __init__(
        self,
        rank: int,
        groups: Mapping[int, Any],
        bursts: Mapping[int, int],
        *,
        names: Sequence[str],
        hops: int,
        timeout: float,
        tolerant: bool,
    ) -> None:
        self.rank, self.names, self.hops = rank, names, hops
        self.timeout, self.tolerant = timeout, tolerant
        self.news: dict[int, set[tuple[int, int]]] = {topic: set() for topic in Topic}
        self.lost = self.news[Topic.LOST]
        self.levelling = self._explained = self._in_handler = False
        self._attendant: Callable[[], None] | None = None
        self.waited = 0.0
        self.failure: str | None = None
        self._changed, self._closed = threading.Condition(), threading.Event()
        self.links = {
            peer: Link(groups[peer], bursts[peer], self._changed) for peer in sorted(groups)
        }
        self._every_link = list(self.links.values())
        self._active_at, self._pid = time.monotonic(), os.getpid()
        self._pinger = threading.Thread(target=self._ping, name="torch_adc-ping", daemon=True)
        if self.links:
            self._pinger.start()

    def __reduce__(self) -> tuple[Any, ...]:
        if self._every_link:
            raise TypeError("an optimizer with open links cannot be copied: use its state_dict()")
        options = {key: getattr(self, key) for key in ("names", "hops", "timeout", "tolerant")}
        return partial(Transport, **options), (self.rank, {}, {})

    @property
    def bytes_sent(self) -> int:
        return sum(link.bytes_sent for link in self._every_link)

    def require_open(self) -> None:
        if self.failure is not None:
            raise PeerError(f"this optimizer stopped after an earlier failure: {self.failure}")
        if self._closed.is_set() and self._every_link:
            raise RuntimeError("the optimizer is closed: make this call before close()")
        if self._in_handler:
            raise RuntimeError(
                "a repeated signal's handler is running in the middle of another call of this "
                "optimizer: have the handler only set a flag, and act on it in the loop"
            )

    def send(self, peer: int, kind: Kind, data: bytes) -> bool:
        """Returns whether the message left. A failure comes to light in `receive`."""
        self._active_at = time.monotonic()
        return peer in self.links and self.links[peer].send(kind, data)

    @contextlib.contextmanager
    def attended(self, attendant: Callable[[], None] | None) -> Iterator[None]:
        """Call `attendant` now and then during waits. If it raises, no message is lost."""
        outer, self._attendant = self._attendant, attendant
        try:
            yield
        finally:
            self._attendant = outer

    def receive(
        self, kind: Kind, counts: Mapping[int, int], *, skip: Kind | None = None
    ) -> dict[int, list[bytes]]:
        """Wait for `counts[peer]` messages from each peer. Dropped peers are left out.

        Messages of another kind stay queued, unless they are of kind `skip` and came earlier.
        """
        self.require_open()
        if not counts:
            return {}
        began = since = time.monotonic()
        try:
            while True:
                with self._changed:
                    now = self._active_at = time.monotonic()
                    links = {peer: self.links[peer] for peer in counts if peer in self.links}
                    missing = [p for p, link in links.items() if link.queued(kind) < counts[p]]
                    if not missing:
                        return {p: link.take(kind, counts[p], skip) for p, link in links.items()}
                    faults = {p: fault for p in missing if (fault := self._fault(p, kind, since))}
                    if not faults:
                        self._changed.wait(min(self.timeout / 50, _POLL))
                        if time.monotonic() - now > self.timeout / 2:  # we were ourselves paused
                            since = time.monotonic()
                self._relay_news()
                for peer, fault in faults.items():
                    self.reject(peer, PeerError(fault))
                if self._attendant:
                    self._attendant()
                self._heed_interrupts(now - began)
        finally:
            self.waited += time.monotonic() - began
            self._relay_news()

    def _heed_interrupts(self, waited: float) -> None:
        """A call that is left halfway puts the links out of step, so that takes a second signal."""
        pending, stopping = interrupts.pending(), _stopping()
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

    def _fault(self, peer: int, kind: Kind, since: float) -> str | None:
        """Why a message from `peer` will never come, if that is known."""
        link, name = self.links[peer], self.names[peer]
        ended = link.ended
        out_of_step = kind == Kind.GOSSIP and link.queued(Kind.CONTROL) and not self.levelling
        if out_of_step and time.monotonic() - max(link.called_at, since) > _GRACE:
            return (
                f"{self.names[self.rank]} is training while {name} is in a collective call. All "
                "ranks must call averaged(), consensus_error(), the checkpoint functions and "
                "load_state_dict(), and unfreeze parameters, at the same step"
            )
        if link.farewell:
            return link.farewell
        if ended == LEFT:
            return (
                f"{name} {ended} or exited while this rank still needed it. If ranks have "
                "different numbers of batches, train inside `with Join([optimizer]):`"
            )
        advice = "" if self.tolerant else ' To go on without it, set on_peer_failure="continue".'
        if ended:
            return f"{name} {ended}: it died, or the network failed.{advice}"
        if time.monotonic() - max(link.heard_at, since) > _SILENT * self.timeout:
            return (
                f"{name} gave no sign of life within timeout={self.timeout:g} s: it is frozen or "
                f"cut off, or has been busy elsewhere for {_BUSY} timeouts.{advice}"
            )
        return None

    def reject(self, peer: int, error: Exception) -> None:
        """Give up on a peer: raise `error`, or if tolerant drop the link and tell the others."""
        if not self.tolerant:
            self.abort(error)
        if link := self.links.pop(peer, None):
            logger.warning(
                "%s drops its link to %s: %s", self.names[self.rank], self.names[peer], error
            )
            link.hang_up()
            self.announce(Topic.LOST, *sorted((self.rank, peer)))

    def abort(self, error: Exception) -> NoReturn:
        """Raise `error`, after giving it to the neighbours as the reason for leaving."""
        if self._every_link:
            self.failure = str(error)
            self.close()
        raise error

    def leave_because(self, error: BaseException) -> None:
        """Have `close` tell the neighbours of an error in the user's own code."""
        if self._every_link and self.failure is None and not self._closed.is_set():
            self.failure = f"{self.names[self.rank]} stopped with {error!r}"

    def announce(self, topic: int, first: int, second: int) -> None:
        """Tell the neighbours, unless it is old news. They pass it on whenever they receive."""
        if (first, second) not in self.news[topic]:
            self.news[topic].add((first, second))
            for link in self.links.values():
                link.send(Kind.NEWS, _NEWS.pack(topic, first, second))

    def _relay_news(self) -> None:
        for link in self._every_link:
            while link.notices:
                notice = link.notices.popleft()
                if len(notice) == _NEWS.size and notice[0] in self.news:
                    self.announce(*_NEWS.unpack(notice))

    def _ping(self) -> None:
        interval = self.timeout / _PINGS
        while not self._closed.wait(interval):
            now = time.monotonic()
            if now - self._active_at < _BUSY * self.timeout:
                for link in self._every_link:
                    if now - link.spoke_at > interval:
                        link.send(Kind.PING)

    @interrupts.held
    def close(self, expected: Mapping[int, int] | None = None) -> None:
        """Leave, once the peers have read what was sent. They get a moment to send `expected`.

        Ctrl-C or SIGTERM cuts the waiting short.
        """
        if self._closed.is_set() or os.getpid() != self._pid:  # a forked child owns no link
            return
        brief = min((1 - _SILENT) / 2 * self.timeout, 5.0)
        links, due = self.links.items(), expected or {}
        self._await(
            lambda: all(link.ended or len(link.inbox) >= due.get(p, 0) for p, link in links), brief
        )
        self._closed.set()
        for _, link in links:
            link.send(Kind.BYE, (self.failure or "").encode())
        healthy = [
            link for _, link in links if time.monotonic() - link.heard_at < _SILENT * self.timeout
        ]
        self._await(
            lambda: all(link.ended for link in healthy), brief if self.failure else self.timeout
        )
        for _, link in links:
            link.hang_up(brief if link.ended else 0.0)
        if self._every_link:
            self._pinger.join()

    def _await(self, condition: Callable[[], bool], seconds: float) -> None:
        began = time.monotonic()
        with self._changed:
            while not self._changed.wait_for(condition, min(seconds, _POLL)):
                if time.monotonic() - began > (min(seconds, _GRACE) if _stopping() else seconds):
                    return


def _stopping() -> list[int]:
    return [number for number in interrupts.pending() if number in (signal.SIGINT, signal.SIGTERM)]
