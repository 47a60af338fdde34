"""Defines the state of a pairwise exchange."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...kernels.runtime import Array
from ...wire.link_messages import LinkMessage
from ..base import ExchangeState, Outgoing
from ..record import LinkRecord, to_tensor
from .updates import UpdateMonitor

TRAIL = "_trail"  # This key holds `Link.trail` in `memory`, and whether it has begun in `scalars`.


class Timing(NamedTuple):
    """What the driver tells the algorithm about a turn. `algorithms.Link` describes the fields."""

    step: int
    degree: int
    interval: int
    delay: int
    elapsed: int = 0


@dataclass(eq=False)
class Turn:
    """One end's view of a turn that has begun.

    Attributes:
        number: what both ends put in their messages, so that a stray one is noticed.
        sender: the node at the other end.
        heard: the other end's message, once it has arrived.
    """

    number: int
    sender: int
    outgoing: Outgoing
    sent: LinkMessage
    heard: LinkMessage | None = None
    memo: dict[str, Any] = field(default_factory=dict)


@dataclass(eq=False)
class LinkEnd:
    """A local node's end of one link.

    Attributes:
        row: the node's number among the local nodes.
        overwritten: which tensors have to be sent uncompressed on this link, if any do.
        turns: those in flight, oldest first.
        finished: how many turns were heard.
        lost: whether the neighbour was dropped. Turns in flight are then heard without its message.
    """

    row: int
    node: int
    neighbor: int
    reference: Tensor
    memory: dict[str, Tensor] = field(default_factory=dict)
    scalars: dict[str, Array] = field(default_factory=dict)
    overwritten: Array | None = None
    turns: list[Turn] = field(default_factory=list)
    finished: int = 0
    lost: bool = False

    def mark_overwritten(self, tensors: Array) -> None:
        if tensors.any():
            self.overwritten = tensors if self.overwritten is None else tensors | self.overwritten

    def record(self) -> LinkRecord:
        return LinkRecord(
            neighbor=self.neighbor,
            reference=self.reference.clone(),
            memory={name: values.clone() for name, values in self.memory.items()},
            scalars={name: torch.tensor(values) for name, values in self.scalars.items()},
            jumps=None if self.overwritten is None else torch.tensor(self.overwritten),
            messages={turn.number: to_tensor(turn.outgoing.messages[0]) for turn in self.turns},
        )


@dataclass(kw_only=True)
class PairwiseState(ExchangeState):
    """The state of the nodes, and of the links that are saved with them.

    Attributes:
        ends: the local ends of a fixed graph's links, by node and neighbour, in ascending order.
        restarted: whether a load has made the links start again, which all ranks must then do.
    """

    ends: dict[tuple[int, int], LinkEnd]
    updates: UpdateMonitor = field(default_factory=UpdateMonitor)
    restarted: bool = False
