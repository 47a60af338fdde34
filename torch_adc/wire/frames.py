"""A swarm's messages in pieces, so that a socket can refuse any long frame from a stranger."""

import struct
from collections.abc import Iterator

from ..errors import MessageError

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
    """Puts one connection's frames together again. It allocates only what has come."""

    def __init__(self, limit: int) -> None:
        self._limit, self._kind, self._length = limit, 0, 0
        self._body = bytearray()

    @property
    def progress(self) -> tuple[int, int]:
        """How many bytes of a long message have come, and how many it has. Zeros between two."""
        return len(self._body), self._length

    def add(self, frame: bytes) -> tuple[int, memoryview] | None:
        """The kind and the body, if that completes a message."""
        piece = memoryview(frame)
        if not self._length:
            if frame and frame[0] < _BEGINS:
                return frame[0], piece[1:]
            if len(frame) < _LONG.size:
                raise MessageError("a frame has no header")
            kind, length = _LONG.unpack_from(frame)
            if not PIECE < length <= self._limit:
                raise MessageError(f"a message declares {length} bytes")
            self._kind, self._length, piece = kind - _BEGINS, length, piece[_LONG.size :]
        if len(piece) != min(PIECE, self._length - len(self._body)):
            raise MessageError("a frame does not fit its message")
        self._body += piece
        if len(self._body) < self._length:
            return None
        body, self._body, self._length = self._body, bytearray(), 0
        return self._kind, memoryview(body)
