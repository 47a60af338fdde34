"""Carries messages between two processes, over a gloo group of their own.

A gloo timeout closes every connection of its group for good, which is why each link has a group.

gloo moves a payload only once its receive is posted, and does not report its size. So the reader
keeps oversized receives posted, and each frame states its own length. A message thus needs no
separate header and no extra round trip, as long as the posted receives can hold all of it.
"""

import contextlib
import math
import mmap
import os
import queue
import struct
import threading
import time
from collections import deque
from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import numpy as np
import torch

from ...internals import is_profiling, set_recording
from ...kernels.runtime import Array
from ...wire import buffers
from ..base import FRAME, Listener
from ..shortage import retried

_HEADER = struct.Struct("<BI")  # It holds the kind, and the message's bytes from this frame on.
_FOREVER = timedelta(days=365)  # The transport's user judges silence, and gloo must not.
_SPARE = 8  # So many receives stay posted beyond those that two rounds of short messages need.
_MAX_WINDOW = 512  # So many frames of long messages, or 64 MiB, may cross in one round trip.
_STUCK = 50  # A thread on a closed connection that outlasts so many waits of 10 ms never returns.
# Nothing is ever sent under this tag. With several interfaces in GLOO_SOCKET_IFNAME, gloo picks a
# connection by tag modulo their number, and this must land on the same one as the frames' tag 0.
_UNUSED_TAG = math.lcm(*range(1, 17))


def use_batch_scheduling() -> None:
    """Stop this thread, and those it starts, from preempting others when they wake (Linux only).

    gloo's event loop spins on a lock that a sender holds. If it preempts that sender, it spins for
    a whole time slice, which doubles the cost of a step on a host with no idle core.
    """
    with contextlib.suppress(AttributeError, OSError):
        os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))


@contextlib.contextmanager
def _unprofiled() -> Iterator[None]:
    """A send that outlasts the `torch.profiler` that saw it begin would write to freed memory."""
    if profiling := is_profiling():
        set_recording(False)
    try:
        yield
    finally:
        if profiling:
            set_recording(True)


def _new_buffer() -> Array:
    """Map separate pages. In the heap, a posted buffer would pin the memory that a model needed."""
    return np.frombuffer(mmap.mmap(-1, _HEADER.size + FRAME, access=mmap.ACCESS_COPY), np.uint8)


class Link:
    """This sends ordered messages to one peer, and receives that peer's.

    When a connection closes, gloo fails every wait on it but that for a frame in mid-transfer. So a
    watcher waits on a receive that nothing matches, and a thread that is stuck is left behind.

    Args:
        group: a gloo group of the two ranks alone.
        burst: how many messages the peer sends in one round.

    Attributes:
        heard_at: when a frame last arrived, or the peer last took a full frame. The peer can send
            only once gloo has told it of a posted receive, and that notice waits behind our frames.
    """

    def __init__(self, group: Any, peer: int, burst: int) -> None:
        self.bytes_sent, self.heard_at = 0, time.monotonic()
        self._group, self._peer, self._other_side, self._burst = (
            group,
            peer,
            1 - group.rank(),
            burst,
        )
        self._sending, self._closed = threading.Lock(), False
        self._sends: queue.SimpleQueue[tuple[Any, torch.Tensor] | None] = queue.SimpleQueue()
        self._posted: deque[tuple[Any, Array]] = deque()
        self._extra_frames = deque([0, 0], 2 * burst + _SPARE)  # It counts for each recent message.

    def start(self, listener: Listener) -> None:
        self._listener = listener
        self._reader, self._reaper, self._watcher = threads = [
            threading.Thread(target=work, name=f"torch_adc-{name}", daemon=True)
            for name, work in [("read", self._read), ("send", self._reap), ("watch", self._watch)]
        ]
        for thread in threads:
            thread.start()

    def send(self, kind: int, data: bytes) -> bool:
        with self._sending, _unprofiled():
            if self._closed:
                return False
            for start in range(0, max(len(data), 1), FRAME):
                frame = bytearray(_HEADER.pack(kind, min(len(data) - start, 2**32 - 1)))
                frame += memoryview(data)[start : start + FRAME]
                tensor = torch.frombuffer(frame, dtype=torch.uint8)
                try:
                    self._sends.put((self._group.send([tensor], self._other_side, 0), tensor))
                except RuntimeError:  # The watcher meets the same error, and reports it.
                    return False
                self.bytes_sent += len(frame)
            return True

    def close(self, grace: float) -> None:
        """Close the connection and stop the threads, giving unsent frames `grace` seconds."""
        with self._sending:
            self._closed = True
        self._sends.put(None)
        self._reaper.join(grace)
        self._close_after(timedelta(milliseconds=1))
        self._watcher.join(5)
        self._join_unless_stuck(self._reaper)

    def _close_after(self, timeout: timedelta) -> None:
        """Wait until the connection closes. Only a receive that times out makes gloo close one."""
        with contextlib.suppress(RuntimeError):
            unused = torch.empty(1, dtype=torch.uint8, device="cpu")
            self._group.recv([unused], self._other_side, _UNUSED_TAG).wait(timeout)

    def _join_unless_stuck(self, thread: threading.Thread) -> None:
        """Count waits and not seconds, which would also pass while another thread held the GIL."""
        waits, heard_at = 0, self.heard_at
        while thread.is_alive() and waits < _STUCK:
            thread.join(0.01)
            waits, heard_at = waits + 1 if heard_at == self.heard_at else 0, self.heard_at

    def _watch(self) -> None:
        use_batch_scheduling()
        self._close_after(_FOREVER)
        self._sends.put(None)
        self._join_unless_stuck(self._reader)
        self._listener.on_end(self._peer)

    def _reap(self) -> None:
        """gloo needs each send to be waited for once, with its tensor kept alive until then."""
        use_batch_scheduling()
        while send := self._sends.get():
            with contextlib.suppress(RuntimeError):  # The watcher reports a broken connection.
                send[0].wait(_FOREVER)
                if len(send[1]) > FRAME:
                    self.heard_at = time.monotonic()
            del send

    def _read(self) -> None:
        use_batch_scheduling()
        message = None
        try:
            self._post_receives(None, 0)
            while self._posted:
                work, buffer = self._posted.popleft()
                work.wait(_FOREVER)
                self.heard_at = time.monotonic()
                kind, left = _HEADER.unpack_from(buffer.data)
                if message is None:
                    self._extra_frames.append(left // FRAME)
                    message = retried(buffers.reserved, left)
                message.write(buffer[_HEADER.size : _HEADER.size + left].data)
                if left <= FRAME:
                    self._listener.on_message(self._peer, kind, message.getvalue())
                    message = None
                self._post_receives(buffer, left // FRAME)
        except RuntimeError:  # The watcher reports a broken connection.
            pass
        except Exception:  # Nothing more will be read, and both ends have to know.
            self._close_after(timedelta(milliseconds=1))
            raise

    def _post_receives(self, free: Array | None, missing_frames: int) -> None:
        """A receive cannot be cancelled, so only a length that has recurred is expected again."""
        expected = sorted(self._extra_frames)[-2] * self._burst
        window = _SPARE + 2 * self._burst + min(max(missing_frames, expected), _MAX_WINDOW)
        with contextlib.suppress(RuntimeError):  # Frames that have arrived must still be read.
            while len(self._posted) < window:
                buffer, free = retried(_new_buffer) if free is None else free, None
                work = self._group.recv([torch.from_numpy(buffer)], self._other_side, 0)
                self._posted.append((work, buffer))
