"""Defines the messages about the shared model that members of a swarm exchange.

Each is a MessagePack array and a checksum. That is compact, as each round sends two on every link
to an owner, and headers count against the budget. `shared_messages` describes the payloads.
"""

import zlib
from typing import Annotated, NamedTuple, dataclass_transform

import msgspec

from ..errors import MessageError
from . import buffers
from .peer_messages import ModelVersion
from .schema import Count, Digest, rejecting

Positive = Annotated[int, msgspec.Meta(gt=0, lt=2**32)]
Small = Annotated[int, msgspec.Meta(ge=0, lt=2**16)]

ABSENT, COUNTED, LEFT_OUT = range(3)  # A move says this about the update of its receiver.
MOST_EARLY = 127
_ARRAYS = range(0x90, 0xA0)  # A short array begins with such a byte, and no `peer_messages` does.
_ABOUT_SHARE, _CHECKSUM_BYTES = range(3, 13), 4  # The first are tags, which are the second byte.


class Head(NamedTuple):
    """This identifies the state of a copy of a share.

    Attributes:
        version: the number of changes that led to it.
        digest: a hash of the values that it began with, and of each move since.
        work: the steps of all members that have gone into it.
        leader: the start of the lowest ID among the members that train it, or 0 if none is known.
        since: the work at which `leader` last changed.
    """

    version: Count
    digest: Count
    work: Count
    leader: Small = 0
    since: Count = 0


@dataclass_transform(frozen_default=True)
class _Message(msgspec.Struct, frozen=True, array_like=True, forbid_unknown_fields=True):
    pass


class Run(_Message, tag=0):
    """This tells a neighbour the sender's run, clock and epoch, and its frozen weights' digest."""

    version: ModelVersion
    frozen: Digest
    epoch_steps: Count


class TensorRequest(_Message, tag=1):
    """This asks for those buffers and frozen parameters that differ from these fingerprints."""

    fingerprints: dict[str, str]


class Tensors(_Message, tag=2):
    """This answers a `TensorRequest`, with a table as `records` encodes it.

    Attributes:
        lacking: whether a server could not check some of the tensors, as it does not keep them.
    """

    table: bytes
    lacking: bool = False


class AboutShare(_Message):
    share: Small


class Update(AboutShare, tag=3):
    """This carries a member's update. The payload ends with a byte of slowdown for each tile.

    Attributes:
        version: that of the sender's copy. The update also acknowledges it.
        steps: the sender's steps since its last update.
    """

    version: Count
    clock: Count
    steps: Positive
    payload: bytes


class Move(AboutShare, tag=4):
    """This carries an owner's move.

    Attributes:
        parent: the low 32 bits of the digest of the copy that it applies to.
        wait: the swarm steps from `clock` until the next round is due.
        steps, work: the steps that the round stands for, and those of all its updates together.
        members: how many members train the share.
        size: the usual size of a value's update in one step, as a bfloat16.
        verdict: what became of the receiver's update.
        early: how many swarm steps before its round was due that update came.
    """

    parent: Count
    clock: Count
    wait: Count
    steps: Positive
    work: Positive
    leader: Small
    members: Small
    size: Annotated[int, msgspec.Meta(ge=0, lt=0x7F80)]
    payload: bytes
    verdict: Annotated[int, msgspec.Meta(ge=ABSENT, le=LEFT_OUT)] = ABSENT
    early: Annotated[int, msgspec.Meta(ge=-MOST_EARLY, le=MOST_EARLY)] = 0


class Follow(AboutShare, tag=5):
    """This asks for a `Copy` with the same `ticket`, and then for every move.

    Attributes:
        head: that of the sender's copy.
        valid: whether that copy belongs to the run. If not, it only may spare a transfer.
        trains: whether the sender may send updates, so that rounds should wait for it.
    """

    run: Count
    ticket: Count
    head: Head
    valid: bool
    trains: bool = True


class Pull(AboutShare, tag=6):
    """An owner asks with this for the `Copy` of a follower that is ahead of it."""

    ticket: Count
    head: Head


class Copy(AboutShare, tag=7):
    """This brings a copy up to `head`, with the moves that it lacks or else with all values.

    Attributes:
        due, sealed, couplings: as in `ShareCopy`.
    """

    ticket: Count
    head: Head
    due: Count
    sealed: Count
    couplings: bytes
    moves: tuple[Move, ...]
    values: bytes


class Unfollow(AboutShare, tag=8):
    """This asks for no more moves."""


class Replaced(AboutShare, tag=9):
    """This tells a follower that the sender's copy was replaced, so that it must follow again."""


class Acknowledgement(AboutShare, tag=10):
    """A follower that has no update to send reports its version with this."""

    version: Count


class Seal(AboutShare, tag=11):
    """This asks an owner to make no move until the swarm's clock has passed `clock`."""

    clock: Count


class Sealed(AboutShare, tag=12):
    """This tells every follower that a `Seal` has been granted."""

    clock: Count


class OthersRequest(_Message, tag=13):
    """A server or a visitor asks with this for the tensors beside the shared model."""


class Others(_Message, tag=14):
    """This carries the tensors that a server keeps, or unasked, those of them that have changed.

    Attributes:
        run: the sender's run, or 0 if it lacks that run's model.
        frozen: the digest of the frozen parameters, or empty if it is as before.
        table: as in `Tensors`. Under a pairwise algorithm, it has the trained parameters too.
    """

    run: Count
    clock: Count
    frozen: Digest
    is_answer: bool
    table: bytes


Message = (
    Run
    | TensorRequest
    | Tensors
    | Update
    | Move
    | Follow
    | Pull
    | Copy
    | Unfollow
    | Replaced
    | Acknowledgement
    | Seal
    | Sealed
    | OthersRequest
    | Others
)
_DECODER: "msgspec.msgpack.Decoder[Message]" = msgspec.msgpack.Decoder(Message)

MOST_HEADER = 36  # No update or move has more bytes than this beside its payload, in usual runs.


def is_one(data: bytes | memoryview) -> bool:
    """Return whether a link's message is of this module, and not of `peer_messages`."""
    return len(data) > 1 and data[0] in _ARRAYS


def is_about_share(data: bytes | memoryview) -> bool:
    return is_one(data) and data[1] in _ABOUT_SHARE


def encode(message: Message) -> bytes:
    body = msgspec.msgpack.encode(message)
    return buffers.joined([body, _checksum(body)])


def _checksum(body: bytes | memoryview) -> bytes:
    return zlib.crc32(body).to_bytes(_CHECKSUM_BYTES, "little")


def decode(data: bytes | memoryview) -> Message:
    body = memoryview(data)[:-_CHECKSUM_BYTES]
    if _checksum(body) != data[-_CHECKSUM_BYTES:]:
        raise MessageError("a message's checksum is wrong")
    with rejecting("shared model's"):
        return _DECODER.decode(body)
