"""This member's end of one link."""

import math
from collections import deque
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

from torch import Tensor

from ...kernels.runtime import Array
from ...wire.peer_messages import FullWeights, Offer, Turn
from .origin import Origin
from .pacing import Timetable
from .versions import Verdict


class Spoken(NamedTuple):
    """A turn whose other half has yet to be heard. `delay` is what the rule was told."""

    turn: Turn
    parts: Sequence[Array]
    step: int
    at: float
    delay: int
    memo: dict[str, Any]


@dataclass(eq=False)
class Shared:
    """All that a reset makes void.

    Attributes:
        mine, theirs: the offers. Once both are there, so is the `verdict`.
        origin: the one that was offered, then the one that both have, if any, until it is used.
        halves: the rounded weights of this end and of the other, until both are there.
        gift: waiting for the training thread.
        reference: as a matrix of one row.
        ready: the other end has its reference too.
        turns: how many were heard.
        gap: the distance from the reference when this end last spoke.
        checked_at: this member's model_step then.
        kept_waiting: the steps that the other end has taken since its unanswered turn, if many.
    """

    mine: Offer | None = None
    theirs: Offer | None = None
    offered_at: float = 0.0
    verdict: Verdict | None = None
    origin: Origin | None = None
    halves: list[Tensor] = field(default_factory=list)
    gift: FullWeights | None = None

    reference: Tensor | None = None
    ready: bool = False
    memory: dict[str, Tensor] = field(default_factory=dict)
    scalars: dict[str, Array] = field(default_factory=dict)
    spoken: Spoken | None = None
    turns: int = 0
    gap: float = 0.0
    checked_at: int = 0
    kept_waiting: int = 0
    timetable: Timetable = field(default_factory=Timetable)

    @property
    def running(self) -> bool:
        return self.ready and self.reference is not None


@dataclass(eq=False)
class PeerSession:
    """Each end has at most one turn in flight, so a slow link carries fewer and queues none.

    Attributes:
        epoch: counts resets. A message of an earlier one is void.
        arrivals: the other end's turns and when they came, straight from the network's thread.
            It may speak again as soon as it has heard, so there can be two.
        next_turn_by: the time until which the other end is taken to be training.
        bytes_sent: of the rule's messages.
    """

    link: int
    member: str
    epoch: int = 0
    shared: Shared = field(default_factory=Shared)
    arrivals: deque[tuple[bytes | memoryview, float]] = field(
        default_factory=lambda: deque(maxlen=2)
    )
    next_turn_by: float = -math.inf
    bytes_sent: int = 0
