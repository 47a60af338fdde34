"""Encodes, decodes and validates the fields of a swarm's messages, with msgspec.

A message class declares each field with one of the types here, and decoding enforces that type.
"""

import contextlib
from collections.abc import Iterator
from typing import Annotated, Any, TypeVar, dataclass_transform

import msgspec

from ..errors import MessageError

Count = Annotated[int, msgspec.Meta(ge=0, lt=2**62)]
Amount = Annotated[float, msgspec.Meta(ge=0, lt=2**62)]  # The bounds also exclude NaN.
Text = Annotated[str, msgspec.Meta(pattern=r"\A[ -~]*\Z")]  # Printable ASCII is safe to log.
Digest = Annotated[bytes, msgspec.Meta(max_length=32)]

_Value = TypeVar("_Value")


@dataclass_transform(frozen_default=True)  # Type checkers do not see that `frozen` is inherited.
class Struct(msgspec.Struct, frozen=True, array_like=True, forbid_unknown_fields=True):
    """A subclass is encoded as a JSON array of its fields, so their order is part of the format."""


def encode(message: Struct) -> bytes:
    return msgspec.json.encode(message)


def decode(data: bytes | memoryview, kind: type[_Value]) -> _Value:
    """Parse JSON as a `kind`, or raise MessageError."""
    with rejecting(kind.__name__):
        return msgspec.json.decode(data, type=kind)


def convert(fields: Any, kind: type[_Value]) -> _Value:
    """Build a `kind` from fields that did not travel as JSON, or raise MessageError."""
    with rejecting(kind.__name__):
        return msgspec.convert(fields, kind)


@contextlib.contextmanager
def rejecting(kind: str) -> Iterator[None]:
    """Turn the errors of decoding into MessageError."""
    try:
        yield
    except (msgspec.DecodeError, ValueError, RecursionError) as error:
        raise MessageError(f"a {kind} message is malformed: {error}") from None
