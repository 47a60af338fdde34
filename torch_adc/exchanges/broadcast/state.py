"""Defines the state of a broadcast exchange."""

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from ...kernels.runtime import Array
from ...wire.payload import Payload
from ..base import ExchangeState

PREVIOUS = "_previous"  # This key of `memory` holds `Nodes.previous`.


@dataclass
class Round:
    """One message from every node to each of its neighbours.

    A node applies its own message together with its neighbours'. So all holders of an estimate
    agree on it between steps, and the senders' messages fully describe a round in flight.

    Attributes:
        messages: the encoded message of each local node.
        payloads: what is known so far, by the held rows that it is about, in the order of those.
        missing: the remote neighbours whose messages have yet to arrive.
    """

    messages: list[bytes]
    payloads: list[tuple[slice, Payload]]
    missing: list[int]


@dataclass(kw_only=True)
class BroadcastState(ExchangeState):
    """The state of the local nodes. `algorithms.Nodes` describes `estimates` and `scratch`.

    Attributes:
        overwritten: which of each local node's tensors have to be sent uncompressed, if any do.
    """

    estimates: Tensor
    overwritten: Array | None = None
    round: Round | None = None
    scratch: dict[str, Any] = field(default_factory=dict)

    def mark_overwritten(self, tensors: Array | None) -> None:
        if tensors is not None and tensors.any():
            self.overwritten = tensors if self.overwritten is None else tensors | self.overwritten
