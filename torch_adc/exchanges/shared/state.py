"""Defines the state of the exchange of a shared model."""

from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from ...kernels.runtime import Array
from ...kernels.transfer import Download
from ...wire.shared_messages import SharedMessage
from ..base import ExchangeState
from .plan import Group, Plan


class OwnerState(NamedTuple):
    """The outer momentum v and the unsent move e of each tile in one share."""

    momentum: list[Tensor]
    unsent: list[Tensor]


@dataclass(eq=False, kw_only=True)
class Round:
    """One group's round, from the step in which the updates are sent until the moves are applied.

    Each tensor has a row for each local node. The fields up to `slowdowns` are saved. The others
    follow from those and from messages, and fill in whenever the messages arrive.

    Attributes:
        number: the group's number in the plan.
        payload: the updates for all owners.
        held: for each block, what the node has yet to give up. If the block was sent uncompressed,
            it is the values that were sent.
        couplings, exact: each block's coupling, and whether it was sent uncompressed.
        slowdowns: for each block, how much shorter its SGD steps were, or None if it has no SGD.
        download: brings `payload` to the host. It is None once the updates have been sent.
        updates: what each local owner has, by sender.
        moves: the owners' moves, by owner.
        results: each local owner's next state. It takes effect when the round is applied, so a
            saved state does not depend on how early the messages came.
    """

    step: int
    number: int
    payload: Tensor
    held: list[Tensor]
    couplings: Tensor
    exact: Array
    slowdowns: list[float | None]
    group: Group
    download: Download | None
    updates: dict[int, dict[int, SharedMessage]] = field(default_factory=dict)
    moves: dict[int, SharedMessage] = field(default_factory=dict)
    results: dict[int, OwnerState] = field(default_factory=dict)

    @property
    def has_all_moves(self) -> bool:
        return len(self.moves) == len(self.group.shares)


class Applied(NamedTuple):
    """A group's latest round that was applied. `couplings` has those of its next, by tile."""

    step: int
    moves: dict[int, SharedMessage]
    couplings: Download


@dataclass(kw_only=True)
class SharedState(ExchangeState):
    """The state of the local nodes, which hold one copy of the shared model between them.

    Attributes:
        model: the shared model p, as one vector.
        members, owners: the nodes that take part, and those of them that own tiles.
        heard: the step at which the latest applied round began.
        start: the step from which the plan counts.
        plan: is made when it is needed, from the shapes and the members.
        rounds: the rounds in flight, oldest first.
        applied: each group's latest round, by the group's number.
        owned: the state of each local owner, by the group's number and the owner.
        slowdown: how many times shorter SGD's steps are at present.
        overwritten: the row, tensor and start of each block that has to be sent uncompressed. A
            start of None stands for all blocks of the tensor.
        checksums: those of each local node's tensors after the latest step.
        restarted: whether a load has made the rounds start again, which all ranks must then do.
    """

    model: Tensor
    members: tuple[int, ...]
    owners: tuple[int, ...]
    start: int = 0
    heard: int = 0
    plan: Plan | None = None
    rounds: list[Round] = field(default_factory=list)
    applied: dict[int, Applied] = field(default_factory=dict)
    owned: dict[tuple[int, int], OwnerState] = field(default_factory=dict)
    slowdown: float = 1.0
    overwritten: set[tuple[int, int, int | None]] = field(default_factory=set)
    checksums: Tensor | None = None
    restarted: bool = False
