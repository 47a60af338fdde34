"""Holds the state of a member's links under a pairwise algorithm."""

import contextlib
import math
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from ....errors import MessageError
from ....exchanges.pairwise.exchange import PairwiseExchange
from ....exchanges.pairwise.state import LinkEnd, Timing, Turn
from ....transport.mesh import Mesh
from ....transport.shortage import is_shortage
from ....wire import peer_messages
from ....wire.peer_messages import FullWeights, Offer, Reset
from ..member import MemberState, Session
from ..versions import Decision
from ..view import ModelView
from ..weights import InitialWeights
from .pacing import LinkPace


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
class PeerSession(Session):
    """A link on which the two members take turns.

    Attributes:
        arrivals: the other end's turns and when they came, straight from the network thread. That
            end may begin a turn as soon as it has heard the last, so there can be two.
        next_turn_by: the time until which the other end is taken to be training.
        bytes_sent: the size of the turns so far.
    """

    current: Generation = field(default_factory=Generation)
    arrivals: deque[tuple[bytes | memoryview, float]] = field(
        default_factory=lambda: deque(maxlen=2)
    )
    next_turn_by: float = -math.inf
    bytes_sent: int = 0


class PairwiseMember(MemberState[PeerSession]):
    """The worker thread must hold `lock` to use any of this state.

    Attributes:
        steps: those that the member has taken, and those of others that it has relayed.
        interrupted: generations that ended in the middle of a turn, which has yet to be heard.
        was_answered: whether any of its turns has had an answer.
    """

    def __init__(self, mesh: Mesh, exchange: PairwiseExchange, view: ModelView) -> None:
        super().__init__(mesh)
        self.exchange, self.view = exchange, view
        self.interrupted: list[Generation] = []
        self.steps, self.was_answered = 0, False

    def running(self) -> list[PeerSession]:
        return [session for session in self.sessions.values() if session.current.running]

    def clear(self, session: PeerSession) -> None:
        old, session.current = session.current, Generation()
        if old.sent:
            self.interrupted.append(old)

    def reset(self, session: PeerSession) -> None:
        """Make both ends start again from their offers."""
        self.clear(session)
        session.resets = (session.resets + 1) % peer_messages.GENERATIONS
        self.send(session, Reset())

    def reject(self, session: PeerSession, error: MessageError) -> None:
        with self.lock:
            self.clear(session)
            self.sessions.pop(session.link, None)
            self.drop(session.link, session.member, error)

    @contextlib.contextmanager
    def dropped_if_out_of_memory(self, session: PeerSession) -> Iterator[None]:
        """Make a lack of memory in the block cost only this link. Elsewhere it costs all links."""
        try:
            yield
        except Exception as error:
            if not is_shortage(error):
                raise
            self.reject(session, MessageError("this process is short of memory for its weights"))

    def _discard_old_weights(self, keep: PeerSession | None) -> None:
        for session in self.sessions.values():
            if session is not keep and session.current.mine:
                self.reset(session)
        self.interrupted.clear()
        self.exchange.restart()
