"""Holds what a member's training thread and worker thread share."""

import contextlib
import logging
import math
import threading
import time
from collections.abc import Iterator

from ...errors import MessageError
from ...exchanges.pairwise.exchange import PairwiseExchange
from ...transport.mesh import Mesh
from ...transport.shortage import is_shortage
from ...wire import peer_messages
from ...wire.peer_messages import Message, ModelVersion, Reset
from .pacing import StepPace
from .session import Generation, PeerSession
from .versions import LEAST_SLACK
from .view import ModelView

logger = logging.getLogger("torch_adc")

_CLOCK_AGE = 0.15  # A reading of the swarm's clock may be this part of the timeout out of date.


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
