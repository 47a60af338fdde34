"""Holds what a member's training thread and worker thread share, for the member and each link."""

import contextlib
import logging
import math
import threading
import time
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

from torch import Tensor

from ...errors import MessageError
from ...exchanges.pairwise.exchange import PairwiseExchange
from ...exchanges.pairwise.state import LinkEnd, Timing, Turn
from ...transport.mesh import Mesh
from ...transport.shortage import is_shortage
from ...wire import peer_messages
from ...wire.peer_messages import FullWeights, Message, ModelVersion, Offer, Reset
from .pacing import LinkPace, StepPace
from .versions import LEAST_SLACK, Decision
from .view import ModelView
from .weights import InitialWeights

logger = logging.getLogger("torch_adc")

_CLOCK_AGE = 0.15  # A reading of the swarm's clock may be this part of the timeout out of date.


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


class SwarmState:
    """A member's sessions, and the version of its weights. A step holds `lock`.

    The worker thread must hold it too, to use this state or to read the model.

    Attributes:
        run_id, model_step: `ModelVersion` describes these.
        steps: those that the member has taken, and those of others that it has relayed.
        stepped_at: the time of its last step.
        has_stepped: whether it has taken a step since it got its present weights.
        interrupted: generations that ended in the middle of a turn, which has yet to be heard.
    """

    def __init__(self, mesh: Mesh, exchange: PairwiseExchange) -> None:
        self.mesh, self.exchange, self.lock = mesh, exchange, threading.RLock()
        self.view, self.pace = ModelView(exchange.models), StepPace()
        self.sessions: dict[int, PeerSession] = {}
        self.interrupted: list[Generation] = []
        self.run_id = self.model_step = self._started_at = self._loaded_step = self.steps = 0
        self.stepped_at, self.has_stepped = -math.inf, False

    def version(self) -> ModelVersion:
        farthest = max((self.mesh.health(link).round_trip for link in self.sessions), default=0)
        slack = LEAST_SLACK + int(self.pace.steps_in(_CLOCK_AGE * self.mesh.timeout + 2 * farthest))
        return ModelVersion(
            self.run_id, self.model_step, slack, self._started_at, self._loaded_step
        )

    def running(self) -> list[PeerSession]:
        return [session for session in self.sessions.values() if session.current.running]

    def send(self, session: PeerSession, message: Message, generation: int | None = None) -> int:
        """Return the message's length. A caller without the lock must name the generation."""
        data = peer_messages.encode(message, session.resets if generation is None else generation)
        self.mesh.send(session.link, data)
        return len(data)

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
        cause = str(error).partition(". It changed nothing")[0]
        logger.warning("the link to member %s is dropped: %s", session.member, cause)
        with self.lock:
            self.clear(session)
            self.sessions.pop(session.link, None)
            self.mesh.drop(session.link)

    @contextlib.contextmanager
    def dropped_if_out_of_memory(self, session: PeerSession) -> Iterator[None]:
        """Make a lack of memory in the block cost only this link. Elsewhere it costs all links."""
        try:
            yield
        except Exception as error:
            if not is_shortage(error):
                raise
            self.reject(session, MessageError("this process is short of memory for its weights"))

    def set_version(self, run_id: int, model_step: int, keep: PeerSession | None = None) -> None:
        """Record that the weights were replaced, and discard all that was built on the old ones."""
        self.run_id, self.model_step, self.has_stepped = run_id, model_step, False
        self.mesh.clock.run = run_id or self.mesh.clock.run
        for session in self.sessions.values():
            if session is not keep and session.current.mine:
                self.reset(session)
        self.interrupted.clear()
        self.exchange.restart()

    def join_run(self, run: ModelVersion, model_step: int, keep: PeerSession | None = None) -> None:
        self._started_at, self._loaded_step = run.started_at, run.loaded_step
        self.set_version(run.run_id, model_step, keep)

    def start_run(self) -> None:
        """Start a new run ID. The weights of an older run take precedence."""
        now = time.time_ns() // 1000
        self.join_run(ModelVersion(now, 0, 0, now), 0)

    def resume_run(self, run_id: int, model_step: int) -> None:
        """Record that the weights are now those of a save."""
        run = self.version()
        if run_id != self.run_id:
            # The save takes the place of the run that any neighbours have, which has not begun.
            started_at = self._started_at - 1 if self.sessions else time.time_ns() // 1000
            run = ModelVersion(run_id, model_step, 0, started_at, model_step)
        self.join_run(run, model_step)
