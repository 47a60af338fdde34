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
from ...wire import bonds
from ...wire.bonds import Message, Reset, Standing
from ..job import Job
from ..parameters.vectors import Vectors
from .bond import Bond, Shared
from .pacing import Pace
from .standing import LEAST_SLACK
from .view import ModelView

logger = logging.getLogger("torch_adc")

_NEWS = 0.15  # of the timeout: how old the news of another's clock may be, beyond a round trip


class Station:
    """Hold `lock` to touch any of it, or to read the model from a chore. A step holds it.

    Attributes:
        lineage, vintage: as in `Standing`.
        steps: those that the member has taken, and those of others that it has relayed.
        stepped_at: the time of its last step.
        has_stepped: whether it has taken one since it got its present weights.
        orphans: of links that ended in the middle of a turn, which the rule has yet to hear of.
    """

    job: Job
    view: ModelView

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.lock = mesh, threading.RLock()
        self.bonds: dict[int, Bond] = {}
        self.lineage = self.vintage = self._began = self._loaded = self.steps = 0
        self.stepped_at, self.has_stepped = -math.inf, False
        self.pace = Pace()
        self.orphans: list[Shared] = []

    @property
    def vectors(self) -> Vectors:
        """The parameters that the rule works on."""
        return self.view.relayed or self.job.vectors

    def standing(self) -> Standing:
        farthest = max((self.mesh.health(link).round_trip for link in self.bonds), default=0)
        slack = self.pace.steps_in(_NEWS * self.mesh.timeout + 2 * farthest)
        return Standing(
            self.lineage, self.vintage, LEAST_SLACK + int(slack), self._began, self._loaded
        )

    def running(self) -> list[Bond]:
        return [bond for bond in self.bonds.values() if bond.shared.running]

    def send(self, bond: Bond, message: Message, epoch: int | None = None) -> int:
        """Returns its length. Only with the `epoch` that it is meant for may the lock be free."""
        data = bonds.encode(message, bond.epoch if epoch is None else epoch)
        self.mesh.send(bond.link, data)
        return len(data)

    def clear(self, bond: Bond) -> None:
        old, bond.shared = bond.shared, Shared()
        if old.spoken:
            self.orphans.append(old)

    def reset(self, bond: Bond) -> None:
        """Both ends start again from their offers."""
        self.clear(bond)
        bond.epoch = (bond.epoch + 1) % bonds.EPOCHS
        self.send(bond, Reset())

    @contextlib.contextmanager
    def risking(self, bond: Bond) -> Iterator[None]:
        """A shortage in the block costs only this link, where elsewhere it would cost all."""
        try:
            yield
        except Exception as error:
            if not is_shortage(error):
                raise
            with self.lock:
                self.reject(bond, MessageError("this process is short of memory for its weights"))

    def reject(self, bond: Bond, error: MessageError) -> None:
        cause = str(error).partition(". It changed nothing")[0]
        logger.warning("the link to member %s is dropped: %s", bond.member, cause)
        self.clear(bond)
        self.bonds.pop(bond.link, None)
        self.mesh.drop(bond.link)

    def become(self, lineage: int, vintage: int, keeping: Bond | None = None) -> None:
        """The weights are now others, so all that was built on the old ones is void."""
        self.lineage, self.vintage, self.has_stepped = lineage, vintage, False
        if self.lineage:
            self.job.run, self.mesh.clock.run = f"{lineage:x}", lineage
        for bond in self.bonds.values():
            if bond is not keeping and bond.shared.mine:
                self.reset(bond)
        self.orphans.clear()
        self.job.state.memory, self.job.state.scalars = {}, {}

    def join(self, run: Standing, vintage: int, keeping: Bond | None = None) -> None:
        """The weights are now those of that run."""
        self._began, self._loaded = run.began, run.loaded
        self.become(run.lineage, vintage, keeping)

    def found(self) -> None:
        """Begin a new run, which gives way to any that is there already."""
        now = time.time_ns() // 1000
        self.join(Standing(now, 0, 0, now), 0)

    def restart(self, lineage: int, vintage: int) -> None:
        """The weights are now those of a save."""
        run = self.standing()
        if lineage != self.lineage:
            # It takes the place of the run that any neighbours have, which has not begun.
            began = self._began - 1 if self.bonds else time.time_ns() // 1000
            run = Standing(lineage, vintage, 0, began, vintage)
        self.join(run, vintage)
