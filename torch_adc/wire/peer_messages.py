"""What the two ends of a swarm's link tell each other about the model."""

import struct
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple, get_args

import torch

from ..errors import MessageError
from . import buffers, records

Table = dict[str, torch.Tensor]

_HEAD = struct.Struct("<BH")  # kind, generation
GENERATIONS = 2**16


class ModelVersion(NamedTuple):
    """Where a member's weights come from.

    Attributes:
        run_id: the ID of their run, which is when it was founded. 0 if it has none to offer.
        model_step: the steps of the swarm that have gone into them.
        slack: by how many more another's may seem ahead, and yet be level.
        started_at: when the run was founded or restarted from a save, in microseconds since 1970.
        loaded_step: the steps that the save had then.
    """

    run_id: int
    model_step: int
    slack: int
    started_at: int = 0
    loaded_step: int = 0


@dataclass(frozen=True)
class Reset:
    """All that the link shared is void, as its new generation shows."""

    form: ClassVar = ""


@dataclass(frozen=True)
class Offer:
    """A version, and digests of what need not be sent if the other end has the same.

    Attributes:
        frozen: of the parameters that are not trained.
        origin: of the others before any step, or zeros. If both ends name the same, a
            `FullWeights` or `RoundedWeights` may leave them out, and then means those.
    """

    form: ClassVar = "5Q32s32s"
    version: ModelVersion
    frozen: bytes
    origin: bytes


@dataclass(frozen=True)
class FullWeights:
    """Exact weights for the other end to take over, with the swarm's clock and epoch length."""

    form: ClassVar = "5QQQ"
    version: ModelVersion
    clock: int
    epoch_steps: int
    table: Table


@dataclass(frozen=True)
class RoundedWeights:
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
        step_seconds: the sender's seconds a step.
        interval, steps: how many of those it would like between two turns, and has just had.
    """

    form: ClassVar = "IeHH"
    model_step: int
    step_seconds: float
    interval: int
    steps: int
    payload: bytes


@dataclass(frozen=True)
class MeanRequest:
    """For the mean of all members."""

    form: ClassVar = "Q"
    key: int


@dataclass(frozen=True)
class MeanDeclined:
    """The sender answers that poll on another link."""

    form: ClassVar = "Q"
    key: int


@dataclass(frozen=True)
class PartialMean:
    """The mean of `count` members, on its way to the poll's caller or, if `final`, back.

    Attributes:
        squares: the sum of their squared distances from it.
        lag: by how many steps they may be behind other members, and still count.
        clock: the highest of theirs.
    """

    form: ClassVar = "5QQ?QQQd"
    version: ModelVersion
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
class BatchDigest:
    """A digest of the batches that a member began with."""

    form: ClassVar = "Q32s"
    member: int
    digest: bytes


Message = (
    Reset
    | Offer
    | FullWeights
    | RoundedWeights
    | Ready
    | Turn
    | MeanRequest
    | MeanDeclined
    | PartialMean
    | Waiting
    | BatchDigest
)

_KINDS = get_args(Message)
_FORMS = [struct.Struct(f"<{kind.form}") for kind in _KINDS]
TURN_HEADER = _HEAD.size + _FORMS[_KINDS.index(Turn)].size


def encode(message: Message, generation: int) -> bytes:
    kind, fields = _KINDS.index(type(message)), dict(vars(message))
    tail = records.dumps(fields.pop("table")) if "table" in fields else fields.pop("payload", b"")
    fixed = _FORMS[kind].pack(*fields.pop("version", ()), *fields.values())
    return b"".join([_HEAD.pack(kind, generation % GENERATIONS), fixed, tail])


def is_turn(data: bytes | memoryview) -> bool:
    return len(data) > 0 and data[0] == _KINDS.index(Turn)


def decode(data: bytes | memoryview) -> tuple[Message, int]:
    """With its generation. All numbers and tensors are finite, and no number is negative."""
    try:
        number, generation = _HEAD.unpack_from(data)
        kind, form = _KINDS[number], _FORMS[number]
        fields: list[Any] = list(form.unpack_from(data, _HEAD.size))
    except (struct.error, IndexError):
        raise MessageError("a link's message is truncated, or of no known kind") from None
    if not all(isinstance(each, bytes) or 0 <= each < 2**62 for each in fields):
        raise MessageError(f"a {kind.__name__} message has a number out of range")
    if "version" in kind.__annotations__:
        count = len(ModelVersion._fields)
        fields[:count] = [ModelVersion(*fields[:count])]
    tail = memoryview(data)[_HEAD.size + form.size :]
    if kind is Turn:
        fields.append(buffers.joined([tail]))
    elif "table" in kind.__annotations__:
        fields.append(_checked(records.loads(tail), strictly=kind is RoundedWeights))
    elif tail:
        raise MessageError(f"a {kind.__name__} message is too long")
    return kind(*fields), generation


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
