"""What a member's training thread and its chores share."""

import contextlib
import logging
import math
import threading
import time
from collections.abc import Iterator

from ...errors import MessageError
from ...transport.mesh import Mesh
from ...transport.shortage import is_shortage
from ...wire import peer_messages
from ...wire.peer_messages import Message, ModelVersion, Reset
from ..job import Job
from ..parameters.vectors import Vectors
from .pacing import Pace
from .session import PeerSession, Shared
from .versions import LEAST_SLACK
from .view import ModelView

logger = logging.getLogger("torch_adc")

_NEWS = 0.15  # of the timeout: how old the news of another's clock may be, beyond a round trip


class SwarmState:
    """Hold `lock` to touch any of it, or to read the model from a chore. A step holds it.

    Attributes:
        run_id, model_step: as in `ModelVersion`.
        steps: those that the member has taken, and those of others that it has relayed.
        stepped_at: the time of its last step.
        has_stepped: whether it has taken one since it got its present weights.
        orphans: of links that ended in the middle of a turn, which the rule has yet to hear of.
    """

    job: Job
    view: ModelView

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.lock = mesh, threading.RLock()
        self.sessions: dict[int, PeerSession] = {}
        self.run_id = self.model_step = self._began = self._loaded = self.steps = 0
        self.stepped_at, self.has_stepped = -math.inf, False
        self.pace = Pace()
        self.orphans: list[Shared] = []

    @property
    def vectors(self) -> Vectors:
        """The parameters that the rule works on."""
        return self.view.relayed or self.job.vectors

    def version(self) -> ModelVersion:
        farthest = max((self.mesh.health(link).round_trip for link in self.sessions), default=0)
        slack = self.pace.steps_in(_NEWS * self.mesh.timeout + 2 * farthest)
        return ModelVersion(
            self.run_id, self.model_step, LEAST_SLACK + int(slack), self._began, self._loaded
        )

    def running(self) -> list[PeerSession]:
        return [session for session in self.sessions.values() if session.shared.running]

    def send(self, session: PeerSession, message: Message, epoch: int | None = None) -> int:
        """Returns its length. Only with the `epoch` that it is meant for may the lock be free."""
        data = peer_messages.encode(message, session.epoch if epoch is None else epoch)
        self.mesh.send(session.link, data)
        return len(data)

    def clear(self, session: PeerSession) -> None:
        old, session.shared = session.shared, Shared()
        if old.spoken:
            self.orphans.append(old)

    def reset(self, session: PeerSession) -> None:
        """Both ends start again from their offers."""
        self.clear(session)
        session.epoch = (session.epoch + 1) % peer_messages.GENERATIONS
        self.send(session, Reset())

    @contextlib.contextmanager
    def risking(self, session: PeerSession) -> Iterator[None]:
        """A shortage in the block costs only this link, where elsewhere it would cost all."""
        try:
            yield
        except Exception as error:
            if not is_shortage(error):
                raise
            with self.lock:
                self.reject(
                    session, MessageError("this process is short of memory for its weights")
                )

    def reject(self, session: PeerSession, error: MessageError) -> None:
        cause = str(error).partition(". It changed nothing")[0]
        logger.warning("the link to member %s is dropped: %s", session.member, cause)
        self.clear(session)
        self.sessions.pop(session.link, None)
        self.mesh.drop(session.link)

    def become(self, run_id: int, model_step: int, keeping: PeerSession | None = None) -> None:
        """The weights are now others, so all that was built on the old ones is void."""
        self.run_id, self.model_step, self.has_stepped = run_id, model_step, False
        if self.run_id:
            self.job.run, self.mesh.clock.run = f"{run_id:x}", run_id
        for session in self.sessions.values():
            if session is not keeping and session.shared.mine:
                self.reset(session)
        self.orphans.clear()
        self.job.state.memory, self.job.state.scalars = {}, {}

    def join(self, run: ModelVersion, model_step: int, keeping: PeerSession | None = None) -> None:
        """The weights are now those of that run."""
        self._began, self._loaded = run.started_at, run.loaded_step
        self.become(run.run_id, model_step, keeping)

    def found(self) -> None:
        """Begin a new run, which gives way to any that is there already."""
        now = time.time_ns() // 1000
        self.join(ModelVersion(now, 0, 0, now), 0)

    def restart(self, run_id: int, model_step: int) -> None:
        """The weights are now those of a save."""
        run = self.version()
        if run_id != self.run_id:
            # It takes the place of the run that any neighbours have, which has not begun.
            started_at = self._began - 1 if self.sessions else time.time_ns() // 1000
            run = ModelVersion(run_id, model_step, 0, started_at, model_step)
        self.join(run, model_step)
