"""What a member's training thread and its chores share."""

import logging
import threading
import time

from ...errors import MessageError
from ...transport.mesh import Mesh
from ...wire import bonds
from ...wire.bonds import Message, Reset, Standing
from ..job import Job
from .bond import Bond, Shared
from .pacing import Pace
from .standing import LEAST_SLACK

logger = logging.getLogger("torch_adc")

_NEWS = 0.15  # of the timeout: how old the news of another's clock may be, beyond a round trip


class Station:
    """Hold `lock` to touch any of it, or to read the model from a chore. A step holds it.

    Attributes:
        lineage, vintage: as in `Standing`.
        orphans: of links that ended in the middle of a turn, which the rule has yet to hear of.
    """

    job: Job

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.lock = mesh, threading.RLock()
        self.bonds: dict[int, Bond] = {}
        self.lineage = self.vintage = 0
        self.pace = Pace()
        self.orphans: list[Shared] = []

    def standing(self) -> Standing:
        farthest = max((self.mesh.health(link).round_trip for link in self.bonds), default=0)
        slack = self.pace.steps_in(_NEWS * self.mesh.timeout + 2 * farthest)
        return Standing(self.lineage, self.vintage, LEAST_SLACK + int(slack))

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

    def reject(self, bond: Bond, error: MessageError) -> None:
        cause = str(error).partition(". It changed nothing")[0]
        logger.warning("the link to member %s is dropped: %s", bond.member, cause)
        self.clear(bond)
        self.bonds.pop(bond.link, None)
        self.mesh.drop(bond.link)

    def become(self, lineage: int, vintage: int, keeping: Bond | None = None) -> None:
        """In the training thread: the weights are now others, so all built on the old is void."""
        self.lineage, self.vintage = lineage, vintage
        if lineage:
            self.job.run = f"{lineage:x}"
        for bond in self.bonds.values():
            if bond is not keeping and bond.shared.mine:
                self.reset(bond)
        self.orphans.clear()
        self.job.state.memory, self.job.state.scalars = {}, {}

    def found(self) -> None:
        """Begin a lineage, which gives way to any that is there already."""
        self.become(time.time_ns() // 1000, 0)
