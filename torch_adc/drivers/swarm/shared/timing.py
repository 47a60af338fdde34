"""Steps the swarm's clock, and times updates to reach each owner just as its round is due."""

from ....exchanges.shared.swarm.replica import Replica
from ....transport.mesh import Mesh
from ..pacing import StepPace

_FIRST_LEAD = 0.75  # Before any feedback, an update leaves this part of a round trip early.
_FEEDBACK = 0.2  # Each move corrects this part of the error in its update's arrival.
_FEW_EMPTY = 16  # So many steps in a row without a gradient still count, as skipped batches do.
_STANDSTILL = 1 / 15  # Any step moves a clock that has stood for this part of the timeout.
_STRIDE_STEPS = 8  # The stride is a mean over about so many steps.
# A pause has at least so many steps, so many times the last gap, and this part of the run.
_PAUSE_STEPS, _PAUSE_GAPS, _PAUSE_PART = 64, 8, 0.25


class UpdateTiming:
    """An update that comes early is stale by the time it counts, and a late one holds others up.

    Members hear the swarm's clock with different delays, so each goes by its owners' feedback.
    """

    def __init__(self, mesh: Mesh, pace: StepPace, replica: Replica) -> None:
        self._mesh, self._pace, self._replica = mesh, pace, replica
        self._stride = 1.0  # The clock moves on by about so much in one of this member's steps.
        self._corrections: dict[int, float] = {}
        self._first = self._empty_steps = self._gap = 0
        self._reading = 0, 0.0  # The clock reached that step at that time.

    def restart(self) -> None:
        """Count the next step from the present one, as the member has just got those weights."""
        self._first = self._mesh.clock.now
        self._reading = self._first, self._mesh.now()

    @property
    def has_paused(self) -> bool:
        """Return whether the swarm has gone unusually far since the last step."""
        now = self._mesh.clock.now
        least = max(_PAUSE_STEPS, _PAUSE_GAPS * self._gap, _PAUSE_PART * now)
        return now - self._reading[0] > least

    def step(self, has_gradient: bool, is_outvoted: bool) -> int:
        """Count a step on the swarm's clock. Return how far that has moved since the last one.

        Steps that add nothing may be very quick, and must not use up the others' schedule.
        """
        clock, now, (before, since) = self._mesh.clock, self._mesh.now(), self._reading
        self._empty_steps = 0 if has_gradient else self._empty_steps + 1
        adds_nothing = is_outvoted or self._empty_steps > _FEW_EMPTY
        has_stood = clock.now == before and now - since > _STANDSTILL * self._mesh.timeout
        if adds_nothing and self._replica.had_company and not has_stood:
            clock.stepped_to = clock.now
        else:
            clock.step(self._first + 1)
        if (passed := clock.now - before) > 0:
            self._stride += (min(passed, self._replica.period) - self._stride) / _STRIDE_STEPS
        if passed:
            self._reading = clock.now, now
        self._gap = max(passed, 0)
        return self._gap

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
