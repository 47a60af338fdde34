"""Messages as frames over a two-rank gloo group.

gloo moves a payload only once its receive is posted, and does not report its size. So the reader
keeps oversized receives posted, and each frame states its own length. A message thus needs no
separate header and no extra round trip, as long as the posted receives can hold all of it.
"""

import contextlib
import mmap
import struct
import time
from collections import deque
from collections.abc import Iterator
from datetime import timedelta
from typing import Any

import numpy as np
import torch

from ...kernels.runtime import Array
from ...wire import buffers
from ..base import FRAME
from ..shortage import retried

FOREVER = timedelta(days=365)  # silence is judged by the transport, not by gloo

_HEADER = struct.Struct("<BI")  # kind, and the bytes of the message from this frame on
_MOST = 2**32 - 1
_SPARE = 8  # receives kept posted beyond those that two rounds of gossip need
_WIDEST = 512  # frames of long messages in one round trip: 64 MiB


def cut(kind: int, data: bytes) -> Iterator[torch.Tensor]:
    for start in range(0, max(len(data), 1), FRAME):
        frame = bytearray(_HEADER.pack(kind, min(len(data) - start, _MOST)))
        frame += memoryview(data)[start : start + FRAME]
        yield torch.frombuffer(frame, dtype=torch.uint8)


def _buffer() -> Array:
    """In pages of its own. In the heap, those still posted would pin all that a model needed."""
    return np.frombuffer(mmap.mmap(-1, _HEADER.size + FRAME, access=mmap.ACCESS_COPY), np.uint8)


class Reader:
    """Joins frames into messages, with a window of posted receives that follows their size.

    Args:
        group: the link's own.
        burst: how many messages the peer sends in one round.

    Attributes:
        heard_at: when the last frame arrived.
    """

    def __init__(self, group: Any, burst: int) -> None:
        self.heard_at = time.monotonic()
        self._group, self._burst = group, burst
        self._posted: deque[tuple[Any, Array]] = deque()
        self._long: deque[int] = deque([0, 0], 2 * burst + _SPARE)  # recent messages' extra frames

    def __iter__(self) -> Iterator[tuple[int, bytes]]:
        """Each message with its kind. Raises RuntimeError, or ends, when the connection breaks."""
        message = None
        self._fill(None, 0)
        while self._posted:
            work, buffer = self._posted.popleft()
            work.wait(FOREVER)
            self.heard_at = time.monotonic()
            kind, left = _HEADER.unpack_from(buffer.data)
            if message is None:
                self._long.append(left // FRAME)
                message = retried(buffers.reserved, left)
            message.write(buffer[_HEADER.size : _HEADER.size + left].data)
            if left <= FRAME:
                yield kind, message.getvalue()
                message = None
            self._fill(buffer, left // FRAME)

    def _fill(self, free: Array | None, coming: int) -> None:
        """A receive cannot be taken back, so only a length that has recurred is expected again.

        Args:
            coming: frames that the present message still lacks.
        """
        expected = sorted(self._long)[-2] * self._burst
        window = _SPARE + 2 * self._burst + min(max(coming, expected), _WIDEST)
        with contextlib.suppress(RuntimeError):  # frames that already arrived must still be read
            while len(self._posted) < window:
                buffer = retried(_buffer) if free is None else free
                work = self._group.recv([torch.from_numpy(buffer)], 1 - self._group.rank(), 0)
                self._posted.append((work, buffer))
                free = None
