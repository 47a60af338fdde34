"""Measures the pace of a member's steps."""

import statistics
from collections import deque


class StepPace:
    """Measures how long a member's steps take.

    Attributes:
        seconds: the median of the latest steps, so that a pause does not count. It starts at 0.
        latest: the seconds between the last two steps.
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
