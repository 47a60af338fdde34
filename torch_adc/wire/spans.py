"""Encodes ranges of a vector as raw floats, each range in a dtype of its own."""

import struct
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import torch

from ..errors import MessageError
from . import buffers
from .entropy import Bytes, read_section, section

_DTYPES = torch.float16, torch.bfloat16, torch.float32, torch.float64
_HEADER = struct.Struct("<BII")  # It holds the dtype, the first column and the number of values.

MOST_BYTES = _HEADER.size + 8  # One value never takes more than this.


class Stretch(NamedTuple):
    """This is a range of columns whose parameters have one dtype."""

    start: int
    stop: int
    dtype: torch.dtype


class Span(NamedTuple):
    start: int
    values: torch.Tensor  # The values are on the CPU.


def cut(vector: torch.Tensor, stretches: Iterable[Stretch]) -> list[Span]:
    """Copy those ranges of `vector`, each rounded to its dtype unless that would overflow."""
    spans = []
    for start, stop, dtype in stretches:
        wide = vector[start:stop]
        narrow = wide.to(dtype if dtype in _DTYPES else wide.dtype, copy=True)
        spans.append(Span(start, (narrow if narrow.isfinite().all() else wide.clone()).cpu()))
    return spans


def paste(spans: Iterable[Span], vector: torch.Tensor) -> None:
    for start, values in spans:
        vector[start : start + len(values)] = values


def add(spans: Iterable[Span], vector: torch.Tensor) -> None:
    for start, values in spans:
        vector[start : start + len(values)] += values.to(vector)


def encode(spans: Iterable[Span]) -> bytes:
    pieces: list[Bytes] = []
    for start, values in spans:
        pieces.append(_HEADER.pack(_DTYPES.index(values.dtype), start, len(values)))
        pieces.append(values.view(torch.uint8).numpy().data)
    return buffers.joined(pieces)


def decode(data: Bytes, size: int) -> list[Span]:
    """Parse spans, which must be finite, in order and within a vector of `size` values."""
    spans, rest, end = [], memoryview(data), 0
    while len(rest):
        if len(rest) < _HEADER.size:
            raise MessageError("a span has no header")
        kind, start, count = _HEADER.unpack_from(rest)
        if kind >= len(_DTYPES) or not end <= start < start + count <= size:
            raise MessageError("a span has an impossible dtype or place")
        stop = _HEADER.size + count * _DTYPES[kind].itemsize
        if len(rest) < stop:
            raise MessageError("a span is longer than its section")
        raw = np.frombuffer(rest[_HEADER.size : stop], np.uint8).copy()
        values = torch.from_numpy(raw).view(_DTYPES[kind])
        if not values.isfinite().all():
            raise MessageError("it holds NaN or infinity")
        spans.append(Span(start, values))
        rest, end = rest[stop:], start + count
    return spans


def as_section(spans: Iterable[Span]) -> list[Bytes]:
    return section(encode(spans), code=False)


def from_section(rest: memoryview, size: int) -> tuple[list[Span], memoryview]:
    """Parse a section of spans, and also return what follows it."""
    data, rest = read_section(rest, MOST_BYTES * size)
    return decode(data, size), rest
