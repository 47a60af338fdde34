"""What the two ends of a swarm's link tell each other about the model."""

import struct
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, get_args

import torch

from ..errors import MessageError
from . import buffers, records

Table = dict[str, torch.Tensor]

_HEAD = struct.Struct("<BH")  # kind, epoch
EPOCHS = 2**16


class Standing(NamedTuple):
    """Where a member's weights come from.

    Attributes:
        lineage: the ID of their run, which is when it was founded. 0 if it has none to offer.
        vintage: the steps of the swarm that have gone into them.
        slack: by how many more another's may seem ahead, and yet be level.
        began: when the run was founded or last restarted from a save, in microseconds since 1970.
        loaded: the steps that the save had then.
    """

    lineage: int
    vintage: int
    slack: int
    began: int = 0
    loaded: int = 0


@dataclass(frozen=True)
class Reset:
    """All that the link shared is void, as its new epoch shows."""

    form: ClassVar = ""


@dataclass(frozen=True)
class Offer:
    """A standing, and digests of what need not be sent if the other end has the same.

    Attributes:
        frozen: of the parameters that are not trained.
        origin: of the others before any step, or zeros. If both ends name the same, a `Gift` or a
            `Half` may leave them out, and then means those.
    """

    form: ClassVar = "5Q32s32s"
    standing: Standing
    frozen: bytes
    origin: bytes


@dataclass(frozen=True)
class Gift:
    """Exact weights, for the other end to take over, and the swarm's clock and steps an epoch."""

    form: ClassVar = "5QQQ"
    standing: Standing
    clock: int
    epoch_steps: int
    table: Table


@dataclass(frozen=True)
class Half:
    """Rounded weights. The mean of both ends' is the link's first reference."""

    form: ClassVar = ""
    table: Table


@dataclass(frozen=True)
class Ready:
    """This end has its reference."""

    form: ClassVar = ""


@dataclass(frozen=True)
class Turn:
    """A rule's message.

    Attributes:
        pace: the sender's seconds a step.
        interval, steps: how many of those it would like between two turns, and has just had.
    """

    form: ClassVar = "IeHH"
    vintage: int
    pace: float
    interval: int
    steps: int
    parcel: bytes


@dataclass(frozen=True)
class Poll:
    """For the mean of all members."""

    form: ClassVar = "Q"
    key: int


@dataclass(frozen=True)
class Pass:
    """The sender answers that poll on another link."""

    form: ClassVar = "Q"
    key: int


@dataclass(frozen=True)
class Tally:
    """The mean of `count` members, on its way to the poll's caller or, if `final`, back.

    Attributes:
        squares: the sum of their squared distances from it.
        lag: by how many steps they may be behind other members, and still count.
        clock: the highest of theirs.
    """

    form: ClassVar = "5QQ?QQQd"
    standing: Standing
    key: int
    final: bool
    lag: int
    clock: int
    count: int
    squares: float
    table: Table


@dataclass(frozen=True)
class Waiting:
    """The sender has taken so many steps since its last turn, which has had no answer."""

    form: ClassVar = "Q"
    steps: int


@dataclass(frozen=True)
class Batches:
    """A digest of the batches that a member began with."""

    form: ClassVar = "Q32s"
    member: int
    digest: bytes


Message = Reset | Offer | Gift | Half | Ready | Turn | Poll | Pass | Tally | Waiting | Batches

_KINDS = get_args(Message)
_FORMS = [struct.Struct(f"<{kind.form}") for kind in _KINDS]
TURN_HEAD = _HEAD.size + _FORMS[_KINDS.index(Turn)].size


def encode(message: Message, epoch: int) -> bytes:
    kind, fields = _KINDS.index(type(message)), dict(vars(message))
    tail = records.dumps(fields.pop("table")) if "table" in fields else fields.pop("parcel", b"")
    fixed = _FORMS[kind].pack(*fields.pop("standing", ()), *fields.values())
    return b"".join([_HEAD.pack(kind, epoch % EPOCHS), fixed, tail])


def is_turn(data: bytes | memoryview) -> bool:
    return len(data) > 0 and data[0] == _KINDS.index(Turn)


def decode(data: bytes | memoryview) -> tuple[Message, int]:
    """With its epoch. All numbers and tensors are finite, and no number is negative."""
    try:
        number, epoch = _HEAD.unpack_from(data)
        kind, form = _KINDS[number], _FORMS[number]
        fields: list[Any] = list(form.unpack_from(data, _HEAD.size))
    except (struct.error, IndexError):
        raise MessageError("a link's message is truncated, or of no known kind") from None
    if not all(isinstance(each, bytes) or 0 <= each < 2**62 for each in fields):
        raise MessageError(f"a {kind.__name__} message has a number out of range")
    if "standing" in kind.__annotations__:
        count = len(Standing._fields)
        fields[:count] = [Standing(*fields[:count])]
    tail = memoryview(data)[_HEAD.size + form.size :]
    if kind is Turn:
        fields.append(buffers.joined([tail]))
    elif "table" in kind.__annotations__:
        fields.append(_checked(records.loads(tail), strictly=kind is Half))
    elif tail:
        raise MessageError(f"a {kind.__name__} message is too long")
    return kind(*fields), epoch


def _checked(table: Any, strictly: bool) -> Table:
    """Buffers may hold infinities by design. Trained tensors are named "#" and their number."""
    if not isinstance(table, dict):
        raise MessageError("a link's message has no table of tensors")
    for name, tensor in table.items():
        if not isinstance(name, str) or not isinstance(tensor, torch.Tensor):
            raise MessageError("a link's message has something other than named tensors")
        if (strictly or name.startswith("#")) and not is_finite(tensor):
            raise MessageError("a link's message holds NaN or infinity")
    return table


def is_finite(tensor: torch.Tensor) -> bool:
    """The least and the greatest value show it, where `isfinite` would take 7 bytes for each."""
    try:
        values = torch.view_as_real(tensor) if tensor.is_complex() else tensor
        return not values.numel() or bool(torch.stack(values.aminmax()).isfinite().all())
    except RuntimeError:  # a dtype that torch can store, but not compute with
        return False
