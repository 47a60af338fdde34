"""Finds the tensors whose updates oscillate, and chooses their `Link.smoothing`.

An optimizer with momentum, or near its largest stable rate, oscillates with little damping. A
correction that arrives late can feed that oscillation until it diverges.

The test is a variance ratio. Independent updates add up like a random walk, so the squared norm of
their sum is the sum of their squared norms. The ratio of the two is above 1 for steady motion, and
far below 1 for updates that cancel. To find slower oscillations, the same test is applied to sums
of updates over longer windows. All sums forget exponentially.
"""

import numpy as np

from ...kernels.projection import WIDTH
from ...kernels.runtime import Array, compiled

_WINDOWS = 1, 3, 9, 27, 81, 243, 729  # A band compares one of these lengths with the next but one.
_BANDS = len(_WINDOWS) - 2
_SETTLING = 0.4  # A band's ratio is averaged over this part of its longer window.
_PLAIN = 0.2  # A lower ratio is clearly a fast oscillation. Healthy SGD stays above 0.25.
_LIKELY = 0.5  # Below this ratio all growth counts, however slow.
_POSSIBLE = 0.9  # Above this ratio no growth counts. A single update has a ratio of 1.
_GROWTH = 32  # Energy counts as growing once it has risen by this to the power of the ratio, or 2.

# These are steps of smoothing. Stability needs a few times 1 / (1 − momentum).
_LEAST, _USUAL, _LONG, _MOST = 8, 64, 512, 4096
_QUICKLY, _SLOWLY = 1.5, 1.02  # Clear oscillation raises it so each step, to `_USUAL` and `_LONG`.
_LEAP = 4  # Growth raises it so much at once that the tensor does not end up barely stable.
_DECAY = 0.5 ** (1 / 300)  # It falls by this factor in each step.
_RUNAWAY = 10  # An update this many times as large as the stable model's norm has diverged.
_HEAVY = 0.95  # Above this momentum slow swings grow, and look like steady motion.
_HORIZONS = 3  # Such a momentum is always smoothed over this many times 1 / (1 − momentum) steps.

# A tensor's history has a row for each window: the sum of the updates, and these of its band.
_SQUARES, _EXPECTED, _FOUND, _ENERGY, _FLOOR, _FILLED = range(WIDTH, WIDTH + 6)
HISTORY = len(_WINDOWS), _FILLED + 1


def least_smoothing(momenta: Array) -> Array:
    """Return the steps of smoothing that each tensor needs for its momentum alone."""
    return np.where(momenta > _HEAVY, _HORIZONS / np.maximum(1 - momenta, _HORIZONS / _MOST), 0)


@compiled
def _add_update(history: Array, update: Array) -> Array:
    """Add an update to the history, and return the squared norm of each window's sum."""
    powers = np.zeros(len(history))
    for k in range(len(history)):
        row, kept = history[k], 1 - 1 / _WINDOWS[k]
        for i in range(WIDTH):
            row[i] = kept * row[i] + update[i]
            powers[k] += row[i] ** 2
    for k in range(_BANDS):
        band, short, long = history[k], _WINDOWS[k], _WINDOWS[k + 2]
        band[_SQUARES] *= (1 - 1 / long) ** 2
        band[_SQUARES] += powers[k] * (1 - (1 - 1 / short) ** 2)
        band[_EXPECTED] += (band[_SQUARES] - band[_EXPECTED]) / (_SETTLING * long)
        band[_FOUND] += (powers[k + 2] - band[_FOUND]) / (_SETTLING * long)
        band[_FILLED] += (1 - band[_FILLED]) / long
        band[_ENERGY] += (powers[k] - band[_ENERGY]) / (long * band[_FILLED])
    return powers


@compiled
def _growing_window(history: Array) -> int:
    """Return the longer window of the fastest band in which an oscillation has grown, or 0."""
    for k in range(_BANDS):
        band, long = history[k], _WINDOWS[k + 2]
        ratio = band[_FOUND] / band[_EXPECTED]
        floor = band[_FLOOR] * (1 if ratio < _LIKELY else 1 + 1 / long)
        band[_FLOOR] = min(floor, band[_ENERGY]) if band[_FILLED] > 0.5 else band[_ENERGY]
        if ratio < _POSSIBLE and band[_ENERGY] > max(_GROWTH**ratio, 2) * band[_FLOOR]:
            for other in range(_BANDS):
                history[other, _FLOOR] = history[other, _ENERGY]
            return long
    return 0


@compiled
def _smoothing(steps: float, history: Array, update: Array) -> float:
    """Return a tensor's steps of smoothing after one more update."""
    powers = _add_update(history, update)
    if history[0, _FOUND] < _PLAIN * history[0, _EXPECTED]:
        steps = max(steps, min(max(_QUICKLY * steps, 2 * _LEAST), _USUAL))
        if powers[-2] < 2 * powers[2]:  # The tensor goes nowhere, so its neighbours miss nothing.
            steps = max(steps, min(_SLOWLY * steps, _LONG))
    window = _growing_window(history)
    return min(max(_LEAP * steps, 2 * window, _USUAL), _MOST) if window > 0 else steps


@compiled
def advance(
    updates: Array, sizes: Array, rates: Array, history: Array, smoothing: Array, stable: Array
) -> None:
    """Take in one step. Each argument has a row for each node.

    Args:
        updates: the projection of each tensor's update.
        sizes: the squared norm of the whole model's projection.
        rates: the learning rates. Updates are divided by them, so a schedule is not growth.
        stable: the largest of the `sizes` at which no tensor needed long smoothing.
    """
    update = np.empty(WIDTH)
    for node in range(len(rates)):
        longest = 0.0
        for t in range(rates.shape[1]):
            steps, energy = _DECAY * smoothing[node, t], 0.0
            for i in range(WIDTH):
                update[i] = updates[node, t, i] / rates[node, t]
                energy += np.float64(updates[node, t, i]) ** 2
            if rates[node, t] > 0 and 0 < energy < np.inf and steps < np.inf:
                steps = _smoothing(steps, history[node, t], update)
                if steps == _MOST and energy > _RUNAWAY**2 * stable[node]:
                    steps = np.inf
            smoothing[node, t], longest = steps if steps >= _LEAST else 0, max(longest, steps)
        if longest <= _LONG and sizes[node] < np.inf:
            stable[node] = max(stable[node], sizes[node])
