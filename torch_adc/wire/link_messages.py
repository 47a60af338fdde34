"""Encodes a pairwise algorithm's message: a few arrays of integers, and perhaps exact parts."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import MessageError
from ..kernels.runtime import Array
from ..kernels.symbols import Sparse, as_sparse
from . import buffers, messages, spans
from .codecs import packing
from .entropy import Bytes, read_unsigned, unsigned
from .payload import read_symbol_sections, symbol_sections

MOST_PARTS = 16
_IS_LINK_MESSAGE = 128
_TABLE_MATTERS = 1 << 14  # With fewer symbols, a Huffman table may cost more than it saves.


class LinkMessage(NamedTuple):
    """Each of `parts` is a 1-D array, of int16 if that can hold it and otherwise of int64."""

    parts: Sequence[Array] = ()
    exact: Sequence[spans.Span] = ()


def symbol_limit(size: int) -> int:
    """Return how many integers a message about `size` values may carry."""
    return min(64 * size + 1024, messages.MAX_SIZE)


def encode(message: LinkMessage, size: int, sender: int, step: int) -> bytes:
    pieces: list[Bytes] = []
    if message.exact:
        pieces += spans.as_section(message.exact)
    for part in message.parts:
        pieces += unsigned(len(part)), _shortest(part[None]) if len(part) else b""
    flags = _IS_LINK_MESSAGE | messages.HAS_EXACT * bool(message.exact)
    return messages.seal(flags, pieces, size, sender, step)


def _shortest(row: Array) -> bytes:
    forms = [packing.pack_dense(row)]
    if row.size < _TABLE_MATTERS and forms[0][0][0] != packing.SPARSE and abs(row).max() == 1:
        forms.append(packing.pack_sparse(as_sparse(row), row.size))
    coded = (buffers.joined(symbol_sections(out.data, *cuts[0].tolist())) for out, cuts in forms)
    return min(coded, key=len)


def decode(message: bytes, size: int, sender: int, step: int) -> LinkMessage:
    """Check that this is the expected message, whole and well formed, and parse it."""
    return messages.read(message, size, sender, step, parse)


def parse(flags: int, rest: memoryview, size: int) -> LinkMessage:
    if flags & ~messages.HAS_EXACT != _IS_LINK_MESSAGE:
        raise MessageError("it is not from a pairwise algorithm")
    exact: list[spans.Span] = []
    if flags & messages.HAS_EXACT:
        exact, rest = spans.from_section(rest, size)
    parts: list[Array] = []
    room = symbol_limit(size)
    while len(rest):
        length, rest = read_unsigned(rest)
        room -= length
        if room < 0 or len(parts) == MOST_PARTS:
            raise MessageError("it declares more than the model can need")
        part, rest = _read_part(rest, length)
        parts.append(part)
    return LinkMessage(parts, exact)


def _read_part(rest: memoryview, length: int) -> tuple[Array, memoryview]:
    if not length:
        return np.empty(0, np.int16), rest
    symbols, rest = read_symbol_sections(rest, length)
    return symbols.dense(length)[0] if isinstance(symbols, Sparse) else symbols.unpack(), rest
