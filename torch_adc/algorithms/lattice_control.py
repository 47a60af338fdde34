"""How LatticeADC chooses its grids and drift gain, from a sample of each tensor.

The loops are compiled because, for a small model, a hundred NumPy calls would cost more than the
step itself. The constants were tuned on the validation splits of the jobs in `benchmarks/`.
"""

import functools
import math
from typing import NamedTuple

import numpy as np

from ..kernels.mixing import Weights
from ..kernels.runtime import Array, compiled

# The grid. Values are for coarseness 1.
GRID = 27.5  # in typical updates: the trade between bytes and accuracy that `coarseness` scales
SMALL_TENSOR_POWER = 0.4  # a tensor's grid goes as its size to this power, as small ones are cheap
FLOOR_IID, FLOOR_SKEWED = 0.1, 0.02  # of the peak grid; below, a falling rate would only buy bytes
SKEW_REFINES = 0.55  # the share of the grid given up under skew, where drift must show sooner
NEIGHBOUR_RATIO = 4  # at most so much finer than a neighbour's, or an idle node echoes its moves
HYSTERESIS = 1.62  # a grid stays while the target is within this factor, as a change costs traffic
FINEST, COARSEST = 2.0**-100, 2.0**100  # keeps a grid and its inverse within float32

# Mixing
MIXING = 0.65  # η; it falls as 1 / √coarseness, since coarser estimates are noisier
STABLE = 0.87  # the largest η·(1 − λ_N): beyond it, mixing with a step's delay oscillates

# The drift term
LEAK = 0.004  # 1 − ρ; lets the drift terms sum to zero again after a node is lost
SKEW = 0.10, 0.25  # the gate opens between these; IID shards mostly stay below 0.07
IDLE_GAIN = 0.01  # with the gate shut: any more integrates noise
OPEN_GAIN = 0.06  # added with the gate open at the peak rate; it grows as the rate, and noise, fall
MOST_GAIN = 0.2  # where that growth stops, to keep the integrator well damped

# The statistics
SAMPLE = 1024  # coordinates of each tensor, which give its update's RMS to a few percent
FAST = 0.02  # the newest value's weight in running means: about 50 steps, to follow a schedule
SLOW = 0.01  # the same for the pull of gossip, in which noise has to cancel
_TINY_RATE, _TINY = 1e-150, 1e-300  # stand in for zero; the first has the second as its square

# Each tensor's statistics. Updates are measured per unit of learning rate.
_LR, _PEAK, _WEIGHT, _SQUARE, _OPPOSED, _GRID, _PACE = range(7)


class Sampling(NamedTuple):
    """Tensor t is sampled at `columns[starts[t]:starts[t + 1]]`."""

    columns: Array
    starts: Array
    shares: Array  # of all parameters
    fineness: Array  # small tensors matter more for their bytes, and get finer grids


class State(NamedTuple):
    """Each has a row for each local node."""

    tensors: Array
    gate: Array  # from 0 on IID data to 1 under skew
    pull: Array  # how gossip has been moving each sampled coordinate


class Choices(NamedTuple):
    """What travels with each node's moves: its drift gain, and a grid for each tensor."""

    gains: Array
    grids: Array

    @classmethod
    def zeros(cls, nodes: int, tensors: int) -> "Choices":
        return cls(np.zeros(nodes), np.zeros((nodes, tensors)))

    def as_floats(self) -> Array:
        return np.concatenate([self.gains[:, None], self.grids], axis=1)

    def fill(self, rows: slice, floats: Array) -> None:
        """Undo `as_floats` for some rows."""
        self.gains[rows], self.grids[rows] = floats[:, 0], floats[:, 1:]


@functools.lru_cache(maxsize=16)
def sampling(offsets: bytes, most: int = SAMPLE) -> Sampling:
    firsts = np.frombuffer(offsets, np.int64)
    sizes, scatter = np.diff(firsts), np.sort(np.arange(most) * (5**0.5 - 1) / 2 % 1)
    picks = [np.arange(n) if n <= most else (scatter * n).astype(np.int64) for n in sizes]
    counts, shares = np.minimum(sizes, most), sizes / sizes.sum()
    columns = np.concatenate(picks) + np.repeat(firsts[:-1], counts)
    fineness = np.minimum(1, sizes / (sizes * shares).sum()) ** SMALL_TENSOR_POWER
    return Sampling(columns, np.concatenate([[0], counts.cumsum()]), shares, fineness)


def start(nodes: int, picked: Sampling, coarseness: float) -> State:
    """The gate starts open, so that skewed data is safe before it has been noticed."""
    return State(
        np.zeros((nodes, len(picked.shares), _PACE + 1)),
        np.full((nodes, 1), min(1.0, coarseness**-2)),
        np.zeros((nodes, len(picked.columns))),
    )


@functools.lru_cache(maxsize=16)
def mixing_rate(coarseness: float, smallest_eigenvalue: float) -> float:
    return min(
        MIXING / max(1, coarseness) ** 0.5, STABLE / max(round(1 - smallest_eigenvalue, 3), 1)
    )


@compiled
def observe(state: State, picked: Sampling, u: Array, lr: Array, keep: Array) -> None:
    """Take in a sampled update, and fill `keep` with ρ, which shrinks c along with the rate.

    Under skew, gossip keeps undoing what the optimizer does. `opposed` / `square` measures that.
    """
    for node in range(len(u)):
        skew = speed = 0.0
        for t in range(len(picked.shares)):
            stats, a, b = state.tensors[node, t], picked.starts[t], picked.starts[t + 1]
            unit = max(lr[node, t] if lr[node, t] > 0 else stats[_LR], _TINY_RATE)
            keep[node, t] = (1 - LEAK) * (unit / stats[_LR] if unit < stats[_LR] else 1.0)
            stats[_LR], stats[_PEAK], stats[_PACE] = unit, max(stats[_PEAK], unit), 0.0
            square = opposed = 0.0
            for k in range(a, b):
                square += u[node, k] * u[node, k]
                opposed -= u[node, k] * state.pull[node, k]
            if lr[node, t] > 0 and 0 < square < np.inf:  # standing still says nothing of the grid
                stats[_WEIGHT] += FAST * (1 - stats[_WEIGHT])
                stats[_SQUARE] += FAST * (square / (b - a) / unit**2 - stats[_SQUARE])
                stats[_OPPOSED] += FAST * (opposed / (b - a) / unit - stats[_OPPOSED])
                stats[_PACE] = SLOW
                speed += picked.shares[t] * FAST * unit / stats[_PEAK]
            skew += picked.shares[t] * stats[_OPPOSED] / (stats[_SQUARE] + _TINY)
        wanted = min(max((skew - SKEW[0]) / (SKEW[1] - SKEW[0]), 0.0), 1.0)
        state.gate[node, 0] += speed * (wanted - state.gate[node, 0])


@compiled
def choose(
    state: State,
    picked: Sampling,
    x: Array,
    weights: Weights,
    heard: Array,
    coarseness: float,
    eps: float,
) -> tuple[Array, Array]:
    """The fields of the local nodes' `Choices`. `heard` has the held nodes' last grids."""
    gains = np.empty(len(x), weights.values.dtype)
    grids = np.empty((len(x), heard.shape[1]), weights.values.dtype)
    for node in range(len(x)):
        gate, progress = state.gate[node, 0], 0.0
        floor = min(1.0, FLOOR_IID * coarseness * (1 - gate) + FLOOR_SKEWED * gate)
        for t in range(len(picked.shares)):
            stats, a, b = state.tensors[node, t], picked.starts[t], picked.starts[t + 1]
            progress += picked.shares[t] * stats[_LR] / stats[_PEAK]
            update = stats[_PEAK] * math.sqrt(stats[_SQUARE] / (stats[_WEIGHT] + _TINY))
            # Disagreement between nodes shrinks as √lr, so the grid does too, down to a floor.
            decay = max(math.sqrt(stats[_LR] / stats[_PEAK]), floor)
            target = GRID * coarseness * update * picked.fineness[t] * decay
            target *= 1 - SKEW_REFINES * gate
            agreed, size = True, 0.0
            for k in range(weights.starts[node], weights.starts[node + 1]):
                theirs = heard[weights.rows[k], t]
                agreed &= theirs == heard[node, t]
                target = max(target, theirs / NEIGHBOUR_RATIO)
            for k in range(a, b):
                size += abs(x[node, k]) / (b - a)
            resolution = eps * size if size < np.inf else 0.0
            target = min(max(target, resolution + FINEST), COARSEST)
            # Hysteresis must not keep neighbours on different grids.
            if not (agreed and stats[_GRID] / HYSTERESIS < target < HYSTERESIS * stats[_GRID]):
                stats[_GRID] = math.ldexp(0.5, math.frexp(target * 2**0.5)[1])  # the nearest 2^n
            grids[node, t] = stats[_GRID]
        idle = IDLE_GAIN / max(1.0, coarseness) ** 2
        gains[node] = idle + min(MOST_GAIN, OPEN_GAIN / math.sqrt(progress)) * gate
    return gains, grids


@compiled
def weigh(weights: Weights, gains: Array, eta: float) -> tuple[Array, Array]:
    """η·W, and that times each link's drift gain, on which both of its ends agree."""
    mixing, drifting = np.empty_like(weights.values), np.empty_like(weights.values)
    for node in range(len(weights.starts) - 1):
        for k in range(weights.starts[node], weights.starts[node + 1]):
            mixing[k] = weight = eta * weights.values[k]
            drifting[k] = weight * max(gains[node], gains[weights.rows[k]])
    return mixing, drifting


@compiled
def remember(state: State, picked: Sampling, gossiped: Array) -> float:
    """Take in how gossip moved the sample. Returns the geometric mean of all parameters' grids."""
    mean = 0.0
    for node in range(len(gossiped)):
        for t in range(len(picked.shares)):
            pace, unit = state.tensors[node, t, _PACE], state.tensors[node, t, _LR]
            mean += picked.shares[t] * math.log2(state.tensors[node, t, _GRID]) / len(gossiped)
            for k in range(picked.starts[t], picked.starts[t + 1]):
                newest = pace / unit * gossiped[node, k]
                state.pull[node, k] = (1 - pace) * state.pull[node, k] + newest
    return 2.0**mean
