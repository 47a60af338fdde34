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

GRID = 27.5  # in typical updates, at coarseness 1
MIXING = 0.65  # η, at coarseness 1
STABLE = 0.87  # the largest η·(1 − λ_N): beyond it, mixing with a step's delay oscillates
SAMPLE = 1024  # coordinates of each tensor
LEAK = 0.004  # 1 − ρ; lets the drift terms sum to zero again after a node is lost
SKEW = 0.10, 0.25  # the gate opens between these; IID shards mostly stay below 0.07
_FAST, _SLOW = 0.02, 0.01  # the weight of the newest value in running means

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


@functools.lru_cache(maxsize=16)
def sampling(offsets: bytes) -> Sampling:
    firsts = np.frombuffer(offsets, np.int64)
    sizes, scatter = np.diff(firsts), np.sort(np.arange(SAMPLE) * (5**0.5 - 1) / 2 % 1)
    picks = [np.arange(n) if n <= SAMPLE else (scatter * n).astype(np.int64) for n in sizes]
    counts, shares = np.minimum(sizes, SAMPLE), sizes / sizes.sum()
    columns = np.concatenate(picks) + np.repeat(firsts[:-1], counts)
    fineness = np.minimum(1, sizes / (sizes * shares).sum()) ** 0.4
    return Sampling(columns, np.concatenate([[0], counts.cumsum()]), shares, fineness)


def start(nodes: int, picked: Sampling, coarseness: float) -> State:
    """The gate starts open, so that skewed data is safe before it has been noticed."""
    return State(
        np.zeros((nodes, len(picked.shares), _PACE + 1)),
        np.full((nodes, 1), min(1.0, coarseness**-2)),
        np.zeros((nodes, len(picked.columns))),
    )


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
            unit = max(lr[node, t] if lr[node, t] > 0 else stats[_LR], 1e-150)
            keep[node, t] = (1 - LEAK) * (unit / stats[_LR] if unit < stats[_LR] else 1.0)
            stats[_LR], stats[_PEAK], stats[_PACE] = unit, max(stats[_PEAK], unit), 0.0
            square = opposed = 0.0
            for k in range(a, b):
                square += u[node, k] * u[node, k]
                opposed -= u[node, k] * state.pull[node, k]
            if lr[node, t] > 0 and 0 < square < np.inf:  # standing still says nothing of the grid
                stats[_WEIGHT] += _FAST * (1 - stats[_WEIGHT])
                stats[_SQUARE] += _FAST * (square / (b - a) / unit**2 - stats[_SQUARE])
                stats[_OPPOSED] += _FAST * (opposed / (b - a) / unit - stats[_OPPOSED])
                stats[_PACE] = _SLOW
                speed += picked.shares[t] * _FAST * unit / stats[_PEAK]
            skew += picked.shares[t] * stats[_OPPOSED] / (stats[_SQUARE] + 1e-300)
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
) -> Array:
    """Each node's drift gain and then its grids. `heard` has those of the last step."""
    chosen = np.empty((len(x), heard.shape[1]), weights.values.dtype)
    for node in range(len(x)):
        gate, progress = state.gate[node, 0], 0.0
        floor = min(1.0, 0.1 * coarseness * (1 - gate) + 0.02 * gate)
        for t in range(len(picked.shares)):
            stats, a, b = state.tensors[node, t], picked.starts[t], picked.starts[t + 1]
            progress += picked.shares[t] * stats[_LR] / stats[_PEAK]
            update = stats[_PEAK] * math.sqrt(stats[_SQUARE] / (stats[_WEIGHT] + 1e-300))
            # Disagreement between nodes shrinks as √lr, so the grid does too, down to a floor.
            decay = max(math.sqrt(stats[_LR] / stats[_PEAK]), floor)
            target = GRID * coarseness * update * picked.fineness[t] * decay * (1 - 0.55 * gate)
            agreed, size = True, 0.0
            for k in range(weights.starts[node], weights.starts[node + 1]):
                theirs = heard[weights.rows[k], 1 + t]
                agreed &= theirs == heard[node, 1 + t]
                target = max(target, theirs / 4)  # or an idle node would echo moves in fine detail
            for k in range(a, b):
                size += abs(x[node, k]) / (b - a)
            resolution = eps * size if size < np.inf else 0.0
            target = min(max(target, resolution + 2.0**-100), 2.0**100)
            # Hysteresis avoids the traffic of a change of grid, but must not keep neighbours apart.
            if not (agreed and stats[_GRID] / 1.62 < target < 1.62 * stats[_GRID]):
                stats[_GRID] = math.ldexp(0.5, math.frexp(target * 2**0.5)[1])
            chosen[node, 1 + t] = stats[_GRID]
        idle = 0.01 / max(1.0, coarseness) ** 2
        chosen[node, 0] = idle + min(0.2, 0.06 / math.sqrt(progress)) * gate
    return chosen


@compiled
def weigh(weights: Weights, heard: Array, eta: float) -> tuple[Array, Array]:
    """η·W, and that times each link's drift gain, on which both of its ends agree."""
    mixing, drifting = np.empty_like(weights.values), np.empty_like(weights.values)
    for node in range(len(weights.starts) - 1):
        for k in range(weights.starts[node], weights.starts[node + 1]):
            mixing[k] = weight = eta * weights.values[k]
            drifting[k] = weight * max(heard[node, 0], heard[weights.rows[k], 0])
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
                state.pull[node, k] = (1 - pace) * state.pull[node, k] + pace / unit * gossiped[
                    node, k
                ]
    return 2.0**mean
