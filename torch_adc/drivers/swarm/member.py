"""Holds what a member's training thread and worker thread share, under any algorithm."""

import logging
import math
import threading
import time
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Generic, TypeVar

from ...errors import MessageError
from ...parameters.layout import Table
from ...reporting import printable
from ...transport.mesh import Mesh
from ...wire import peer_messages, records
from ...wire.owner_messages import Others
from ...wire.peer_messages import Message, ModelVersion
from . import weights
from .pacing import StepPace
from .versions import LEAST_SLACK

logger = logging.getLogger("torch_adc")

_CLOCK_AGE = 0.15  # A reading of the swarm's clock may be this part of the timeout out of date.


@dataclass(eq=False)
class Session:
    """A link of the swarm's graph, from when it opens to when it closes.

    Attributes:
        resets: counts the link's generations. A message of an earlier one is ignored.
    """

    link: int
    member: str
    resets: int = 0


AnySession = TypeVar("AnySession", bound=Session)


class MemberState(ABC, Generic[AnySession]):
    """A member's sessions, and the version of its weights. A step holds `lock`.

    The worker thread must hold it too, to read the model.

    Attributes:
        run_id, model_step: `ModelVersion` describes these.
        has_stepped: whether it has taken a step since it got its present weights.
        joined: whether it has ever taken over another member's weights.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.lock, self.pace = mesh, threading.RLock(), StepPace()
        self.sessions: dict[int, AnySession] = {}
        self.run_id = self.model_step = self._started_at = self._loaded_step = 0
        self.stepped_at, self.has_stepped, self.joined = -math.inf, False, False

    def version(self) -> ModelVersion:
        links = list(self.sessions)
        farthest = max((self.mesh.health(link).round_trip for link in links), default=0)
        slack = LEAST_SLACK + int(self.pace.steps_in(_CLOCK_AGE * self.mesh.timeout + 2 * farthest))
        return ModelVersion(
            self.run_id, self.model_step, slack, self._started_at, self._loaded_step
        )

    def send(self, session: Session, message: Message, generation: int | None = None) -> int:
        """Return the message's length. A caller without the lock must name the generation."""
        data = peer_messages.encode(message, session.resets if generation is None else generation)
        self.mesh.send(session.link, data)
        return len(data)

    def others(self, tensors: Table, frozen: bytes, *, run: int, is_answer: bool) -> Others:
        table = records.dumps(weights.copied(tensors))
        return Others(run, self.mesh.clock.now, frozen, is_answer, table)

    def drop(self, link: int, member: str, error: MessageError) -> None:
        cause = str(error).partition(". It changed nothing")[0]
        described = self.mesh.describe(member)
        logger.warning("the link to %s is dropped: %s", described, printable(cause))
        self.mesh.drop(link)

    def set_version(self, run_id: int, model_step: int, keep: AnySession | None = None) -> None:
        """Record that the weights were replaced, by those that came through any session `keep`."""
        self.run_id, self.model_step, self.has_stepped = run_id, model_step, False
        self.mesh.clock.run = run_id or self.mesh.clock.run
        self._discard_old_weights(keep)

    @abstractmethod
    def _discard_old_weights(self, keep: AnySession | None) -> None:
        """Discard all that was built on the weights that were replaced."""

    def join_run(self, run: ModelVersion, model_step: int, keep: AnySession | None = None) -> None:
        self._started_at, self._loaded_step = run.started_at, run.loaded_step
        self.set_version(run.run_id, model_step, keep)

    def start_run(self, step: int = 0) -> None:
        """Start a new run ID. An older run comes first, and the steps up to `step` do not count."""
        now = time.time_ns() // 1000
        self.join_run(ModelVersion(now, step, 0, now, step), step)

    def resume_run(self, run_id: int, model_step: int) -> None:
        """Record that the weights are now those of a save."""
        run = self.version()
        if run_id != self.run_id:
            # The save takes the place of the run that any neighbours have, which has not begun.
            started_at = self._started_at - 1 if self.sessions else time.time_ns() // 1000
            run = ModelVersion(run_id, model_step, 0, started_at, model_step)
        self.join_run(run, model_step)

    def leave_run(self, own: ModelVersion, giver: str) -> None:
        """Give up the run `own` for that of another member."""
        clock = self.mesh.clock
        if own.loaded_step:
            clock.stepped_to = clock.heard = 0  # The save's clock would end the other run.
        if own.loaded_step or own.model_step > LEAST_SLACK:
            logger.warning(
                "this member has met another run with the same key and model, and takes over the "
                "weights of %s. Its own run, at step %d, is now only in its saves. To keep "
                "runs apart, give each its own key",
                self.mesh.describe(giver),
                own.model_step,
            )
