"""What messages carry: integer symbols, side floats, and the gain they were amplified by."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..errors import MessageError
from ..kernels import packing
from ..kernels.runtime import Array
from ..kernels.symbols import Sparse, to_number
from .entropy import Bytes


class Packed(NamedTuple):
    """One row's checked codes. They stay this small until the moment they are applied."""

    length: int
    width: int
    codes: Array
    escapes: Array
    escaped: Array

    def unpack(self) -> Array:
        narrow = self.escaped.min(initial=0) > -(2**15) and self.escaped.max(initial=0) < 2**15
        values = np.empty(self.length, np.int16 if narrow else np.int64)
        packing.read_codes(self.codes, self.width, values)
        values[self.escapes] = self.escaped
        return values


class Payload(NamedTuple):
    """The messages of consecutive nodes, one row each."""

    symbols: Array | Sparse | Packed | None
    floats: Sequence[Array] | Array | None = None
    gain: float = 1.0

    def unpacked(self) -> Array | Sparse:
        if self.symbols is None:
            raise MessageError("a message has no symbols: all ranks must use one compressor")
        return self.symbols.unpack()[None] if isinstance(self.symbols, Packed) else self.symbols

    def dense(self, size: int) -> Array | None:
        symbols = None if self.symbols is None else self.unpacked()
        return symbols.dense(size) if isinstance(symbols, Sparse) else symbols

    def peak(self) -> float:
        """The largest magnitude that a symbol stands for."""
        symbols = self.unpacked()
        values = symbols.values if isinstance(symbols, Sparse) else symbols
        return to_number(max(int(values.max(initial=0)), -int(values.min(initial=0))))


def read_symbols(body: Bytes, size: int) -> Packed | Sparse:
    """Check and parse one row of `size` symbols as `kernels.packing` wrote it."""
    data = np.frombuffer(bytes(body), np.uint8)
    width = int(data[0]) & ~packing.SPARSE if len(data) else 0
    _require(width in (2, 4, 8), "code width")
    sparse, count, start = data[0] & packing.SPARSE, size, 1
    if sparse:
        declared = np.zeros(1, np.int64)
        start = packing.read_varints(data, 1, declared)
        count = int(declared[0])
        _require(start > 0 and 0 <= count <= size, "count")
        start += count
    at = start + (count * width + 7) // 8
    _require(at <= len(data), "length")

    words = np.zeros((at - start + 7) // 8, np.uint64)
    words.view(np.uint8)[: at - start] = data[start:at]
    escapes = packing.find_escapes(words, width)
    _require(len(escapes) == 0 or escapes[-1] < count, "padding")
    if sparse:
        columns = np.empty(count, np.int64)
        at = packing.read_columns(data[start - count : start], data, at, size, columns)
        _require(at >= 0, "position")
    escaped = np.empty(len(escapes), np.int64)
    _require(packing.read_varints(data, at, escaped) == len(data), "length")

    packed = Packed(count, width, words.view(np.uint8), escapes, escaped)
    return Sparse(np.array([0, count]), columns, packed.unpack()) if sparse else packed


def _require(condition: object, what: str) -> None:
    if not condition:
        raise MessageError(f"its symbols have an impossible {what}")
