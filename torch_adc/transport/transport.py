"""A process's links to its neighbours, and what happens when one fails."""

import logging
import os
import struct
import threading
import time
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NoReturn

from ..errors import PeerError
from .link import LEFT, Kind, Link

logger = logging.getLogger("torch_adc")

_PAIR = struct.Struct("<II")
_PINGS = 8  # signs of life in one timeout
_SILENT = 0.85  # the share of the timeout spent listening; the rest is for telling the others
_BUSY = 9  # timeouts after which a process that never comes back to gossip stops its signs of life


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
        lost: the pairs of ranks, anywhere in the job, whose link is known to be lost.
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
        self.lost: set[tuple[int, int]] = set()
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

    def send(self, peer: int, kind: Kind, data: bytes) -> bool:
        """Returns whether the message left. A failure comes to light in `receive`."""
        self._active_at = time.monotonic()
        return peer in self.links and self.links[peer].send(kind, data)

    def receive(
        self, kind: Kind, counts: Mapping[int, int], *, skip: Kind | None = None
    ) -> dict[int, list[bytes]]:
        """Wait for `counts[peer]` messages from each peer. Dropped peers are left out."""
        self.require_open()
        if not counts:
            return {}
        received: dict[int, list[bytes]] = {peer: [] for peer in counts}
        began = since = time.monotonic()
        while True:
            self._relay_notices()
            with self._changed:
                now = self._active_at = time.monotonic()
                missing = [
                    peer
                    for peer, count in counts.items()
                    if peer in self.links
                    and not self._take(peer, kind, skip, count, received[peer])
                ]
                faults = {
                    peer: fault for peer in missing if (fault := self._fault(peer, kind, since))
                }
                if missing and not faults:
                    self._changed.wait(min(self.timeout / 50, 1.0))
                    if time.monotonic() - now > self.timeout / 2:  # this process was itself paused
                        since = time.monotonic()
            for peer, fault in faults.items():
                self.reject(peer, PeerError(fault))
            if not missing:
                self.waited += time.monotonic() - began
                return {peer: messages for peer, messages in received.items() if peer in self.links}

    def _take(
        self, peer: int, kind: Kind, skip: Kind | None, count: int, into: list[bytes]
    ) -> bool:
        inbox = self.links[peer].inbox
        while len(into) < count and inbox and inbox[0][0] in (kind, skip):
            its_kind, data = inbox.popleft()
            if its_kind == kind:
                into.append(data)
        return len(into) == count

    def _fault(self, peer: int, kind: Kind, since: float) -> str | None:
        """Why a message from `peer` will never come, if that is known."""
        link, name = self.links[peer], self.names[peer]
        ended = link.ended
        if link.inbox:  # what is left there is of the other kind
            stepping, other = (self.rank, peer) if kind == Kind.GOSSIP else (peer, self.rank)
            return (
                f"{self.names[stepping]} is training while {self.names[other]} is in a collective "
                "call. All ranks must call averaged(), consensus_error(), the checkpoint functions "
                "and load_state_dict(), and unfreeze parameters, at the same step"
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
            self._note_lost(_PAIR.pack(*sorted((self.rank, peer))))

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

    def _relay_notices(self) -> None:
        for link in self._every_link:
            while link.notices:
                self._note_lost(link.notices.popleft())

    def _note_lost(self, notice: bytes) -> None:
        if len(notice) == _PAIR.size and _PAIR.unpack(notice) not in self.lost:
            self.lost.add(_PAIR.unpack(notice))
            for link in self.links.values():
                link.send(Kind.LOST, notice)

    def _ping(self) -> None:
        interval = self.timeout / _PINGS
        while not self._closed.wait(interval):
            now = time.monotonic()
            if now - self._active_at < _BUSY * self.timeout:
                for link in self._every_link:
                    if now - link.spoke_at > interval:
                        link.send(Kind.PING)

    def close(self, expected: Mapping[int, int] | None = None) -> None:
        """Leave, once the peers have read what was sent. They get a moment to send `expected`."""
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
        with self._changed:
            self._changed.wait_for(condition, seconds)
