"""One connection between two processes, over a gloo group of its own.

A gloo timeout closes every connection of its group for good, hence a group for each link. gloo
moves a payload only once its receive is posted and does not report its size, so a reader thread
keeps oversized receives posted, and each frame states its own length. A message thus needs no
separate header and no extra round trip.
"""

import contextlib
import enum
import os
import queue
import struct
import threading
import time
from collections import deque
from datetime import timedelta
from typing import Any

import numpy as np
import torch

_FRAME = struct.Struct("<BI")  # kind, length
_MORE = 0x80  # set in the kind of every frame of a message but its last
_CHUNK = 1 << 17  # small enough that a long message is also a steady sign of life
_POSTED = 8
_FOREVER = timedelta(days=365)  # silence is judged by the transport, not by gloo

LEFT = "closed its optimizer"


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
    LOST = 3
    PING = 4
    BYE = 5


class Link:
    """Ordered messages to and from one peer. `changed` guards `inbox` and `ended`.

    Attributes:
        inbox: GOSSIP and CONTROL messages in order of arrival.
        notices: LOST messages.
        ended: why nothing more will arrive, once that is so.
        farewell: the failure that the peer gave as its reason for leaving.
    """

    def __init__(self, group: Any, changed: threading.Condition) -> None:
        self.inbox: deque[tuple[int, bytes]] = deque()
        self.notices: deque[bytes] = deque()
        self.ended: str | None = None
        self.farewell = ""
        self.heard_at = self.spoke_at = time.monotonic()
        self.bytes_sent = 0
        self._group, self._peer, self._changed = group, 1 - group.rank(), changed
        self._sending, self._said_bye = threading.Lock(), False
        self._sends: queue.SimpleQueue[tuple[Any, torch.Tensor] | None] = queue.SimpleQueue()
        self._reader = threading.Thread(target=self._read, name="torch_adc-read", daemon=True)
        self._reaper = threading.Thread(target=self._reap, name="torch_adc-send", daemon=True)
        self._reader.start()
        self._reaper.start()

    def send(self, kind: Kind, data: bytes = b"") -> bool:
        """Start sending without blocking. Returns False if the link can no longer carry it."""
        with self._sending:
            if self._said_bye:
                return False
            self._said_bye = kind == Kind.BYE
            for start in range(0, max(len(data), 1), _CHUNK):
                chunk = memoryview(data)[start : start + _CHUNK]
                frame = bytearray(
                    _FRAME.pack(kind | _MORE * (start + _CHUNK < len(data)), len(chunk))
                )
                frame += chunk
                tensor = torch.frombuffer(frame, dtype=torch.uint8)
                try:
                    self._sends.put((self._group.send([tensor], self._peer, 0), tensor))
                except RuntimeError:  # the reader meets the same fault, and records it
                    return False
                self.bytes_sent += len(frame)
            self.spoke_at = time.monotonic()
            return True

    def hang_up(self, grace: float = 0.0) -> None:
        """Close the connection and stop both threads, giving unsent frames `grace` seconds."""
        with self._sending:
            self._said_bye = True
        self._sends.put(None)
        self._reaper.join(grace)
        # A receive that times out is the one way to make gloo close a pair and wake its waiters.
        with contextlib.suppress(RuntimeError):
            probe = torch.empty(1, dtype=torch.uint8, device="cpu")
            self._group.recv([probe], self._peer, 1).wait(timedelta(milliseconds=1))
        self._reader.join(5)
        self._reaper.join(5)

    def _reap(self) -> None:
        """gloo needs each send waited for once, with its tensor kept alive until then."""
        be_polite()
        while send := self._sends.get():
            with contextlib.suppress(RuntimeError):  # the reader records a broken connection
                send[0].wait(_FOREVER)
            del send

    def _post(self, buffer: Any) -> tuple[Any, Any]:
        with contextlib.suppress(RuntimeError):  # frames that already arrived must still be read
            return self._group.recv([torch.from_numpy(buffer)], self._peer, 0), buffer
        return None, buffer

    def _read(self) -> None:
        be_polite()
        ended = "broke its connection"
        with contextlib.suppress(RuntimeError):
            ended = self._read_frames() or ended
        with self._changed:
            self.ended = ended
            self._changed.notify_all()

    def _read_frames(self) -> str | None:
        posted = deque(self._post(np.zeros(_FRAME.size + _CHUNK, np.uint8)) for _ in range(_POSTED))
        chunks: list[bytes] = []
        while posted[0][0] is not None:
            work, buffer = posted.popleft()
            work.wait(_FOREVER)
            self.heard_at = time.monotonic()
            kind, length = _FRAME.unpack_from(buffer)
            if length > _CHUNK or not Kind.GOSSIP <= kind & ~_MORE <= Kind.BYE:
                return "sent a corrupted frame"
            chunks.append(buffer[_FRAME.size : _FRAME.size + length].tobytes())
            if not kind & _MORE:
                data, chunks = b"".join(chunks), []
                if kind == Kind.BYE:
                    self.farewell = data.decode(errors="replace")
                    self.send(Kind.BYE)
                    return LEFT
                if kind == Kind.LOST:
                    self.notices.append(data)
                elif kind != Kind.PING:
                    with self._changed:
                        self.inbox.append((kind, data))
                        self._changed.notify_all()
            posted.append(self._post(buffer))
        return None
