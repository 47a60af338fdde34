"""Defines the state of a pairwise exchange."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ...kernels.runtime import Array
from ...wire.link_messages import LinkMessage
from ..base import ExchangeState
from ..record import LinkRecord
from .updates import UpdateMonitor

TRAIL = "_trail"  # This key holds `Link.trail` in `memory`, and whether it has begun in `scalars`.


class Timing(NamedTuple):
    """What the driver says about a turn. `algorithms.Link` describes the fields that it shows.

    Attributes:
        own_step: the node's own count of steps, which seeds `Link.generator`.
    """

    step: int
    degree: int
    interval: int
    delay: int
    elapsed: int = 0
    own_step: int = 0


@dataclass(eq=False)
class LinkEnd:
    """A local node's end of one link.

    Attributes:
        row: the node's number among the local nodes.
        overwritten: which tensors have to be sent uncompressed on this link, if any do.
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
    finished: int = 0
    lost: bool = False

    def mark_overwritten(self, tensors: Array) -> None:
        if tensors.any():
            self.overwritten = tensors if self.overwritten is None else tensors | self.overwritten

    def record(self, messages: dict[int, Tensor]) -> LinkRecord:
        return LinkRecord(
            neighbor=self.neighbor,
            reference=self.reference.clone(),
            memory={name: values.clone() for name, values in self.memory.items()},
            scalars={name: torch.tensor(values) for name, values in self.scalars.items()},
            jumps=None if self.overwritten is None else torch.tensor(self.overwritten),
            messages=messages,
        )

    def restored(self, saved: LinkRecord, device: torch.device) -> "LinkEnd":
        """Return a new end of the same link, with the state of a record."""
        return replace(
            self,
            reference=saved["reference"].to(device, copy=True),
            memory={name: each.to(device, copy=True) for name, each in saved["memory"].items()},
            scalars={name: each.cpu().numpy().copy() for name, each in saved["scalars"].items()},
            overwritten=None if saved["jumps"] is None else saved["jumps"].cpu().numpy().copy(),
        )


@dataclass(eq=False)
class Turn:
    """One end's view of a turn. The driver makes it, and the exchange fills it in.

    Attributes:
        number: what both ends put in their messages, so that a stray one is noticed.
        sent, encoded: this end's message and its bytes, which are empty until it has been sent.
        heard: the other end's message, once it has arrived.
    """

    end: LinkEnd
    number: int
    sent: LinkMessage = field(default_factory=LinkMessage)
    encoded: bytes = b""
    heard: LinkMessage | None = None
    memo: dict[str, Any] = field(default_factory=dict)

    @property
    def sender(self) -> int:
        return self.end.neighbor


@dataclass(kw_only=True)
class PairwiseState(ExchangeState):
    """The state of the nodes, and of the links that are saved with them.

    Attributes:
        ends: the local ends of a fixed graph's links, by node and neighbour, in ascending order.
        turns: the turns in flight, by end and number, oldest first.
        restarted: whether a load has made the links start again, which all ranks must then do.
    """

    ends: dict[tuple[int, int], LinkEnd]
    turns: dict[tuple[LinkEnd, int], Turn] = field(default_factory=dict)
    updates: UpdateMonitor = field(default_factory=UpdateMonitor)
    restarted: bool = False
