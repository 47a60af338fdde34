"""When a link speaks, and for how many steps, if members go at their own pace."""

import math
import statistics
from collections import deque

from ...wire.peer_messages import Turn

_FAR_SLOWER = 2.5  # times this member's step
_STRETCH = 2  # times its usual length, which a message may reach when turns are late


class Pace:
    """Of a member's steps.

    Attributes:
        seconds: a step, as a median so that a pause does not count. 0 until there were two.
        latest: the seconds between the last two.
    """

    def __init__(self) -> None:
        self.seconds = self.latest = 0.0
        self._spans: deque[float] = deque(maxlen=15)
        self._last: float | None = None

    def step(self, now: float) -> None:
        if self._last is not None:
            self.latest = now - self._last
            self._spans.append(self.latest)
            self.seconds = statistics.median_low(self._spans)
        self._last = now

    def steps_in(self, seconds: float) -> float:
        return seconds / self.seconds if self.seconds else 0.0


class Timetable:
    """Both ends aim to speak at one moment, so that each waits for half a round trip only.

    Attributes:
        spoke_at: this member's step at the link's last turn, once there was one.
        steps: between its last two.
        seconds: from turn to turn, as the slower end would have it.
    """

    def __init__(self) -> None:
        self.spoke_at: int | None = None
        self.steps, self.seconds = 1, 0.0
        self._due = -math.inf
        self._delays: deque[int] = deque(maxlen=5)

    def lateness(self, now: float, pace: Pace) -> float:
        """In seconds. It is not negative from the step that ends nearest to the agreed moment."""
        return now + pace.seconds / 2 - self._due

    def plan(self, mine: Turn, theirs: Turn, spoke: float, came: float, round_trip: float) -> None:
        """Each end finds the same moment on its own clock, from the middle of the last turn."""
        middle = (spoke + came - round_trip / 2) / 2
        self.seconds = max(each.step_seconds * each.interval for each in (mine, theirs))
        self._due = middle + self.seconds
        if (
            theirs.step_seconds > max(_FAR_SLOWER * mine.step_seconds, round_trip)
            and mine.step_seconds
        ):
            self._due = math.inf  # better to answer than to wait out one of its steps

    def waited(self, steps: int) -> None:
        self._delays.append(steps)

    def delay(self, otherwise: int) -> int:
        return statistics.median_low(self._delays) if self._delays else otherwise


class Allowance:
    """Deals out the member's steps to its turns, as `Link.elapsed`. None is dealt twice.

    Turns come when they can. Giving each the steps since the last would starve a link that always
    follows another closely.
    """

    def __init__(self) -> None:
        self.steps = 0

    def deal(self, since: int, degree: int, interval: int, soonest: float) -> int:
        """For a link that last spoke `since` steps ago, and could at best after `soonest`.

        A far or slow neighbour makes for longer messages, and a narrow link for fewer.
        """
        most = math.ceil(_STRETCH * max(interval, soonest) / degree)
        self.steps = min(self.steps, interval + most)
        dealt = min(max(round(since / degree), self.steps - interval, 1), most, self.steps)
        self.steps -= dealt
        return dealt
