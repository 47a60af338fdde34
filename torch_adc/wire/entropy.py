"""Writes and reads a message's length-prefixed sections, entropy coded where that pays."""

import threading

import zstandard

from ..errors import MessageError
from . import buffers

Bytes = bytes | memoryview

WORTH_CODING = 48  # A shorter stream cannot pay for a Huffman table.
_MAGIC = zstandard.FRAME_HEADER  # This is the same in every zstd frame, so it is not sent.

# The streams are close to memoryless, and chance matches cost more than Huffman codes. A tiny hash
# table and long minimum matches leave zstd only the real runs, and make it several times faster.
_PARAMETERS = zstandard.ZstdCompressionParameters(
    strategy=zstandard.STRATEGY_FAST, window_log=17, hash_log=6, min_match=7
)


class _Contexts(threading.local):
    def __init__(self) -> None:
        self.compress = zstandard.ZstdCompressor(compression_params=_PARAMETERS).compress
        self.decompress = zstandard.ZstdDecompressor().decompress


_zstd = _Contexts()


def section(data: Bytes, *, code: bool) -> list[Bytes]:
    """Return the pieces of one section: a varint of 2·length + coded, then the bytes."""
    coded = False
    if code and len(data) >= WORTH_CODING:
        frame = memoryview(_zstd.compress(data))[len(_MAGIC) :]
        if len(frame) < len(data):
            data, coded = frame, True
    return [unsigned(2 * len(data) + coded), data]


def unsigned(number: int) -> bytes:
    """Encode a number as unsigned LEB128."""
    if number < 128:
        return number.to_bytes()
    prefix = bytearray()
    while number >= 128:
        prefix.append(number & 127 | 128)
        number >>= 7
    return bytes([*prefix, number])


def read_unsigned(data: memoryview) -> tuple[int, memoryview]:
    """Return the LEB128 number at the start of `data`, and what follows it."""
    number = 0
    for used, byte in enumerate(data[:9]):
        number |= (byte & 127) << 7 * used
        if byte < 128:
            return number, data[used + 1 :]
    raise MessageError("a section has no length")


def read_section(data: memoryview, limit: int) -> tuple[Bytes, memoryview]:
    """Return the first section, of at most `limit` bytes once decoded, and what follows it."""
    prefix, data = read_unsigned(data)
    length, coded = divmod(prefix, 2)
    body, rest = data[:length], data[length:]
    if len(body) != length:
        raise MessageError("a section is longer than the message")
    try:
        frame = buffers.joined([_MAGIC, body]) if coded else b""
        declared = zstandard.frame_content_size(frame) if coded else length
        if not 0 <= declared <= limit:
            raise MessageError(f"it declares {declared} bytes where the model can need {limit}")
        return (_zstd.decompress(frame, allow_extra_data=False) if coded else body), rest
    except zstandard.ZstdError as error:
        raise MessageError(f"a section cannot be decoded ({error})") from None
