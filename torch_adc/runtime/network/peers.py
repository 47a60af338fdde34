"""Waiting for neighbouring ranks, and what happens when one fails."""

import contextlib
import logging
import math
import os
import signal
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NoReturn

from ... import interrupts
from ...errors import PeerError
from ...transport import Alone, Transport
from .mailbox import LEFT, Kind
from .news import News, Topic
from .post import BUSY, Post

logger = logging.getLogger("torch_adc")

_SILENT = 0.85  # the share of the timeout spent listening; the rest is for telling the others
_GRACE = 2.0  # seconds by which a Ctrl-C that is meant for all ranks may reach them apart
_POLL = 0.05  # seconds between looks at the clock, the news and pending signals
_PARTING = 5.0  # seconds, at most, that a rank which has failed waits to say why


class Peers:
    """Ordered messages to and from neighbouring ranks, with the job's policy on failures.

    Args:
        transport: has a link to each of `neighbours`.
        names: how errors refer to each rank of the job.
        hops: a bound on the number of links between any two ranks.
        tolerant: drop a failed neighbour and go on, rather than raise.

    Attributes:
        live: the neighbouring ranks whose links are still in use.
        waited: seconds spent in `receive`.
        levelling: ranks are catching up, so one may be stepping while another is in a collective.
    """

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
        self._post = Post(transport, neighbours, timeout)
        self.news = News(self._post.tell_all)
        self.waited, self.levelling = 0.0, False
        self._failure: str | None = None
        self._attendant: Callable[[], None] | None = None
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
        """Returns whether the message left. A failure comes to light in `receive`."""
        self._post.active_at = time.monotonic()
        return peer in self.live and self._post.send(peer, kind, data)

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
        post = self._post
        began = since = time.monotonic()
        try:
            while True:
                with post.changed:
                    now = post.active_at = time.monotonic()
                    boxes = {peer: post.mailboxes[peer] for peer in counts if peer in self.live}
                    missing = [p for p, box in boxes.items() if box.queued(kind) < counts[p]]
                    if not missing:
                        return {p: box.take(kind, counts[p], skip) for p, box in boxes.items()}
                    faults = {p: fault for p in missing if (fault := self._fault(p, kind, since))}
                    if not faults:
                        post.changed.wait(min(self.timeout / 50, _POLL))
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

    def _relay_news(self) -> None:
        for box in self._post.mailboxes.values():
            while box.news:
                self.news.hear(box.news.popleft())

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
        box, name = self._post.mailboxes[peer], self.names[peer]
        out_of_step = kind == Kind.GOSSIP and box.queued(Kind.CONTROL) and not self.levelling
        if out_of_step and time.monotonic() - max(box.called_at, since) > _GRACE:
            return (
                f"{self.names[self.rank]} is training while {name} is in a collective call. All "
                "ranks must call averaged(), consensus_error(), the checkpoint functions and "
                "load_state_dict(), and unfreeze parameters, at the same step"
            )
        if box.farewell:
            return box.farewell
        if box.ended == LEFT:
            return (
                f"{name} {box.ended} or exited while this rank still needed it. If ranks have "
                "different numbers of batches, train inside `with Join([optimizer]):`"
            )
        advice = "" if self.tolerant else ' To go on without it, set on_peer_failure="continue".'
        if box.ended:
            return f"{name} {box.ended}: it died, or the network failed.{advice}"
        if min(self._post.silence(peer), time.monotonic() - since) > _SILENT * self.timeout:
            return (
                f"{name} gave no sign of life within timeout={self.timeout:g} s: it is frozen or "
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
            self.news.announce(Topic.LOST, *sorted((self.rank, peer)))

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

        A long transfer takes as long as it takes, while its peer gives signs of life. A failure of
        this rank, Ctrl-C or SIGTERM cuts the waiting short.
        """
        if self._closed or os.getpid() != self._pid:  # a forked child owns no link
            return
        post, due = self._post, expected or {}
        boxes = {peer: post.mailboxes[peer] for peer in self.live}
        brief = min((1 - _SILENT) / 2 * self.timeout, _PARTING)
        self._await(
            lambda: all(
                b.ended or b.queued(Kind.GOSSIP) >= due.get(p, 0) for p, b in boxes.items()
            ),
            brief,
        )
        self._closed = True
        for peer in boxes:
            post.send(peer, Kind.BYE, (self._failure or "").encode())
        self._await(
            lambda: all(
                b.ended or post.silence(p) > _SILENT * self.timeout for p, b in boxes.items()
            ),
            brief if self._failure and not self._finished else math.inf,
        )
        for peer, box in boxes.items():
            self.transport.hang_up(peer, brief if box.ended == LEFT else 0.0)
        post.stop_pinging()

    def _await(self, condition: Callable[[], bool], seconds: float) -> None:
        began, changed = time.monotonic(), self._post.changed
        with changed:
            while not changed.wait_for(condition, min(seconds, _POLL)):
                if time.monotonic() - began > (min(seconds, _GRACE) if _stopping() else seconds):
                    return


def _stopping() -> list[int]:
    return [number for number in interrupts.pending() if number in (signal.SIGINT, signal.SIGTERM)]
