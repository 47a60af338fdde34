"""Encodes the two messages of a shared model: a node's update, and an owner's move.

Both have the same *payload*, which has each tile's *coupling* in one byte and then the tile as
`kernels.signs` packs it. Tiles that are sent uncompressed follow as spans, and a checksum comes
last. There is no header, because each round sends two messages on every link. The receiver knows
what to expect, and the checksum covers that too.
"""

import struct
import zlib
from collections.abc import Mapping, Sequence
from typing import NamedTuple, Protocol

import numpy as np
import torch
from torch import Tensor

from ..errors import MessageError
from ..kernels import signs
from ..kernels.runtime import Array
from . import buffers, spans
from .entropy import Bytes

UPDATE, MOVE = 1, 2
FULL_COUPLING = 255
# An update with a larger unit has diverged. From smaller ones, an owner cannot overflow.
_MOST_UNIT = {UPDATE: 1e12, MOVE: 1e18}
_ENVELOPE, _CHECKSUM_BYTES = struct.Struct("<BIIQ"), 4


class Envelope(NamedTuple):
    """Identifies a message. `size` is the model's, and `step` the one in which the round began."""

    kind: int
    size: int
    sender: int
    step: int


class Tiles(Protocol):
    """Describes the tiles in one message.

    Attributes:
        nbytes: the length of the payload.
        starts: where each tile begins in it.
        sizes: the number of values in each tile, by the start that a span of it has.
    """

    nbytes: int
    starts: Array

    @property
    def sizes(self) -> Mapping[int, int]: ...


class SharedMessage(NamedTuple):
    """`payload` is a vector of bytes on any device, and each span in `exact` is one whole tile."""

    payload: Tensor
    exact: Sequence[spans.Span] = ()


def tile_size(rows: int, columns: int) -> int:
    return 1 + signs.packed_size(rows, columns)


def length(payload: int) -> int:
    """Return the length of a message that has a payload of so many bytes and no spans."""
    return payload + _CHECKSUM_BYTES


def unusable(kind: int, payloads: Array, starts: Array) -> Array:
    """Return which of the tiles that begin at `starts` have NaN or a value about to overflow."""
    units = signs.units(payloads, starts + 1)
    return ~((units >= 0) & (units <= _MOST_UNIT[kind]))


def encode(payload: Array, exact: Sequence[spans.Span], envelope: Envelope) -> bytes:
    pieces = [payload.data, *(spans.as_section(exact) if exact else ())]
    return buffers.joined([*pieces, _checksum(envelope, pieces)])


def _checksum(envelope: Envelope, pieces: Sequence[Bytes]) -> bytes:
    checksum = zlib.crc32(_ENVELOPE.pack(*envelope))
    for piece in pieces:
        checksum = zlib.crc32(piece, checksum)
    return checksum.to_bytes(_CHECKSUM_BYTES, "little")


def decode(message: bytes, envelope: Envelope, tiles: Tiles) -> SharedMessage:
    """Check that this is the expected message, whole and well formed, and parse it."""
    try:
        return _parse(memoryview(message), envelope, tiles)
    except MessageError as error:
        raise MessageError(
            f"the {'update' if envelope.kind == UPDATE else 'move'} of step {envelope.step} from "
            f"node {envelope.sender} was refused: {error}. It changed nothing; resume every rank "
            "from one checkpoint."
        ) from None


def _parse(message: memoryview, envelope: Envelope, tiles: Tiles) -> SharedMessage:
    body = message[:-_CHECKSUM_BYTES]
    if _checksum(envelope, [body]) != message[-_CHECKSUM_BYTES:]:
        raise MessageError(
            "its checksum is wrong, so it is damaged, or is about another step or model (ranks "
            "must unfreeze parameters and add groups at the same step)"
        )
    payload, rest = np.frombuffer(body[: tiles.nbytes], np.uint8).copy(), body[tiles.nbytes :]
    exact, rest = spans.from_section(rest, envelope.size) if len(rest) else ([], rest)
    misplaced = any(tiles.sizes.get(first) != len(values) for first, values in exact)
    if len(payload) < tiles.nbytes or len(rest) or misplaced:
        raise MessageError("it does not fit its tiles")
    if unusable(envelope.kind, payload, tiles.starts).any():
        raise MessageError("it holds NaN, infinity or a value about to overflow")
    return SharedMessage(torch.from_numpy(payload), exact)
