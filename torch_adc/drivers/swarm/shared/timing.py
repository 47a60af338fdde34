"""Times a member's updates so that they reach each owner just as its round is due."""

from ....exchanges.shared.swarm.replica import Replica
from ....transport.mesh import Mesh
from ..pacing import StepPace

_FIRST_LEAD = 0.75  # Before any feedback, an update leaves this part of a round trip early.
_FEEDBACK = 0.2  # Each move corrects this part of the error in its update's arrival.
_STRIDE_STEPS = 8  # The stride is a mean over about so many steps.


class UpdateTiming:
    """An update that comes early is stale by the time it counts, and a late one holds others up.

    Members hear the swarm's clock with different delays, so each goes by its owners' feedback.
    """

    def __init__(self, mesh: Mesh, pace: StepPace, replica: Replica) -> None:
        self._mesh, self._pace, self._replica = mesh, pace, replica
        self._stride = 1.0  # The clock moves on by about so much in one of this member's steps.
        self._corrections: dict[int, float] = {}

    def on_step(self, swarm_steps: int) -> None:
        self._stride += (min(swarm_steps, self._replica.period) - self._stride) / _STRIDE_STEPS

    def on_feedback(self, link: int, early: int) -> None:
        """A slow member's updates arrive over a whole stride, which should end in time."""
        most, known = self._replica.period / 2, self._corrections.get(link, 0.0)
        error = min(max(early - (self._stride - 1) / 2, -most), most)
        self._corrections[link] = min(max(known - _FEEDBACK * error, -most), 2 * most)
        for gone in self._corrections.keys() - {link, *(s.source for s in self._replica.shares)}:
            del self._corrections[gone]

    def lead(self, link: int) -> float:
        """Return how many swarm steps before a round is due its update should leave on a link."""
        on_the_way = self._pace.steps_in(_FIRST_LEAD * self._mesh.health(link).least_round_trip)
        return self._stride * (1 + on_the_way) - 1 + self._corrections.get(link, 0.0)
