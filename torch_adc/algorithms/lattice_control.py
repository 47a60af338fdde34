"""Chooses LatticeADC's grids and drift gains, from a sample of each tensor.

Data is *skewed* if nodes draw it from different distributions. Each node's *gate* runs from 0 to 1,
and says how sure the node is of that.

The loops are compiled because, for a small model, a hundred NumPy calls would cost more than the
step itself. The constants were tuned on the validation splits of the jobs in `benchmarks/`.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..kernels.mixing import Weights
from ..kernels.runtime import Array, compiled

# These constants set the grid at a coarseness of 1.
GRID = 27.5  # The grid is this many typical updates, which trades bytes against accuracy.
# A tensor's grid grows as its size to this power, because small tensors are cheap to send.
SMALL_TENSOR_POWER = 0.4
# The grid stays above this fraction of its peak. A finer one would only cost bytes.
FLOOR_IID, FLOOR_SKEWED = 0.1, 0.02
SKEW_REFINES = 0.55  # Skew shrinks the grid by this fraction, so that drift shows sooner.
# A grid is at most this many times finer than a neighbour's, or an idle node would echo its moves.
NEIGHBOUR_RATIO = 4
# A grid stays while its target is within this factor, because a change costs traffic.
HYSTERESIS = 1.62
FINEST, COARSEST = 2.0**-100, 2.0**100  # These keep a grid and its inverse within float32.

# These constants set the mixing rate η.
MIXING = 0.65  # η starts here and falls as 1 / √coarseness, as coarser estimates are noisier.
STABLE = 0.87  # If η·(1 − λ_N) were larger, mixing with a delay of one step would oscillate.

# These constants set the drift correction.
LEAK = 0.004  # This is 1 − ρ. It lets the corrections sum to zero again after a node is lost.
SKEW = 0.10, 0.25  # The gate opens between these values. IID shards mostly stay below 0.07.
IDLE_GAIN = 0.01  # This is the gain with the gate shut. A larger one would integrate noise.
# An open gate adds this gain at the peak learning rate, and more as the rate and its noise fall.
OPEN_GAIN = 0.06
MOST_GAIN = 0.2  # The added gain stops growing here, which keeps the integrator well damped.

# These constants set how the statistics are estimated.
SAMPLE = 1024  # This many coordinates of a tensor give its update's RMS to a few percent.
FAST = 0.02  # Running means give the newest value this weight, to follow a schedule in 50 steps.
SLOW = 0.01  # The running mean of gossip's effect is slower, because noise has to cancel in it.
# These replace zero in divisions. The second is the square of the first.
_TINY_RATE, _TINY = 1e-150, 1e-300

# These index each tensor's statistics. Updates are measured per unit of learning rate.
_LR, _PEAK, _WEIGHT, _SQUARE, _OPPOSED, _GRID, _PACE = range(7)


class Sampling(NamedTuple):
    """Lists the coordinates at which each tensor is sampled.

    Attributes:
        columns, starts: tensor t is sampled at `columns[starts[t]:starts[t + 1]]`.
        shares: each tensor's fraction of all parameters.
        fineness: a factor for each tensor's grid. Small tensors matter more for their bytes, and
            get finer grids.
    """

    columns: Array
    starts: Array
    shares: Array
    fineness: Array


class Statistics(NamedTuple):
    """Holds running statistics, with a row for each local node. The fields are checkpoint keys.

    Attributes:
        tensors: each tensor's statistics, indexed by `_LR` to `_PACE`.
        gate: a number that goes from 0 on IID data to 1 on skewed data.
        pull: the running mean of how gossip has moved each sampled coordinate.
    """

    tensors: Array
    gate: Array
    pull: Array


class Choices(NamedTuple):
    """Holds the floats in each node's message: its drift gain, and a grid for each tensor."""

    gains: Array
    grids: Array

    @classmethod
    def zeros(cls, nodes: int, tensors: int) -> "Choices":
        return cls(np.zeros(nodes), np.zeros((nodes, tensors)))

    def as_floats(self) -> Array:
        return np.concatenate([self.gains[:, None], self.grids], axis=1)

    def fill(self, rows: slice, floats: Array) -> None:
        """Set some rows from the array that `as_floats` made of them."""
        self.gains[rows], self.grids[rows] = floats[:, 0], floats[:, 1:]


@functools.lru_cache(maxsize=16)
def sampling(offsets: bytes, most: int = SAMPLE) -> Sampling:
    """Choose up to `most` well-spread coordinates of each tensor, given int64 offsets as bytes."""
    firsts = np.frombuffer(offsets, np.int64)
    sizes, scatter = np.diff(firsts), np.sort(np.arange(most) * (5**0.5 - 1) / 2 % 1)
    picks = [np.arange(n) if n <= most else (scatter * n).astype(np.int64) for n in sizes]
    counts, shares = np.minimum(sizes, most), sizes / sizes.sum()
    columns = np.concatenate(picks) + np.repeat(firsts[:-1], counts)
    fineness = np.minimum(1, sizes / (sizes * shares).sum()) ** SMALL_TENSOR_POWER
    return Sampling(columns, np.concatenate([[0], counts.cumsum()]), shares, fineness)


def initial_statistics(nodes: int, sample: Sampling, coarseness: float) -> Statistics:
    """Return statistics with the gate open, so that skewed data is safe before it is detected."""
    return Statistics(
        np.zeros((nodes, len(sample.shares), _PACE + 1)),
        np.full((nodes, 1), min(1.0, coarseness**-2)),
        np.zeros((nodes, len(sample.columns))),
    )


@functools.lru_cache(maxsize=16)
def mixing_rate(coarseness: float, smallest_eigenvalue: float) -> float:
    return min(
        MIXING / max(1, coarseness) ** 0.5, STABLE / max(round(1 - smallest_eigenvalue, 3), 1)
    )


@compiled
def observe_update(state: Statistics, sample: Sampling, u: Array, lr: Array, keep: Array) -> None:
    """Record a sampled update, and fill `keep` with ρ, which shrinks c with the learning rate.

    On skewed data, gossip keeps undoing what the optimizer does. `opposed` / `square` measures
    that.
    """
    for node in range(len(u)):
        skew = speed = 0.0
        for t in range(len(sample.shares)):
            stats, a, b = state.tensors[node, t], sample.starts[t], sample.starts[t + 1]
            unit = max(lr[node, t] if lr[node, t] > 0 else stats[_LR], _TINY_RATE)
            keep[node, t] = (1 - LEAK) * (unit / stats[_LR] if unit < stats[_LR] else 1.0)
            stats[_LR], stats[_PEAK], stats[_PACE] = unit, max(stats[_PEAK], unit), 0.0
            square = opposed = 0.0
            for k in range(a, b):
                square += u[node, k] * u[node, k]
                opposed -= u[node, k] * state.pull[node, k]
            # An update of zero says nothing about the grid.
            if lr[node, t] > 0 and 0 < square < np.inf:
                stats[_WEIGHT] += FAST * (1 - stats[_WEIGHT])
                stats[_SQUARE] += FAST * (square / (b - a) / unit**2 - stats[_SQUARE])
                stats[_OPPOSED] += FAST * (opposed / (b - a) / unit - stats[_OPPOSED])
                stats[_PACE] = SLOW
                speed += sample.shares[t] * FAST * unit / stats[_PEAK]
            skew += sample.shares[t] * stats[_OPPOSED] / (stats[_SQUARE] + _TINY)
        wanted = min(max((skew - SKEW[0]) / (SKEW[1] - SKEW[0]), 0.0), 1.0)
        state.gate[node, 0] += speed * (wanted - state.gate[node, 0])


@compiled
def choose(
    state: Statistics,
    sample: Sampling,
    x: Array,
    weights: Weights,
    last_grids: Array,
    coarseness: float,
    eps: float,
) -> tuple[Array, Array]:
    """Return the local nodes' drift gains and grids, given the grids that all held nodes sent."""
    gains = np.empty(len(x), weights.values.dtype)
    grids = np.empty((len(x), last_grids.shape[1]), weights.values.dtype)
    for node in range(len(x)):
        gate, progress = state.gate[node, 0], 0.0
        floor = min(1.0, FLOOR_IID * coarseness * (1 - gate) + FLOOR_SKEWED * gate)
        for t in range(len(sample.shares)):
            stats, a, b = state.tensors[node, t], sample.starts[t], sample.starts[t + 1]
            progress += sample.shares[t] * stats[_LR] / stats[_PEAK]
            update = stats[_PEAK] * math.sqrt(stats[_SQUARE] / (stats[_WEIGHT] + _TINY))
            # Disagreement between nodes shrinks as √lr, so the grid does too, down to a floor.
            decay = max(math.sqrt(stats[_LR] / stats[_PEAK]), floor)
            target = GRID * coarseness * update * sample.fineness[t] * decay
            target *= 1 - SKEW_REFINES * gate
            agreed, size = True, 0.0
            for k in range(weights.starts[node], weights.starts[node + 1]):
                theirs = last_grids[weights.rows[k], t]
                agreed &= theirs == last_grids[node, t]
                target = max(target, theirs / NEIGHBOUR_RATIO)
            for k in range(a, b):
                size += abs(x[node, k]) / (b - a)
            resolution = eps * size if size < np.inf else 0.0
            target = min(max(target, resolution + FINEST), COARSEST)
            # Hysteresis must not keep neighbours on different grids.
            if not (agreed and stats[_GRID] / HYSTERESIS < target < HYSTERESIS * stats[_GRID]):
                # The new grid is the nearest power of two.
                stats[_GRID] = math.ldexp(0.5, math.frexp(target * 2**0.5)[1])
            grids[node, t] = stats[_GRID]
        idle = IDLE_GAIN / max(1.0, coarseness) ** 2
        gains[node] = idle + min(MOST_GAIN, OPEN_GAIN / math.sqrt(progress)) * gate
    return gains, grids


@compiled
def link_weights(weights: Weights, gains: Array, eta: float) -> tuple[Array, Array]:
    """Return η·W, and η·W times each link's drift gain, on which both of its ends agree."""
    mixing, drifting = np.empty_like(weights.values), np.empty_like(weights.values)
    for node in range(len(weights.starts) - 1):
        for k in range(weights.starts[node], weights.starts[node + 1]):
            mixing[k] = weight = eta * weights.values[k]
            drifting[k] = weight * max(gains[node], gains[weights.rows[k]])
    return mixing, drifting


@compiled
def observe_gossip(state: Statistics, sample: Sampling, gossiped: Array) -> float:
    """Record how gossip moved the sample, and return the geometric mean of all values' grids."""
    mean = 0.0
    for node in range(len(gossiped)):
        for t in range(len(sample.shares)):
            pace, unit = state.tensors[node, t, _PACE], state.tensors[node, t, _LR]
            mean += sample.shares[t] * math.log2(state.tensors[node, t, _GRID]) / len(gossiped)
            for k in range(sample.starts[t], sample.starts[t + 1]):
                newest = pace / unit * gossiped[node, k]
                state.pull[node, k] = (1 - pace) * state.pull[node, k] + newest
    return 2.0**mean
