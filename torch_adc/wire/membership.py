"""Defines the messages with which the members of a swarm find each other and stay linked."""

import json
from typing import Annotated, NamedTuple, get_args

import msgspec

from ..errors import MessageError
from ..reporting import printable
from . import schema
from .schema import Amount, Count, Struct, Text

# This versions everything that travels in a swarm. Two releases find out that they differ through
# `Hello` and `Refuse`, so the kinds and the encoding of those two messages must never change.
VERSION, VERSION_KEY = 7, "swarm version"
MAX_ADDRESSES = 3
MAX_CONTROL_BYTES = 1 << 24  # This holds the records of 100,000 members.
VISITOR = ""  # A process that only asks questions greets with this in place of a digest.
NO_CONFIG = json.dumps({VERSION_KEY: VERSION})  # A server has this until it hears of a model.

Label = Annotated[str, msgspec.Meta(max_length=1024)]  # It may hold any character.


def other_version(address: str, version: object) -> str:
    return (
        f"{address} runs another release of torch_adc: the swarm version is "
        f"{printable(str(version))} there but {VERSION} here. Install the same release everywhere"
    )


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
        serves: whether it is a server, which never trains.
        round_ms: under `ratio="auto"`, the least time between rounds that it can bear, or 0.
    """

    run: Count = 0
    has_model: bool = False
    reached: bool = False
    halvings: Annotated[int, msgspec.Meta(ge=0, le=16)] = 0
    unreachable: tuple[Text, ...] = ()
    accused: tuple[tuple[Text, Text], ...] = ()
    always_count: bool = False
    serves: bool = False
    round_ms: Count = 0


class MemberRecord(NamedTuple):
    """A member publishes its addresses and neighbours. A higher `version` replaces a lower one."""

    id: Text
    version: Count
    addresses: tuple[Text, ...]
    links: tuple[Text, ...]
    role: Role | None = None
    label: Label = ""

    @property
    def name(self) -> str:
        return printable(self.label) or self.id

    @property
    def described(self) -> str:
        return f"{'server' if self.role and self.role.serves else 'member'} {self.name} ({self.id})"


class Report(NamedTuple):
    """A member says with this how its training goes. A higher `number` replaces a lower one.

    Attributes:
        steps, work: the steps that it has taken, and those of them that have counted.
        loss: the mean of its latest losses, if it reports any.
        delay: the median round trip on its links, in seconds.
        bandwidth: the bytes a second that it can send, or 0 if that has not been measured.
        problems: keywords, which `monitor.swarm_status` explains.
    """

    id: Text
    number: Count
    steps: Count = 0
    work: Count = 0
    steps_per_second: Amount = 0.0
    loss: float | None = None
    bytes_sent: Count = 0
    delay: Amount = 0.0
    bandwidth: Count = 0
    problems: tuple[Text, ...] = ()


class Standing(NamedTuple):
    """This is what one member knows of another. `last_heard` is in seconds."""

    id: Text
    label: Label
    address: Text | None
    serves: bool
    last_heard: Amount
    report: Report | None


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
    """This answers a `Hello` whose configuration differs, with the swarm's own as JSON.

    A member that gets `NO_CONFIG` replies with its own, and dials again.
    """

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


class Reports(Struct):
    """This passes on the members' reports."""

    reports: tuple[Report, ...]


class StatusRequest(Struct):
    """A visitor asks for a `Status` with this."""


class Status(Struct):
    """This describes the swarm as one member knows it, beginning with that member."""

    swarm_step: Count
    members: tuple[Standing, ...]


class Probe(Struct):
    """This asks the receiver to time the `Padding` that follows."""


class Padding(Struct):
    """This only takes time to arrive."""

    payload: bytes | memoryview


class ProbeResult(Struct):
    """This gives the time from the arrival of a `Probe` to that of the end of its `Padding`."""

    seconds: Amount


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
    | Reports
    | StatusRequest
    | Status
    | Probe
    | Padding
    | ProbeResult
)
_KINDS: tuple[type[Message], ...] = get_args(Message)


def encode(message: Message) -> tuple[int, bytes | memoryview]:
    """Return the number of the message's kind, and its body."""
    body = message.payload if isinstance(message, Data | Padding) else schema.encode(message)
    return _KINDS.index(type(message)), body


def decode(kind: int, body: bytes | memoryview) -> Message:
    if not 0 <= kind < len(_KINDS):
        raise MessageError(f"there is no message of kind {kind}")
    found = _KINDS[kind]
    return found(body) if issubclass(found, Data | Padding) else schema.decode(body, found)
