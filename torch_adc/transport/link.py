"""One connection between two processes, over a gloo group of its own.

A gloo timeout closes every connection of its group for good, hence a group for each link.
"""

import contextlib
import enum
import math
import os
import queue
import threading
import time
from collections import deque
from datetime import timedelta
from typing import Any

import torch

from . import frames

# Nothing is ever sent under this tag. With several interfaces in GLOO_SOCKET_IFNAME, gloo picks a
# connection by tag modulo their number, and this must land on the same one as the frames' tag 0.
_UNUSED_TAG = math.lcm(*range(1, 17))
_STUCK = 50  # turns of 10 ms after which a thread on a closed connection is known not to return

VERSION = 2  # of frames and control traffic, which are never stored
LEFT = "closed its optimizer"
_BROKEN = "broke its connection"


def be_polite() -> None:
    """Stop this thread, and those it starts, from preempting others when they wake (Linux only).

    gloo's event loop spins on a lock that a sender holds. If it preempts that sender, it spins for
    a whole time slice, which doubles the cost of a step on a host with no idle core.
    """
    with contextlib.suppress(AttributeError, OSError):
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


class Kind(enum.IntEnum):
    GOSSIP = 1
    CONTROL = 2
    NEWS = 3
    PING = 4
    BYE = 5


class Link:
    """Ordered messages to and from one peer. `changed` guards `inbox` and `ended`.

    When a connection closes, gloo fails every wait on it but that for a frame in mid-transfer. So a
    watcher waits on a receive that nothing matches, and a thread that is stuck is left behind.

    Attributes:
        inbox: GOSSIP and CONTROL messages in order of arrival.
        notices: NEWS messages.
        called_at: when the last CONTROL message arrived.
        ended: why nothing more will arrive, once that is so.
        farewell: the failure that the peer gave as its reason for leaving.
    """

    def __init__(self, group: Any, burst: int, changed: threading.Condition) -> None:
        self.inbox: deque[tuple[int, bytes]] = deque()
        self.notices: deque[bytes] = deque()
        self.ended: str | None = None
        self.farewell = ""
        self.spoke_at = self.called_at = time.monotonic()
        self.bytes_sent = 0
        self._group, self._peer, self._changed = group, 1 - group.rank(), changed
        self._messages = frames.Reader(group, burst)
        self._sending, self._said_bye = threading.Lock(), False
        self._sends: queue.SimpleQueue[tuple[Any, torch.Tensor] | None] = queue.SimpleQueue()
        self._reader = threading.Thread(target=self._read, name="torch_adc-read", daemon=True)
        self._reaper = threading.Thread(target=self._reap, name="torch_adc-send", daemon=True)
        self._watcher = threading.Thread(target=self._watch, name="torch_adc-watch", daemon=True)
        for thread in self._reader, self._reaper, self._watcher:
            thread.start()

    @property
    def heard_at(self) -> float:
        return self._messages.heard_at

    def queued(self, kind: Kind) -> int:
        return sum(its_kind == kind for its_kind, _ in self.inbox)

    def take(self, kind: Kind, count: int, skip: Kind | None) -> list[bytes]:
        """The first `count` queued messages of a kind. Any of kind `skip` before them are lost."""
        taken: list[bytes] = []
        passed = []
        while len(taken) < count:
            its_kind, data = self.inbox.popleft()
            if its_kind == kind:
                taken.append(data)
            elif its_kind != skip:
                passed.append((its_kind, data))
        self.inbox.extendleft(reversed(passed))
        return taken

    def send(self, kind: Kind, data: bytes = b"") -> bool:
        """Start sending without blocking. Returns False if the link can no longer carry it."""
        with self._sending:
            if self._said_bye:
                return False
            self._said_bye = kind == Kind.BYE
            for frame in frames.cut(kind, data):
                try:
                    self._sends.put((self._group.send([frame], self._peer, 0), frame))
                except RuntimeError:  # the watcher meets the same fault, and records it
                    return False
                self.bytes_sent += len(frame)
            self.spoke_at = time.monotonic()
            return True

    def hang_up(self, grace: float = 0.0) -> None:
        """Close the connection and stop the threads, giving unsent frames `grace` seconds."""
        with self._sending:
            self._said_bye = True
        self._sends.put(None)
        self._reaper.join(grace)
        self._await_closing(timedelta(milliseconds=1))
        self._watcher.join(5)
        self._outlast(self._reaper)

    def _await_closing(self, patience: timedelta) -> None:
        """A receive that times out is the one way to make gloo close a connection."""
        with contextlib.suppress(RuntimeError):
            unused = torch.empty(1, dtype=torch.uint8, device="cpu")
            self._group.recv([unused], self._peer, _UNUSED_TAG).wait(patience)

    def _outlast(self, thread: threading.Thread) -> None:
        """Wait until `thread` ends or is stuck. Turns, unlike seconds, stand still with the GIL."""
        turns, heard_at = 0, self.heard_at
        while thread.is_alive() and turns < _STUCK:
            thread.join(0.01)
            turns, heard_at = turns + 1 if heard_at == self.heard_at else 0, self.heard_at

    def _watch(self) -> None:
        be_polite()
        self._await_closing(frames.FOREVER)
        self._sends.put(None)
        self._outlast(self._reader)
        self._end(_BROKEN)

    def _reap(self) -> None:
        """gloo needs each send waited for once, with its tensor kept alive until then."""
        be_polite()
        while send := self._sends.get():
            with contextlib.suppress(RuntimeError):  # the watcher records a broken connection
                send[0].wait(frames.FOREVER)
            del send

    def _read(self) -> None:
        be_polite()
        with contextlib.suppress(RuntimeError):
            for kind, data in self._messages:
                if kind in (Kind.GOSSIP, Kind.CONTROL):
                    with self._changed:
                        self.inbox.append((kind, data))
                        if kind == Kind.CONTROL:
                            self.called_at = self.heard_at
                        self._changed.notify_all()
                elif kind == Kind.NEWS:
                    self.notices.append(data)
                elif kind == Kind.BYE:
                    self.farewell = data.decode(errors="replace")
                    self.send(Kind.BYE)
                    return self._end(LEFT)
                elif kind != Kind.PING:
                    return self._end("sent a corrupted frame")
        return self._end(_BROKEN)

    def _end(self, reason: str) -> None:
        with self._changed:
            self.ended = self.ended or reason
            self._changed.notify_all()
