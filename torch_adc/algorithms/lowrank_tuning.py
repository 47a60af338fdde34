"""LowRankADC's constants, and how they follow from its two settings.

They were chosen on the validation data of the small GPT and of the reference job. The ones for late
messages and for smoothing were chosen on quadratics, under SGD with momentum.
"""

import math

import numpy as np

from ..kernels.runtime import Array

_RICH = 128  # the ratio up to which there are bytes for a turn in every step
_COAST = 55  # steps, or six delays, over which each move of a reference is made again
_PUSH = 1.5  # times its length. With drift correction as well, more than once is unstable.
_STRIDE = 16  # steps between a matrix's coastings, as levelling is dear. Twice as many cost 0.5%.
_INTERVAL = 4  # steps. A link gains nothing from more turns than that, unless rich.
_DRIFT = 0.1  # of each gap between two messages, which a node closes again in every later step
_LEAK = 0.02  # of that sum, forgotten in each step
_LEAD = 4.5  # steps of a node's motion that it sends ahead, or one less without delay
_CALM, _STORMY = 0.35, 0.55  # shares that C captures, between which leading turns to caution
_LATE = 2  # steps of delay from which a correction lands out of phase with the fastest swings
_VERY_LATE = 12  # and with most
_TRAIL, _LATE_TRAIL = 5, 12  # steps over which a node's motion is measured
_EARLY = 0.65  # of its half, a node gives up at once if messages are very late
_HELD_BACK = 0.45  # of its recent motion, it then leaves unsent
_CAUTIOUS = 0.55  # of a late difference that is sent, if it may be swinging
_FULL_COAST = 48  # steps of smoothing, beyond which a node coasts less: it would be too late
_RESTED = 16  # steps since a tensor was last left alone, after which its drift is corrected again


class Tuning:
    """Weights of the terms in the rule's equations.

    Attributes:
        rich: messages are large, so they are made precise and drift is corrected.
        late: messages outlast a turn.
        trails: whether the node's recent motion is needed.
        push: how far a node coasts, for each move of a reference.
        early: the share of its half that a node gives up when it sends.
    """

    def __init__(self, ratio: float, delay: int) -> None:
        self._delay = delay
        self.rich, self.late = ratio <= _RICH, delay >= _LATE
        self.trails = self.late or not self.rich
        self.push = 1 if self.rich else _PUSH
        self.early = _EARLY * min(delay / _VERY_LATE, 1) ** 0.5

    def shortest_period(self, matchings: int) -> int:
        return math.ceil(_INTERVAL / matchings) if self.trails else 1

    def coasts(self, tensors: int, last: int, step: int) -> Array:
        """Which tensors' time has come between two steps. They take turns, to spread the work."""
        phases = _INTERVAL * np.arange(tensors)
        due: Array = (last + phases) // _STRIDE != (step + phases) // _STRIDE
        return due | self.rich

    def coasted(self, steps: int) -> float:
        """The share of the moves to come that is made in so many steps."""
        return 1 - math.exp(-steps / max(_COAST, 6 * self._delay))

    def drift_gain(self, interval: int) -> float:
        return _DRIFT / max(self._delay, interval / 2, 1)

    def drift_left(self, steps: int) -> float:
        return (1 - _LEAK) ** steps

    def own_push(self, smoothing: float) -> float:
        """The share of a reference's coasting that the node makes too."""
        return _FULL_COAST / max(smoothing, _FULL_COAST)

    def rest(self, left: Array, idle: Array, steps: int) -> Array:
        """For each tensor, the steps until its drift is corrected again, or 0."""
        return np.where(idle, _RESTED, np.maximum(left - steps, 0))

    def caught_up(self, steps: int, smoothing: float = 0) -> float:
        """The share of its distance to x that the trail covers in so many steps."""
        usual = max(_LATE_TRAIL, 0.75 * self._delay) if self.late else _TRAIL
        return 1 - (1 - 1 / max(usual, smoothing)) ** steps

    def leads_and_gains(
        self, captured: Array, smoothing: Array, steps: int
    ) -> tuple[list[float], list[float]]:
        """For each tensor, the weight of x − trail in what is sent, and the share that is sent.

        Leading makes up for the wait in x − r. What C captures well hardly waits, and would
        overshoot. So would a direction that has begun to swing, but C captures that well too.
        Of a tensor that is smoothed, the trail itself is sent.
        """
        calm = np.clip((_STORMY - captured) / (_STORMY - _CALM), 0, 1)
        lead = 0 if self.rich else (_LEAD - (self._delay == 0)) * self.caught_up(steps) / steps
        leads, gains = calm * lead, np.ones(len(calm))
        if self.late:
            lateness = min((self._delay - _LATE) / (_VERY_LATE - _LATE), 1)
            leads = calm * ((1 - lateness) * lead - lateness * _HELD_BACK) - (1 - calm)
            gains = _CAUTIOUS + (1 - _CAUTIOUS) * calm
        return np.where(smoothing, -1, leads).tolist(), np.where(smoothing, 1, gains).tolist()
