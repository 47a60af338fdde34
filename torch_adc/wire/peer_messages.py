"""Defines the messages about the model that the two ends of a swarm's link exchange.

Each begins with its kind and the link's generation. Its fields follow as JSON, and then its table
of tensors if it has one. A `Turn` counts against the algorithm's byte budget, so its fields are
packed into a fixed size instead.
"""

import struct
from typing import Any, NamedTuple, get_args

import torch
from msgspec.structs import astuple, replace

from ..errors import MessageError
from . import buffers, records, schema
from .entropy import read_section, section
from .schema import Amount, Count, Digest, Struct

Table = dict[str, torch.Tensor]

GENERATIONS = 2**16
_HEADER = struct.Struct("<BH")  # It holds the kind and the generation.
_TURN_FIELDS = struct.Struct("<IeHH")
TURN_HEADER = _HEADER.size + _TURN_FIELDS.size
_MAX_JSON_BYTES = 1024


class ModelVersion(NamedTuple):
    """This says which run a member's weights come from, and how far they have been trained.

    Attributes:
        run_id: the ID of the run, which is the time at which it was founded. It is 0 if the member
            has no weights to offer.
        model_step: how many of the swarm's steps have gone into the weights.
        slack: how many steps another member may seem to be ahead without counting as newer.
        started_at: when the run was founded or restarted from a checkpoint, in microseconds since
            1970.
        loaded_step: the step of that checkpoint.
    """

    run_id: Count
    model_step: Count
    slack: Count
    started_at: Count = 0
    loaded_step: Count = 0


class Reset(Struct):
    """This discards all state that the link's ends shared, and begins a new generation."""


class Offer(Struct):
    """This announces the sender's model version, and digests of weights that both ends may have.

    Attributes:
        frozen: the digest of the parameters that are not trained.
        origin: the digest of the trained parameters before any step, or empty. If both ends offer
            the same one, a `FullWeights` or `RoundedWeights` may omit the trained parameters, and
            then stands for those initial values.
    """

    version: ModelVersion
    frozen: Digest
    origin: Digest


class FullWeights(Struct):
    """This carries exact weights for the receiver to adopt, with the clock and the epoch length."""

    version: ModelVersion
    clock: Count
    epoch_steps: Count
    table: Table


class RoundedWeights(Struct):
    """This carries rounded weights. The mean of both ends' becomes the link's first reference."""

    table: Table


class Ready(Struct):
    """This says that the sender has the link's reference."""


class Turn(Struct):
    """This carries one message of a pairwise algorithm.

    Attributes:
        step_seconds: how long one step takes the sender.
        interval: how many of its steps the sender would like between two turns.
        steps: how many steps it has taken since its last turn.
    """

    model_step: Count
    step_seconds: Amount
    interval: Count
    steps: Count
    payload: bytes


class MeanRequest(Struct):
    """This asks the receiver to join the tree all-reduce that `key` identifies."""

    key: Count


class MeanDeclined(Struct):
    """This says that the sender takes part in that all-reduce through another link."""

    key: Count


class PartialMean(Struct):
    """This carries the mean of `count` members up the all-reduce's tree or, if `final`, down it.

    Attributes:
        lag: how many steps these members may be behind others and still be included.
        clock: the highest of their clocks.
        squares: the sum of their squared distances from the mean.
    """

    version: ModelVersion
    key: Count
    final: bool
    lag: Count
    clock: Count
    count: Count
    squares: Amount
    table: Table


class Waiting(Struct):
    """This says how many steps the sender has taken since its last turn, which is unanswered."""

    steps: Count


class BatchDigest(Struct):
    """This carries a digest of the first batches that a member trained on."""

    member: Count
    digest: Digest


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
_KINDS: tuple[type[Message], ...] = get_args(Message)
_WithTable = FullWeights | RoundedWeights | PartialMean


def encode(message: Message, generation: int) -> bytes:
    header = _HEADER.pack(_KINDS.index(type(message)), generation % GENERATIONS)
    if isinstance(message, Turn):
        *fields, payload = astuple(message)
        return buffers.joined([header, _TURN_FIELDS.pack(*fields), payload])
    table = b""
    if isinstance(message, _WithTable):
        message, table = replace(message, table={}), records.dumps(message.table)
    return buffers.joined([header, *section(schema.encode(message), code=False), table])


def is_turn(data: bytes | memoryview) -> bool:
    return len(data) > 0 and data[0] == _KINDS.index(Turn)


def decode(data: bytes | memoryview) -> tuple[Message, int]:
    """Return the message and its generation, or raise MessageError.

    No number in it is negative, and its numbers and trained tensors are finite.
    """
    view = memoryview(data)
    if len(data) < (TURN_HEADER if is_turn(data) else _HEADER.size) or data[0] >= len(_KINDS):
        raise MessageError("a link's message is truncated, or of no known kind")
    number, generation = _HEADER.unpack_from(data)
    if is_turn(data):
        fields = _TURN_FIELDS.unpack_from(data, _HEADER.size)
        return schema.convert([*fields, buffers.joined([view[TURN_HEADER:]])], Turn), generation
    encoded, rest = read_section(view[_HEADER.size :], _MAX_JSON_BYTES)
    message = schema.decode(encoded, _KINDS[number])
    if isinstance(message, _WithTable):
        message = _with_table(message, records.loads(rest))
    elif rest:
        raise MessageError(f"a {type(message).__name__} message is too long")
    return message, generation


def _with_table(message: _WithTable, table: Any) -> _WithTable:
    """Validate and attach the table. A trained tensor's name is "#" and its number.

    The other tensors of exact weights are buffers, which may hold infinities by design.
    """
    message = schema.convert([*astuple(message)[:-1], table], type(message))
    for name, tensor in message.table.items():
        if (isinstance(message, RoundedWeights) or name.startswith("#")) and not is_finite(tensor):
            raise MessageError("a link's message holds NaN or infinity")
    return message


def is_finite(tensor: torch.Tensor) -> bool:
    """Test only the minimum and the maximum, since `isfinite` would allocate 7 bytes a value."""
    try:
        values = torch.view_as_real(tensor) if tensor.is_complex() else tensor
        return not values.numel() or bool(torch.stack(values.aminmax()).isfinite().all())
    except RuntimeError:  # torch can store some dtypes that it cannot compute with.
        return False
