"""Splits a swarm's messages into frames, so that a socket can refuse any longer frame."""

import io
import struct
from collections.abc import Iterator

from ..errors import MessageError
from . import buffers

FRAME_BYTES = 1 << 16  # This is small enough that a long message's frames serve as heartbeats.
_LONG_FLAG = 128  # This is added to the kind of a long message, so kinds must be below it.
_LONG_HEADER = struct.Struct("<BQ")  # It holds the flagged kind and the length of the body.
LONGEST = FRAME_BYTES + _LONG_HEADER.size


def split(kind: int, body: bytes | memoryview) -> Iterator[bytes]:
    """Yield a message's frames. Only the first has a header, which is one byte if it is alone."""
    if len(body) <= FRAME_BYTES:
        yield bytes([kind]) + body
        return
    view = memoryview(body)
    yield _LONG_HEADER.pack(kind + _LONG_FLAG, len(body)) + view[:FRAME_BYTES]
    for start in range(FRAME_BYTES, len(body), FRAME_BYTES):
        yield bytes(view[start : start + FRAME_BYTES])


def lengths(body: int) -> Iterator[int]:
    """Yield the lengths of the frames that `split` makes of a body of so many bytes."""
    yield 1 + body if body <= FRAME_BYTES else LONGEST
    for start in range(FRAME_BYTES, body, FRAME_BYTES):
        yield min(FRAME_BYTES, body - start)


class Reassembler:
    """This joins one connection's frames. An `add` that runs out of memory can be repeated."""

    def __init__(self, limit: int) -> None:
        self._limit, self._kind, self._length = limit, 0, 0
        self._body = io.BytesIO()

    @property
    def progress(self) -> tuple[int, int]:
        """Return the bytes received and the length of a long message, or zeros if none is open."""
        return self._body.tell(), self._length

    def add(self, frame: bytes) -> tuple[int, bytes] | None:
        """Take the next frame, and return the kind and the body if it completes a message."""
        piece = memoryview(frame)
        if not self._length:
            if frame and frame[0] < _LONG_FLAG:
                return frame[0], frame[1:]
            if len(frame) < _LONG_HEADER.size:
                raise MessageError("a frame has no header")
            kind, length = _LONG_HEADER.unpack_from(frame)
            if not FRAME_BYTES < length <= self._limit:
                raise MessageError(f"a message declares {length} bytes")
            self._body = buffers.reserved(length)
            self._kind, self._length, piece = kind - _LONG_FLAG, length, piece[_LONG_HEADER.size :]
        if len(piece) != min(FRAME_BYTES, self._length - self._body.tell()):
            raise MessageError("a frame does not fit its message")
        self._body.write(piece)
        if self._body.tell() < self._length:
            return None
        body, self._body, self._length = self._body, io.BytesIO(), 0
        return self._kind, body.getvalue()
