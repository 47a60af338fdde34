"""Serializes plain containers and tensors without pickle, for traffic outside `step()`."""

import hashlib
import json
import math
import struct
import zlib
from typing import Any

import numpy as np
import torch

from ..errors import MessageError
from . import buffers
from .messages import VERSION

_HEADER = struct.Struct("<BIQ")  # It holds the version, a checksum and the JSON outline's length.
_SEQUENCES = {"list": list, "tuple": tuple}


def _outline(value: Any, blobs: list[memoryview]) -> Any:
    """Return `value` in a form that JSON can hold, and append its tensors' bytes to `blobs`."""
    if value is None or type(value) in (bool, int, float, str):
        return value
    if isinstance(value, torch.Tensor):
        plain = value.detach().to_dense().cpu().resolve_conj()
        flat = plain.contiguous().as_strided((plain.numel(),), (1,))
        blobs.append(flat.view(torch.uint8).numpy().data)
        return ["tensor", str(value.dtype).removeprefix("torch."), list(value.shape)]
    if isinstance(value, bytes):
        blobs.append(memoryview(value))
        return ["bytes", len(value)]
    if isinstance(value, dict):
        return ["dict", [[_outline(k, blobs), _outline(v, blobs)] for k, v in value.items()]]
    if type(value) in (list, tuple):
        return [type(value).__name__, [_outline(item, blobs) for item in value]]
    raise TypeError(
        f"cannot store {value!r} of type {type(value).__module__}.{type(value).__qualname__}: use "
        "tensors, Python numbers, strings and None, in dicts, lists and tuples"
    )


def _pieces(value: Any) -> list[memoryview]:
    blobs: list[memoryview] = []
    return [memoryview(json.dumps(_outline(value, blobs), separators=(",", ":")).encode()), *blobs]


def digest(value: Any) -> str:
    """Return a fingerprint of the structure and of every bit."""
    running = hashlib.sha256()
    for piece in _pieces(value):
        running.update(piece)
    return running.hexdigest()[:32]


def dumps(value: Any) -> bytes:
    pieces, checksum = _pieces(value), 0
    for piece in pieces:
        checksum = zlib.crc32(piece, checksum)
    return buffers.joined([_HEADER.pack(VERSION, checksum, len(pieces[0])), *pieces])


def _empty(shape: list[int], dtype: torch.dtype) -> torch.Tensor:
    """Raise MemoryError if memory is short. torch raises the same error as for a bad shape."""
    try:
        return torch.empty(shape, dtype=dtype, device="cpu")
    except RuntimeError as error:
        if "memory" in str(error):
            raise MemoryError(str(error)) from None
        raise


class _Blobs:
    """This holds the unread bytes. A recursive closure would keep them until the next GC run."""

    def __init__(self, data: memoryview) -> None:
        self._rest = data

    def _take(self, count: int) -> memoryview:
        if not 0 <= count <= len(self._rest):
            raise ValueError(f"it declares {count} bytes and holds {len(self._rest)}")
        taken, self._rest = self._rest[:count], self._rest[count:]
        return taken

    def fill(self, outline: Any) -> Any:
        match outline:
            case ["tensor", name, shape]:
                dtype = vars(torch)[name]
                raw = self._take(math.prod(map(int, shape)) * dtype.itemsize)
                tensor = _empty(shape, dtype)
                tensor.view(-1).view(torch.uint8).numpy()[:] = np.frombuffer(raw, np.uint8)
                return tensor
            case ["bytes", count]:
                return buffers.joined([self._take(count)])
            case ["dict", items]:
                return {self.fill(key): self.fill(item) for key, item in items}
            case [kind, items]:
                return _SEQUENCES[kind](map(self.fill, items))
        return outline


def loads(data: bytes | memoryview) -> Any:
    if len(data) < _HEADER.size:
        raise MessageError(f"a record is truncated to {len(data)} bytes")
    version, checksum, length = _HEADER.unpack_from(data)
    body = memoryview(data)[_HEADER.size :]
    if version != VERSION:
        raise MessageError(f"a record has wire version {version}, and this release reads {VERSION}")
    if zlib.crc32(body) != checksum:
        raise MessageError("a record's checksum is wrong, so it was truncated or corrupted")
    try:
        return _Blobs(body[length:]).fill(json.loads(bytes(body[:length])))
    except (ValueError, TypeError, KeyError, AttributeError, RuntimeError, OverflowError) as error:
        raise MessageError(f"a record is malformed: {error}") from None
