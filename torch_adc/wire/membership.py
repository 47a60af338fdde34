"""What the members of a swarm tell each other in order to stay linked."""

import json
import re
import typing
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from ..errors import MessageError

VERSION = 4  # of all that travels in a swarm. `Hello` and `Refuse` must never change.
MOST_ADDRESSES = 3
_LARGEST = 2**62
_PRINTABLE = re.compile(r"[ -~]*")


class Card(NamedTuple):
    """What a member says of itself. A higher `version` replaces a lower."""

    id: str
    version: int
    addresses: tuple[str, ...]
    links: tuple[str, ...]


@dataclass(frozen=True)
class Hello:
    """The first message of whoever dialled. `terms` is a digest, and `address` what was dialled."""

    id: str
    terms: str
    address: str
    entering: bool


@dataclass(frozen=True)
class Refuse:
    """The answer if the terms differ, with those of the swarm as JSON."""

    terms: str


@dataclass(frozen=True)
class Welcome:
    """The answer otherwise.

    Attributes:
        host: where the call came from.
        inside: whether the sender is in a swarm yet.
        may_found: if not, whether it would found one.
        cards: all that it knows of, for a caller that is entering.
    """

    id: str
    host: str
    inside: bool
    may_found: bool
    cards: tuple[Card, ...]


@dataclass(frozen=True)
class Ask:
    """For a link. An `urgent` one is the caller's only way to the other's part of the swarm."""

    urgent: bool


@dataclass(frozen=True)
class Grant:
    """The connection is now a link."""


@dataclass(frozen=True)
class Cards:
    cards: tuple[Card, ...]


@dataclass(frozen=True)
class Want:
    """The cards of these members."""

    ids: tuple[str, ...]


@dataclass(frozen=True)
class Ping:
    """A sign of life. `stepped_to` is the sender's clock as of its own last step."""

    microseconds: int
    clock: int
    stepped_to: int
    run: int


@dataclass(frozen=True)
class Pong:
    microseconds: int


@dataclass(frozen=True)
class Bye:
    """The connection is over. `leaving` says that the sender leaves the swarm."""

    leaving: bool = False


@dataclass(frozen=True)
class Data:
    """For the runtime."""

    payload: bytes | memoryview


Message = Hello | Refuse | Welcome | Ask | Grant | Cards | Want | Ping | Pong | Bye | Data

_KINDS = typing.get_args(Message)
_Reader = Callable[[Any], Any]


def encode(message: Message) -> tuple[int, bytes | memoryview]:
    """Its kind, which is below 128, and its body."""
    kind = _KINDS.index(type(message))
    if isinstance(message, Data):
        return kind, message.payload
    return kind, json.dumps(list(vars(message).values()), separators=(",", ":")).encode()


def decode(kind: int, body: bytes | memoryview) -> Message:
    if not 0 <= kind < len(_KINDS):
        raise MessageError(f"there is no message of kind {kind}")
    if _KINDS[kind] is Data:
        return Data(body)
    try:
        message: Message = _READERS[kind](json.loads(bytes(body)))
    except (ValueError, RecursionError) as error:
        raise MessageError(f"a {_KINDS[kind].__name__} message is malformed: {error}") from None
    return message


def _reader(kind: Any) -> _Reader:
    """What builds a value of this type from JSON, or raises ValueError."""
    if kind in (bool, int, str):
        return lambda value: _plain(kind, value)
    if typing.get_origin(kind) is tuple:
        item = _reader(typing.get_args(kind)[0])
        return lambda value: tuple(map(item, _plain(list, value)))
    fields = list(map(_reader, typing.get_type_hints(kind).values()))
    return lambda value: kind(
        *(read(each) for read, each in zip(fields, _plain(list, value), strict=True))
    )


def _plain(kind: type, value: Any) -> Any:
    if type(value) is not kind:
        raise ValueError(f"a {type(value).__name__} stands in place of a {kind.__name__}")
    if isinstance(value, int) and not 0 <= value < _LARGEST:
        raise ValueError("a number is out of range")
    if isinstance(value, str) and not _PRINTABLE.fullmatch(value):
        raise ValueError("a string is not printable ASCII")
    return value


_READERS = [_reader(kind) for kind in _KINDS if kind is not Data]
