"""Defines what messages carry: integer symbols, side floats, and the gain applied to them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import MessageError
from ..kernels import codes
from ..kernels.runtime import Array
from ..kernels.symbols import Sparse, narrowed, to_number
from . import buffers
from .codecs import gaps, packing
from .codecs.varints import read_varints
from .entropy import Bytes, read_section, section
from .spans import Span


class Packed(NamedTuple):
    """This holds one row's checked codes, which stay packed until the moment they are applied."""

    length: int
    width: int
    codes: Array
    escapes: Array
    escaped: Array

    def unpack(self) -> Array:
        values = np.empty(self.length, self.escaped.dtype)
        codes.read_codes(self.codes, self.width, values)
        values[self.escapes] = self.escaped
        return values


class Payload(NamedTuple):
    """This holds the messages of consecutive nodes, one in each row.

    Attributes:
        narrowed: the floats again, in the dtypes in which they are to travel.
        exact: parts of the difference that bypass the compressor, and have no gain.
    """

    symbols: Array | Sparse | Packed | None
    floats: Sequence[Array] | Array | None = None
    gain: float = 1.0
    narrowed: Sequence[list[Span]] | None = None
    exact: Sequence[list[Span]] | None = None

    def unpacked(self) -> Array | Sparse:
        if self.symbols is None:
            raise MessageError("a message has no symbols: all ranks must use one compressor")
        return self.symbols.unpack()[None] if isinstance(self.symbols, Packed) else self.symbols

    def dense(self, size: int) -> Array | None:
        symbols = None if self.symbols is None else self.unpacked()
        return symbols.dense(size) if isinstance(symbols, Sparse) else symbols

    def peak(self) -> float:
        """Return the largest magnitude that a symbol stands for."""
        symbols = self.unpacked()
        values = symbols.values if isinstance(symbols, Sparse) else symbols
        return to_number(max(int(values.max(initial=0)), -int(values.min(initial=0))))


def symbol_sections(streams: memoryview, start: int, middle: int, end: int) -> list[Bytes]:
    """Return a packed row's two streams as sections, each with a Huffman code of its own."""
    return section(streams[start:middle], code=True) + section(streams[middle:end], code=True)


def read_symbol_sections(rest: memoryview, size: int) -> tuple[Packed | Sparse, memoryview]:
    """Parse the two sections of one row of symbols, and also return what follows them."""
    streams = []
    for bytes_per_symbol in gaps.MOST_BYTES, gaps.MOST_MAGNITUDE_BYTES:
        stream, rest = read_section(rest, 16 + bytes_per_symbol * size)
        streams.append(stream)
    return read_symbols(streams, size), rest


def read_symbols(streams: list[Bytes], size: int) -> Packed | Sparse:
    """Check and parse one row of `size` symbols as `codecs.packing` wrote it."""
    padded = np.frombuffer(buffers.joined([*streams, bytes(gaps.PADDING)]), np.uint8)
    data, width = padded[: -gaps.PADDING], int(padded[0])
    if width in (packing.SPARSE, packing.TWO_LEVELS):
        starts, columns, values = packing.read_sparse(padded, size)
        _require(len(starts), "count, position or magnitude")
        return Sparse(starts, columns, narrowed(values))
    _require(width in (2, 4, 8), "code width")
    length = (size * width + 7) // 8
    _require(1 + length <= len(data), "length")
    words = codes.as_words(data[1 : 1 + length])
    escapes = codes.find_escapes(words, width)
    _require(len(escapes) == 0 or escapes[-1] < size, "padding")
    escaped = np.empty(len(escapes), np.int64)
    _require(read_varints(data, 1 + length, escaped) == len(data), "length")
    return Packed(size, width, words.view(np.uint8), escapes, narrowed(escaped))


def _require(condition: object, what: str) -> None:
    if not condition:
        raise MessageError(f"its symbols have an impossible {what}")
