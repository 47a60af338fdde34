"""Holds what a member knows about one of its links."""

import math
from collections import deque
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from ...exchanges.pairwise.state import LinkEnd, Timing, Turn
from ...wire import peer_messages
from ...wire.peer_messages import FullWeights, Offer
from .pacing import LinkPace
from .versions import Decision
from .weights import InitialWeights


class SentTurn(NamedTuple):
    """A turn that this member has begun, with its header and timing, and the time it left `at`."""

    turn: Turn
    header: peer_messages.Turn
    timing: Timing
    at: float


@dataclass(eq=False)
class Generation:
    """The part of a session that a reset discards.

    Attributes:
        mine, theirs: the offers of the two ends. Once both are known, so is the `decision`.
        initial: the initial weights that were offered, and then those that both ends have.
        weights: those of this end and of the other, until the first reference is made of them.
        received: weights that wait for the training thread to take them over.
        end: this member's end of the link in the exchange, once it has its reference.
        ready: whether the other end has its reference.
        sent: the turn in flight. There is at most one, so a slow link queues nothing.
        gap, gap_step: the distance from the reference and the model step, at the last turn.
        overdue_steps: how many steps the other end has waited for an answer, if that is many.
    """

    mine: Offer | None = None
    theirs: Offer | None = None
    offered_at: float = 0.0
    decision: Decision | None = None
    initial: InitialWeights | None = None
    weights: list[Tensor] = field(default_factory=list)
    received: FullWeights | None = None

    end: LinkEnd | None = None
    ready: bool = False
    sent: SentTurn | None = None
    gap: float = 0.0
    gap_step: int = 0
    overdue_steps: int = 0
    pace: LinkPace = field(default_factory=LinkPace)

    @property
    def running(self) -> bool:
        return self.ready and self.end is not None


@dataclass(eq=False)
class PeerSession:
    """A link to another member, from when it opens to when it closes.

    Attributes:
        resets: counts the generations. A message of an earlier one is ignored.
        arrivals: the other end's turns and when they came, straight from the network thread. That
            end may begin a turn as soon as it has heard the last, so there can be two.
        next_turn_by: the time until which the other end is taken to be training.
        bytes_sent: the size of the turns so far.
    """

    link: int
    member: str
    resets: int = 0
    current: Generation = field(default_factory=Generation)
    arrivals: deque[tuple[bytes | memoryview, float]] = field(
        default_factory=lambda: deque(maxlen=2)
    )
    next_turn_by: float = -math.inf
    bytes_sent: int = 0
