"""One connection between two processes, over a gloo group of its own.

A gloo timeout closes every connection of its group for good, hence a group for each link.
"""

import contextlib
import math
import os
import queue
import threading
import time
from collections.abc import Callable, Iterator
from datetime import timedelta
from functools import partial
from typing import Any

import torch

from ...internals import is_profiling, set_recording
from ..base import FRAME, Listener
from . import frames

# Nothing is ever sent under this tag. With several interfaces in GLOO_SOCKET_IFNAME, gloo picks a
# connection by tag modulo their number, and this must land on the same one as the frames' tag 0.
_UNUSED_TAG = math.lcm(*range(1, 17))
_STUCK = 50  # turns of 10 ms after which a thread on a closed connection is known not to return


def be_polite() -> None:
    """Stop this thread, and those it starts, from preempting others when they wake (Linux only).

    gloo's event loop spins on a lock that a sender holds. If it preempts that sender, it spins for
    a whole time slice, which doubles the cost of a step on a host with no idle core.
    """
    with contextlib.suppress(AttributeError, OSError):
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


@contextlib.contextmanager
def _unprofiled() -> Iterator[None]:
    """A send that outlasts the `torch.profiler` that saw it begin would write to freed memory."""
    if not is_profiling():
        yield
        return
    set_recording(False)
    try:
        yield
    finally:
        set_recording(True)


class Link:
    """Ordered messages to and from one peer.

    When a connection closes, gloo fails every wait on it but that for a frame in mid-transfer. So a
    watcher waits on a receive that nothing matches, and a thread that is stuck is left behind.

    Args:
        group: of the two ranks alone.
        burst: how many messages the peer sends in one round.
    """

    def __init__(self, group: Any, burst: int) -> None:
        self.bytes_sent, self._taken_at = 0, -math.inf
        self._group, self._other_side = group, 1 - group.rank()
        self._messages = frames.Reader(group, burst)
        self._sending, self._closed = threading.Lock(), False
        self._sends: queue.SimpleQueue[tuple[Any, torch.Tensor] | None] = queue.SimpleQueue()

    def start(self, peer: int, listener: Listener) -> None:
        def thread(name: str, work: Callable[..., None], *arguments: Any) -> threading.Thread:
            started = threading.Thread(None, work, f"torch_adc-{name}", arguments, daemon=True)
            started.start()
            return started

        self._reader = thread("read", self._read, partial(listener.on_message, peer))
        self._reaper = thread("send", self._reap)
        self._watcher = thread("watch", self._watch, partial(listener.on_end, peer))

    @property
    def heard_at(self) -> float:
        """That the peer takes our full frames counts too.

        It can send only once gloo has told it of a posted receive, and that word waits behind them.
        """
        return max(self._messages.heard_at, self._taken_at)

    def send(self, kind: int, data: bytes) -> bool:
        with self._sending, _unprofiled():
            if self._closed:
                return False
            for frame in frames.cut(kind, data):
                try:
                    self._sends.put((self._group.send([frame], self._other_side, 0), frame))
                except RuntimeError:  # the watcher meets the same fault, and reports it
                    return False
                self.bytes_sent += len(frame)
            return True

    def hang_up(self, grace: float = 0.0) -> None:
        """Close the connection and stop the threads, giving unsent frames `grace` seconds."""
        with self._sending:
            self._closed = True
        self._sends.put(None)
        self._reaper.join(grace)
        self._await_closing(timedelta(milliseconds=1))
        self._watcher.join(5)
        self._outlast(self._reaper)

    def _await_closing(self, patience: timedelta) -> None:
        """A receive that times out is the one way to make gloo close a connection."""
        with contextlib.suppress(RuntimeError):
            unused = torch.empty(1, dtype=torch.uint8, device="cpu")
            self._group.recv([unused], self._other_side, _UNUSED_TAG).wait(patience)

    def _outlast(self, thread: threading.Thread) -> None:
        """Wait until `thread` ends or is stuck. Turns, unlike seconds, stand still with the GIL."""
        turns, heard_at = 0, self.heard_at
        while thread.is_alive() and turns < _STUCK:
            thread.join(0.01)
            turns, heard_at = turns + 1 if heard_at == self.heard_at else 0, self.heard_at

    def _watch(self, report_end: Callable[[], None]) -> None:
        be_polite()
        self._await_closing(frames.FOREVER)
        self._sends.put(None)
        self._outlast(self._reader)
        report_end()

    def _reap(self) -> None:
        """gloo needs each send waited for once, with its tensor kept alive until then."""
        be_polite()
        while send := self._sends.get():
            with contextlib.suppress(RuntimeError):  # the watcher reports a broken connection
                send[0].wait(frames.FOREVER)
                if len(send[1]) > FRAME:
                    self._taken_at = time.monotonic()
            del send

    def _read(self, deliver: Callable[[int, bytes], None]) -> None:
        be_polite()
        try:
            for kind, data in self._messages:
                deliver(kind, data)
                del data  # or it would last until the next message is complete
        except RuntimeError:  # the watcher reports a broken connection
            pass
        except Exception:  # nothing more will be read, and both ends have to know
            self._await_closing(timedelta(milliseconds=1))
            raise
