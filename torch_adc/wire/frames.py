"""A swarm's messages in pieces, so that a socket can refuse any long frame from a stranger."""

import io
import struct
from collections.abc import Iterator

from ..errors import MessageError
from . import buffers

PIECE = 1 << 16  # bytes: few enough that a long message is also a steady sign of life
_LONG = struct.Struct("<BQ")  # the kind plus _BEGINS, and the length of the body
_BEGINS = 128
LONGEST = PIECE + _LONG.size


def cut(kind: int, body: bytes | memoryview) -> Iterator[bytes]:
    """A short message is its kind and its body. Of a long one, only the first piece has a head."""
    if len(body) <= PIECE:
        yield bytes([kind]) + body
        return
    view = memoryview(body)
    yield _LONG.pack(kind + _BEGINS, len(body)) + view[:PIECE]
    for start in range(PIECE, len(body), PIECE):
        yield bytes(view[start : start + PIECE])


def lengths(body: int) -> Iterator[int]:
    """Of the frames that `cut` makes of so many bytes."""
    yield 1 + body if body <= PIECE else LONGEST
    for start in range(PIECE, body, PIECE):
        yield min(PIECE, body - start)


class Joiner:
    """Puts a connection's frames together. An `add` that is short of memory can be repeated."""

    def __init__(self, limit: int) -> None:
        self._limit, self._kind, self._length = limit, 0, 0
        self._body = io.BytesIO()

    @property
    def progress(self) -> tuple[int, int]:
        """How many bytes of a long message have come, and how many it has. Zeros between two."""
        return self._body.tell(), self._length

    def add(self, frame: bytes) -> tuple[int, bytes] | None:
        """The kind and the body, if that completes a message."""
        piece = memoryview(frame)
        if not self._length:
            if frame and frame[0] < _BEGINS:
                return frame[0], frame[1:]
            if len(frame) < _LONG.size:
                raise MessageError("a frame has no header")
            kind, length = _LONG.unpack_from(frame)
            if not PIECE < length <= self._limit:
                raise MessageError(f"a message declares {length} bytes")
            self._body = buffers.reserved(length)
            self._kind, self._length, piece = kind - _BEGINS, length, piece[_LONG.size :]
        if len(piece) != min(PIECE, self._length - self._body.tell()):
            raise MessageError("a frame does not fit its message")
        self._body.write(piece)
        if self._body.tell() < self._length:
            return None
        body, self._body, self._length = self._body, io.BytesIO(), 0
        return self._kind, body.getvalue()
