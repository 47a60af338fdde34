"""Holds LowRankADC's constants, and derives its coefficients from the ratio and the delay.

The constants were chosen on the validation data of the small GPT and of the reference job. Those
for late messages and for smoothing were chosen on quadratics, under SGD with momentum.
"""

import math

import numpy as np

from ..kernels.runtime import Array

_HIGH_BANDWIDTH_RATIO = 128  # Up to this ratio, there are enough bytes for a turn in every step.
_TURN_INTERVAL = 4  # At higher ratios, a link gains nothing from turns that are fewer steps apart.

# Outer momentum repeats each change of a reference over this many steps, or six delays if longer.
_MOMENTUM_STEPS = 55
# The repetition is this many times as long as the change. With drift correction as well, a gain
# above 1 is unstable.
_MOMENTUM_GAIN = 1.5
# Whitening is expensive, so a matrix gets its outer momentum only once in this many steps. Twice
# as many steps cost 0.5% in loss.
_MOMENTUM_PERIOD = 16
# Under more steps of smoothing than this, a node applies less outer momentum, which would be late.
_FULL_MOMENTUM_SMOOTHING = 48

# A node closes this fraction of the gap between a turn's two messages again in every later step.
_DRIFT_GAIN = 0.1
_DRIFT_DECAY = 0.02  # This fraction of the drift correction is forgotten in each step.
_DRIFT_PAUSE = 16  # Drift correction resumes this many steps after a tensor was last idle.

_LOOKAHEAD = 4.5  # A node sends where it will be in this many steps, or one fewer without delay.
_TRAIL_STEPS, _LATE_TRAIL_STEPS = 5, 12  # The moving average of x spans this many steps.
# As compression captures from the first to the second of these fractions of a difference, the
# tensor is increasingly taken to oscillate, and its lookahead fades out.
_STEADY_CAPTURE, _OSCILLATING_CAPTURE = 0.35, 0.55

_LATE = 2  # From this delay on, a correction arrives out of phase with the fastest oscillations.
_VERY_LATE = 12  # From this delay on, a correction arrives out of phase with most oscillations.
_EARLY = 0.65  # At long delays, a node subtracts this fraction of q / 2 as soon as it sends q.
_WITHHELD = 0.45  # At long delays, this fraction of the node's recent change is left unsent.
_OSCILLATING_GAIN = 0.55  # A late message carries this fraction of a difference that may oscillate.


class Tuning:
    """Computes the coefficients of LowRankADC's equations for one ratio and delay.

    Attributes:
        high_bandwidth: whether messages are large. They are then compressed with more care, and
            drift is corrected.
        late: whether a message may still be in flight at the node's next turn.
        uses_trail: whether the moving average of x is needed even without smoothing.
        momentum_gain: how far outer momentum moves in all, for each unit change of a reference.
        early: the fraction of q / 2 that a node subtracts from x when it sends a late message q.
    """

    def __init__(self, ratio: float, delay: int) -> None:
        self._delay = delay
        self.high_bandwidth, self.late = ratio <= _HIGH_BANDWIDTH_RATIO, delay >= _LATE
        self.uses_trail = self.late or not self.high_bandwidth
        self.momentum_gain = 1 if self.high_bandwidth else _MOMENTUM_GAIN
        self.early = _EARLY * min(delay / _VERY_LATE, 1) ** 0.5

    def shortest_period(self, matchings: int) -> int:
        """Return the fewest steps that are useful between one matching's turn and the next's."""
        return math.ceil(_TURN_INTERVAL / matchings) if self.uses_trail else 1

    def momentum_is_due(self, tensors: int, last: int, step: int) -> Array:
        """Return a mask of the tensors whose outer momentum falls due between two steps.

        The tensors are staggered, which spreads the work over the turns.
        """
        phases = _TURN_INTERVAL * np.arange(tensors)
        due: Array = (last + phases) // _MOMENTUM_PERIOD != (step + phases) // _MOMENTUM_PERIOD
        return due | self.high_bandwidth

    def momentum_fraction(self, steps: int) -> float:
        """Return the fraction of the outer-momentum buffer that is applied over `steps`."""
        return 1 - math.exp(-steps / max(_MOMENTUM_STEPS, 6 * self._delay))

    def node_momentum_share(self, smoothing: float) -> float:
        """Return the fraction of a reference's outer-momentum step that the node takes too."""
        return _FULL_MOMENTUM_SMOOTHING / max(smoothing, _FULL_MOMENTUM_SMOOTHING)

    def drift_gain(self, interval: int) -> float:
        """Return the fraction of the gap between two messages that joins the drift correction."""
        return _DRIFT_GAIN / max(self._delay, interval / 2, 1)

    def drift_decay(self, steps: int) -> float:
        """Return the fraction of the drift correction that is left after `steps`."""
        return (1 - _DRIFT_DECAY) ** steps

    def drift_pause(self, remaining: Array, idle: Array, steps: int) -> Array:
        """Count each tensor's pause in drift correction down by `steps`, or restart it if idle."""
        return np.where(idle, _DRIFT_PAUSE, np.maximum(remaining - steps, 0))

    def trail_weight(self, steps: int, smoothing: float = 0) -> float:
        """Return the fraction of its distance to x that the moving average covers in `steps`."""
        usual = max(_LATE_TRAIL_STEPS, 0.75 * self._delay) if self.late else _TRAIL_STEPS
        return 1 - (1 - 1 / max(usual, smoothing)) ** steps

    def lookaheads_and_gains(
        self, captured: Array, smoothing: Array, steps: int
    ) -> tuple[list[float], list[float]]:
        """Return each tensor's weight of x − trail in its difference, and that difference's gain.

        Looking ahead makes up for the time that a change waits in x − r. A change that compression
        captures well hardly waits, and would overshoot. So would a direction that has begun to
        oscillate, but compression captures that well too. A smoothed tensor gets a weight of −1, so
        that its moving average is sent in place of x.
        """
        band = _OSCILLATING_CAPTURE - _STEADY_CAPTURE
        steady = np.clip((_OSCILLATING_CAPTURE - captured) / band, 0, 1)
        ahead = 0.0
        if not self.high_bandwidth:
            ahead = (_LOOKAHEAD - (self._delay == 0)) * self.trail_weight(steps) / steps
        weights, gains = steady * ahead, np.ones(len(steady))
        if self.late:
            lateness = min((self._delay - _LATE) / (_VERY_LATE - _LATE), 1)
            weights = steady * ((1 - lateness) * ahead - lateness * _WITHHELD) - (1 - steady)
            gains = _OSCILLATING_GAIN + (1 - _OSCILLATING_GAIN) * steady
        return np.where(smoothing, -1, weights).tolist(), np.where(smoothing, 1, gains).tolist()
