"""Times the turns of links whose members each step at their own pace."""

import math
import statistics
from collections import deque

from ....wire.peer_messages import Turn
from ..pacing import StepPace

_FAR_SLOWER = 2.5  # A neighbour whose steps take so many times as long is answered, not awaited.
_STRETCH = 2  # When turns are late, a message may reach so many times its usual length.


class LinkPace:
    """Plans a link's turns. Both ends aim at one moment, so each waits only half a round trip.

    Attributes:
        spoke_at: this member's step at the link's last turn, once there was one.
        steps: this member's steps between the last two turns.
        seconds: the time between two turns that the slower end wants.
    """

    def __init__(self) -> None:
        self.spoke_at: int | None = None
        self.steps, self.seconds = 1, 0.0
        self._due = -math.inf
        self._delays: deque[int] = deque(maxlen=5)

    def lateness(self, now: float, pace: StepPace) -> float:
        """Return the seconds by which the turn is late, rounded to the nearest end of a step."""
        return now + pace.seconds / 2 - self._due

    def plan(self, mine: Turn, theirs: Turn, spoke: float, came: float, round_trip: float) -> None:
        """Plan the next turn from the middle of the last, which is one moment for both ends."""
        middle = (spoke + came - round_trip / 2) / 2
        self.seconds = max(each.step_seconds * each.interval for each in (mine, theirs))
        self._due = middle + self.seconds
        far_slower = theirs.step_seconds > max(_FAR_SLOWER * mine.step_seconds, round_trip)
        if far_slower and mine.step_seconds:
            self._due = math.inf  # This member will answer, rather than wait out a slow step.

    def waited(self, steps: int) -> None:
        self._delays.append(steps)

    def delay(self, otherwise: int) -> int:
        return statistics.median_low(self._delays) if self._delays else otherwise


class StepBudget:
    """Divides the member's steps among its turns, as `Link.elapsed`, which sets their bytes.

    Giving each turn the steps since the member's last one would starve a link that always follows
    another closely.
    """

    def __init__(self) -> None:
        self.steps = 0

    def spend(self, since: int, degree: int, interval: int, soonest: float) -> int:
        """Return the steps for a link that spoke `since` steps ago, and can every `soonest` steps.

        A far or slow neighbour makes for longer messages, and a narrow link for fewer.
        """
        most = math.ceil(_STRETCH * max(interval, soonest) / degree)
        self.steps = min(self.steps, interval + most)
        spent = min(max(round(since / degree), self.steps - interval, 1), most, self.steps)
        self.steps -= spent
        return spent
