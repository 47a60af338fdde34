"""Builds long `bytes` without holding the GIL.

`bytes(view)`, `+` and a `join` of memoryviews hold it for the whole copy. For a large model that
stops the background threads for seconds, and neighbours take the silence for a failure.
"""

import io
from collections.abc import Sequence

import numpy as np

SHORT = 1 << 20  # So many bytes are copied in under a millisecond.


def reserved(length: int) -> io.BytesIO:
    """Return a stream with room for so many bytes. Once it is full, `getvalue()` makes no copy.

    The system provides its pages as they are written.
    """
    return io.BytesIO(bytes(length))


def joined(pieces: Sequence[bytes | memoryview]) -> bytes:
    """Return `b"".join(pieces)`, and let other threads run. Each memoryview must hold bytes."""
    length = sum(map(len, pieces))
    if length <= SHORT:
        return b"".join(pieces)
    stream, start = reserved(length), 0
    with stream.getbuffer() as whole:
        for piece in pieces:
            np.frombuffer(whole, np.uint8, len(piece), start)[:] = np.frombuffer(piece, np.uint8)
            start += len(piece)
    return stream.getvalue()
