"""Defines the messages with which the members of a swarm find each other and stay linked."""

from typing import Annotated, NamedTuple, get_args

import msgspec

from ..errors import MessageError
from . import schema
from .schema import Count, Struct, Text

# This versions everything that travels in a swarm. Two releases find out that they differ through
# `Hello` and `Refuse`, so the kinds and the encoding of those two messages must never change.
VERSION = 6
MAX_ADDRESSES = 3


class Role(NamedTuple):
    """A member that holds a shared model publishes this, so that all choose the same owners.

    Attributes:
        run: the ID of its run.
        has_model: whether it has all of that run's weights.
        reached: whether others are known to get through to it.
        halvings: how many times it has given up half of its tiles.
        unreachable: the listeners that it has failed to reach.
        accused: the members whose updates it finds at fault as an owner, each with the fault.
        always_count: whether its updates are to count whatever the owners find.
    """

    run: Count = 0
    has_model: bool = False
    reached: bool = False
    halvings: Annotated[int, msgspec.Meta(ge=0, le=16)] = 0
    unreachable: tuple[Text, ...] = ()
    accused: tuple[tuple[Text, Text], ...] = ()
    always_count: bool = False


class MemberRecord(NamedTuple):
    """A member publishes its addresses and neighbours. A higher `version` replaces a lower one."""

    id: Text
    version: Count
    addresses: tuple[Text, ...]
    links: tuple[Text, ...]
    role: Role | None = None


class Hello(Struct):
    """The member that dialled sends this first.

    Attributes:
        config_digest: a digest of the configuration that all members must share.
        address: the address that was dialled.
        joining: whether the sender has yet to join a swarm.
    """

    id: Text
    config_digest: Text
    address: Text
    joining: bool


class Refuse(Struct):
    """This answers a `Hello` whose configuration differs, with the swarm's own as JSON."""

    config: Text


class Welcome(Struct):
    """This answers a `Hello` whose configuration matches.

    Attributes:
        host: the host from which the connection came.
        joined: whether the sender is in a swarm yet.
        may_found: whether the sender would found a swarm, if it is not in one.
        records: all members that the sender knows of, if the receiver is joining.
    """

    id: Text
    host: Text
    joined: bool
    may_found: bool
    records: tuple[MemberRecord, ...]


class LinkRequest(Struct):
    """This asks for a link. It is `urgent` if the sender has no other path to the receiver.

    A `direct` link only carries data, and is not part of the graph.
    """

    urgent: bool
    direct: bool = False


class LinkGrant(Struct):
    """This accepts a `LinkRequest`, and makes the connection a link."""


class Records(Struct):
    """This passes on member records. With none, it is a heartbeat that needs no answer."""

    records: tuple[MemberRecord, ...]


class RecordRequest(Struct):
    """This asks for the records of some members."""

    ids: tuple[Text, ...]


class Ping(Struct):
    """This is a link's regular heartbeat, and carries the sender's `transport.mesh.Clock`."""

    microseconds: Count
    clock: Count
    stepped_to: Count
    run: Count


class Pong(Struct):
    """This returns a `Ping`'s timestamp, so that its sender can measure the round trip."""

    microseconds: Count


class Bye(Struct):
    """This ends the connection. `leaving` says that the sender also leaves the swarm."""

    leaving: bool = False


class Data(Struct):
    """This carries a message about the model, which membership does not look into."""

    payload: bytes | memoryview


Message = (
    Hello
    | Refuse
    | Welcome
    | LinkRequest
    | LinkGrant
    | Records
    | RecordRequest
    | Ping
    | Pong
    | Bye
    | Data
)
_KINDS: tuple[type[Message], ...] = get_args(Message)


def encode(message: Message) -> tuple[int, bytes | memoryview]:
    """Return the number of the message's kind, and its body."""
    body = message.payload if isinstance(message, Data) else schema.encode(message)
    return _KINDS.index(type(message)), body


def decode(kind: int, body: bytes | memoryview) -> Message:
    if not 0 <= kind < len(_KINDS):
        raise MessageError(f"there is no message of kind {kind}")
    return Data(body) if _KINDS[kind] is Data else schema.decode(body, _KINDS[kind])
