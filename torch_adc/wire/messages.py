"""Encodes a broadcast algorithm's message, and the header and checksum that all messages have."""

import math
import struct
import zlib
from collections.abc import Callable
from typing import TypeVar

import numpy as np
import torch

from ..errors import MessageError
from ..kernels.symbols import Sparse
from . import buffers, spans
from .codecs import packing
from .entropy import WORTH_CODING, Bytes, read_section, section
from .payload import Packed, Payload, read_symbol_sections, read_symbols, symbol_sections

VERSION = 1
MAX_SIZE = 2**32 - 1

_HEADER = struct.Struct("<BBIII")  # It holds the version, flags, sender, sequence and vector size.
_GAIN = struct.Struct("<d")
_CHECKSUM = struct.Struct("<I")
_HAS_GAIN, _HAS_FLOAT32, _HAS_FLOAT64, _HAS_SYMBOLS, _IN_SECTIONS = 1, 2, 4, 8, 16
_FLOATS_IN_SPANS, HAS_EXACT = 32, 64
_WRAP = 2**32
_Content = TypeVar("_Content")


def float_limit(size: int) -> int:
    """Return how many side floats a message about `size` values may carry."""
    return 2 * size + 1024


def encode(payload: Payload, size: int, first_sender: int, sequence: int) -> list[bytes]:
    """Return one message for each row of the payload. A simulation may have thousands, all tiny."""
    symbols, floats = payload.symbols, payload.floats
    assert not isinstance(symbols, Packed)
    flags, gain = 0, b""
    if payload.gain != 1:
        flags, gain = _HAS_GAIN, _GAIN.pack(payload.gain)
    if floats is not None:
        flags |= _HAS_FLOAT64 if floats[0].itemsize == 8 else _HAS_FLOAT32
        flags |= _FLOATS_IN_SPANS * (payload.narrowed is not None)
    if symbols is None:
        assert floats is not None
        streams, cuts = memoryview(b""), [[0] * len(floats)] * 3
    else:
        flags |= _HAS_SYMBOLS
        if isinstance(symbols, Sparse):
            out, table = packing.pack_sparse(symbols, size)
        else:
            out, table = packing.pack_dense(symbols)
        # A list for each row would trigger the garbage collector, so there is one for each column.
        streams, cuts = out.data, table.T.tolist()

    messages, exact, narrowed = [], payload.exact, payload.narrowed
    for row, (start, middle, end) in enumerate(zip(*cuts, strict=True)):
        its_flags = flags
        pieces: list[Bytes] = [gain]
        if exact and exact[row]:
            its_flags |= HAS_EXACT
            pieces += spans.as_section(exact[row])
        if narrowed:
            pieces += spans.as_section(narrowed[row])
        elif floats is not None:  # Floats alone are the uncompressed baseline, and are not coded.
            raw = np.ascontiguousarray(floats[row]).view(np.uint8).data
            pieces += section(raw, code=symbols is not None)
        if end - start < WORTH_CODING:
            pieces.append(streams[start:end])
        else:
            its_flags |= _IN_SECTIONS
            pieces += symbol_sections(streams, start, middle, end)
        messages.append(seal(its_flags, pieces, size, first_sender + row, sequence))
    return messages


def seal(flags: int, pieces: list[Bytes], size: int, sender: int, sequence: int) -> bytes:
    pieces, checksum = [_HEADER.pack(VERSION, flags, sender, sequence % _WRAP, size), *pieces], 0
    if sum(map(len, pieces)) <= buffers.SHORT:  # A simulation seals thousands of these a step.
        body = b"".join(pieces)
        return body + _CHECKSUM.pack(zlib.crc32(body))
    for piece in pieces:
        checksum = zlib.crc32(piece, checksum)
    return buffers.joined([*pieces, _CHECKSUM.pack(checksum)])


def decode(message: bytes, size: int, sender: int, sequence: int) -> Payload:
    return read(message, size, sender, sequence, _parse)


def read(
    message: bytes,
    size: int,
    sender: int,
    sequence: int,
    parse: Callable[[int, memoryview, int], _Content],
) -> _Content:
    """Check that this is the expected message and whole, and `parse` its flags and its body."""
    try:
        return parse(*_open(message, size, sender, sequence % _WRAP), size)
    except MessageError as error:
        raise MessageError(
            f"message {sequence} from node {sender} was refused: {error}. It changed nothing; "
            "resume every rank from one checkpoint."
        ) from None


def _open(message: bytes, size: int, sender: int, sequence: int) -> tuple[int, memoryview]:
    if len(message) < _HEADER.size + _CHECKSUM.size:
        raise MessageError(f"it is truncated to {len(message)} bytes")
    body = memoryview(message)[: -_CHECKSUM.size]
    if _CHECKSUM.pack(zlib.crc32(body)) != message[-_CHECKSUM.size :]:
        raise MessageError("its checksum is wrong, so it was truncated or corrupted")
    version, flags, its_sender, its_sequence, its_size = _HEADER.unpack_from(body)
    if version != VERSION:
        raise MessageError(f"it has wire version {version}, and this release reads {VERSION}")
    if its_sender != sender:
        raise MessageError(f"it comes from node {its_sender}")
    if its_sequence != sequence:
        problem = "repeated" if its_sequence < sequence else "out of order"
        raise MessageError(f"it is {problem}, being number {its_sequence}")
    if its_size != size:
        raise MessageError(
            f"it declares {its_size} values where this model trains {size} (ranks must unfreeze "
            "parameters and add groups at the same step)"
        )
    return flags, body[_HEADER.size :]


def _parse(flags: int, rest: memoryview, size: int) -> Payload:
    gain, floats, symbols, exact = 1.0, None, None, None
    if flags & _HAS_GAIN:
        gain = _GAIN.unpack_from(rest)[0] if len(rest) >= _GAIN.size else math.nan
        rest = rest[_GAIN.size :]
        if not 0 < gain < math.inf:
            raise MessageError(f"its gain is {gain}")
    if flags & HAS_EXACT:
        parts, rest = spans.from_section(rest, size)
        exact = [parts]
    if flags & _FLOATS_IN_SPANS:
        parts, rest = spans.from_section(rest, size)
        if sum(len(part.values) for part in parts) != size:
            raise MessageError("its spans leave out some floats")
        wide = torch.float64 if flags & _HAS_FLOAT64 else torch.float32
        floats = torch.cat([part.values.to(wide) for part in parts]).numpy()[None]
        if not np.isfinite(floats).all():
            raise MessageError("its spans are beyond the range of its floats")
    elif flags & (_HAS_FLOAT32 | _HAS_FLOAT64):
        dtype = np.dtype("<f8" if flags & _HAS_FLOAT64 else "<f4")
        data, rest = read_section(rest, float_limit(size) * dtype.itemsize)
        if len(data) % dtype.itemsize:
            raise MessageError("its floats end in the middle of one")
        floats = np.frombuffer(data, dtype).copy()[None]
        if not np.isfinite(floats).all():
            raise MessageError("it holds NaN or infinity")
    if flags & _HAS_SYMBOLS and flags & _IN_SECTIONS:
        symbols, rest = read_symbol_sections(rest, size)
    elif flags & _HAS_SYMBOLS:
        symbols, rest = read_symbols([rest], size), rest[:0]
    if len(rest) or (symbols is None and floats is None):
        raise MessageError("its length does not match its flags")
    return Payload(symbols, floats, gain, exact=exact)
