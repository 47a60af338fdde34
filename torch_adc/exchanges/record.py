"""Defines what an exchange saves for one node. The field names are keys of the checkpoint format.

A record holds what the node sent, and never what it received. So saving waits for nobody, and
records fit any arrangement of nodes into processes.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypedDict

import numpy as np
import torch
from torch import Tensor

from ..wire import buffers


class LinkRecord(TypedDict):
    """One end of a link. `messages` has those in flight, by the step at which they were sent."""

    neighbor: int
    reference: Tensor
    memory: dict[str, Tensor]
    scalars: dict[str, Tensor]
    jumps: Tensor | None
    messages: dict[int, Tensor]


class RoundRecord(TypedDict):
    """A node's part of a shared model's round in flight. `shared.state.Round` has the fields."""

    step: int
    group: int
    payload: Tensor
    held: list[Tensor]
    couplings: Tensor
    exact: Tensor
    slowdowns: list[float | None]


class RoundsRecord(TypedDict):
    """A node's state in the rounds of a shared model. The dicts are by the number of the group.

    `overwritten` has the tensor and start of each block that has yet to be sent uncompressed, and a
    start of −1 for a whole tensor.
    """

    nodes: int
    start: int
    slowdown: float
    overwritten: list[tuple[int, int]]
    couplings: dict[int, Tensor]
    momentum: dict[int, list[Tensor]]
    unsent: dict[int, list[Tensor]]
    in_flight: list[RoundRecord]


class ReplicaRecord(TypedDict):
    """A swarm member's state of a shared model.

    `work` is the least in any share. `is_ahead` says that the member was alone, so that its own
    weights are to be kept, and not replaced by the shared model.
    """

    work: int
    is_ahead: bool


@dataclass(frozen=True, kw_only=True)
class ExchangeRecord:
    """One node's part of an exchange. A field with a default may be absent from a checkpoint.

    Attributes:
        message: the node's message in the broadcast round that is in flight.
        jumps: which tensors were overwritten, and have yet to be sent uncompressed.
        links: the node's ends of its links, or None if they have to start again.
        rounds: its state in the rounds of a shared model, or None if they have to start again.
        checksums: those of its tensors after the latest step, if it has a shared model.
        member: its state of a shared model in a swarm.
    """

    step: int
    sequence: int
    seed: int
    estimate: Tensor
    memory: dict[str, Tensor]
    scalars: dict[str, Tensor]
    message: Tensor | None
    max_transmitted: float
    amplification: float
    samples: list[Tensor] | None = None
    jumps: Tensor | None = None
    links: list[LinkRecord] | None = None
    rounds: RoundsRecord | None = None
    checksums: Tensor | None = None
    member: ReplicaRecord | None = None


def to_tensor(message: bytes) -> Tensor:
    return torch.from_numpy(np.frombuffer(message, np.uint8).copy())


def to_bytes(message: Tensor) -> bytes:
    return buffers.joined([message.cpu().numpy().data])


def stacked(tables: Sequence[dict[str, Tensor]]) -> dict[str, Tensor]:
    """Stack the tensors of each name. A table that lacks the name contributes zeros."""
    examples = {name: row for table in tables for name, row in table.items()}
    return {
        name: torch.stack(
            [each[name] if name in each else torch.zeros_like(row) for each in tables]
        )
        for name, row in examples.items()
    }
