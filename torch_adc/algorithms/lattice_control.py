"""How LatticeADC chooses its grids and drift gain, from a sample of each tensor.

Arrays have a row for each local node, and a column for each tensor or each sampled coordinate. The
constants were tuned on the validation splits of the jobs in `benchmarks/`.
"""

import functools
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..kernels import lattice
from ..kernels.runtime import Array
from .nodes import Nodes

GRID = 27.5  # in typical updates, at coarseness 1
MIXING = 0.65  # η, at coarseness 1
STABLE = 0.87  # the largest η·(1 − λ_N): beyond it, mixing with a step's delay oscillates
SAMPLE = 1024  # coordinates of each tensor
DECAY = 0.98  # of the running means
LEAK = 0.004  # 1 − ρ; lets the drift terms sum to zero again after a node is lost
SKEW = 0.10, 0.25  # the gate opens between these; IID shards mostly stay below 0.07

State = dict[str, Array]


class _Sampling(NamedTuple):
    columns: Array
    starts: Array
    counts: Array
    shares: Array  # of all parameters
    fineness: Array  # small tensors matter more for their bytes, and get finer grids


@functools.lru_cache(maxsize=16)
def _sampling_for(offsets: bytes) -> _Sampling:
    firsts = np.frombuffer(offsets, np.int64)
    sizes, scatter = np.diff(firsts), np.sort(np.arange(SAMPLE) * (5**0.5 - 1) / 2 % 1)
    picks = [np.arange(n) if n <= SAMPLE else (scatter * n).astype(np.int64) for n in sizes]
    counts, shares = np.minimum(sizes, SAMPLE), sizes / sizes.sum()
    columns = np.concatenate(picks) + np.repeat(firsts[:-1], counts)
    fineness = np.minimum(1, sizes / (sizes * shares).sum()) ** 0.4
    return _Sampling(columns, np.concatenate([[0], counts.cumsum()]), counts, shares, fineness)


def _sampling(nodes: Nodes) -> _Sampling:
    return _sampling_for(nodes._vectors.offsets.tobytes())


def sample(nodes: Nodes) -> Array:
    vectors, picked = nodes._vectors, _sampling(nodes)
    return lattice.sample(
        vectors.rows(), vectors.offsets, picked.columns, picked.starts, nodes.estimates
    )


def sample_of(nodes: Nodes, local: Tensor) -> Array:
    columns = torch.from_numpy(_sampling(nodes).columns).to(local.device)
    return local.index_select(1, columns).double().cpu().numpy()


def _tensor_means(picked: _Sampling, values: Array) -> Array:
    return np.add.reduceat(values, picked.starts[:-1], axis=1) / picked.counts


def _node_means(picked: _Sampling, values: Array) -> Array:
    return (values * picked.shares).sum(1, keepdims=True)


def observe(nodes: Nodes, u: Array, coarseness: float) -> State:
    """The running statistics after this update. They are per unit of learning rate.

    Under skew, gossip keeps undoing what the optimizer does. `opposed` / `square` measures that,
    and moves the `gate` between 0 and 1.
    """
    picked, lr = _sampling(nodes), nodes._vectors.rates()
    old = nodes._scalars or {
        **dict.fromkeys(("lr", "peak", "weight", "square", "opposed", "grid"), np.zeros_like(lr)),
        "gate": np.full((len(lr), 1), min(1, coarseness**-2)),
        "pull": np.zeros_like(u),
    }
    u = np.nan_to_num(u, nan=0, posinf=0, neginf=0) if not np.isfinite(u.sum()) else u
    square = _tensor_means(picked, u * u)
    moved = (lr > 0) & (square > 0)  # a tensor that stood still says nothing about its grid
    rate, unit = np.where(moved, 1 - DECAY, 0), np.where(lr > 0, lr, old["lr"]) + 1e-150
    new = dict(old, lr=unit, peak=np.maximum(old["peak"], unit))
    new["keep"] = (1 - LEAK) * np.minimum(1, unit / np.where(old["lr"] > 0, old["lr"], unit))
    opposed = -_tensor_means(picked, u * old["pull"]) / unit
    for name, value in ("weight", 1), ("square", square / unit**2), ("opposed", opposed):
        new[name] = old[name] + rate * (np.where(moved, value, 0) - old[name])
    skew = _node_means(picked, new["opposed"] / (new["square"] + 1e-300))
    wanted = np.minimum(np.maximum((skew - SKEW[0]) / (SKEW[1] - SKEW[0]), 0), 1)
    new["gate"] = old["gate"] + _node_means(picked, rate * unit / new["peak"]) * (
        wanted - old["gate"]
    )
    new["pace"] = np.where(moved, 0.01, 0)
    return new


def plan(
    nodes: Nodes, state: State, x: Array, gains: Array, grids: Array, coarseness: float
) -> lattice.Plan:
    """This step's coefficients, given the drift gains and grids that the held nodes last sent."""
    weights, picked, gate = nodes._place.weights, _sampling(nodes), state["gate"]
    dtype, owners = weights.values.dtype, np.repeat(np.arange(len(x)), np.diff(weights.starts))
    coarsest, odd = np.zeros_like(state["grid"]), np.zeros(state["grid"].shape, bool)
    np.maximum.at(coarsest, owners, grids[weights.rows])
    np.logical_or.at(odd, owners, grids[weights.rows] != grids[owners])

    # Disagreement between nodes shrinks as √lr, so the grid does too, down to a floor.
    floor = np.minimum(1, 0.1 * coarseness * (1 - gate) + 0.02 * gate)
    decay = np.maximum(np.sqrt(state["lr"] / state["peak"]), floor)
    update = state["peak"] * np.sqrt(state["square"] / (state["weight"] + 1e-300))
    target = GRID * coarseness * update * picked.fineness * decay * (1 - 0.55 * gate)
    # A node that barely trains a tensor would otherwise echo its neighbours' moves in fine detail.
    resolution = nodes._vectors.eps * np.nan_to_num(_tensor_means(picked, np.abs(x)))
    target = np.minimum(
        np.maximum(np.maximum(target, coarsest / 4), resolution + 2.0**-100), 2.0**100
    )
    # Hysteresis avoids the traffic of a change of grid, but must not keep neighbours apart.
    stay = (target < 1.62 * state["grid"]) & (state["grid"] < 1.62 * target) & ~odd
    state["grid"] = np.where(stay, state["grid"], np.ldexp(0.5, np.frexp(target * 2**0.5)[1]))

    spread = round(2 - nodes._place.topology.max_step_size(1), 3)  # 1 − λ_N
    eta = min(MIXING / max(1, coarseness) ** 0.5, STABLE / max(spread, 1))
    mixing = eta * weights.values.astype(np.float64)
    drifting = mixing * np.maximum(gains[weights.rows], gains[owners])  # the same at both ends
    return lattice.Plan(
        weights._replace(values=mixing.astype(dtype)),
        weights._replace(values=drifting.astype(dtype)),
        state.pop("keep").astype(dtype),
        state["grid"].astype(dtype),
    )


def keep(nodes: Nodes, state: State, gossiped: Array) -> None:
    """Store the statistics, with a running mean of how gossip moves the sampled coordinates."""
    counts, pace = _sampling(nodes).counts, state.pop("pace")
    share = np.repeat(pace / state["lr"], counts, axis=1)
    state["pull"] = state["pull"] * np.repeat(1 - pace, counts, axis=1) + share * gossiped
    nodes._scalars = state


def drift_gain(nodes: Nodes, state: State, coarseness: float) -> Array:
    progress = _node_means(_sampling(nodes), state["lr"] / state["peak"])
    idle = 0.01 / max(1, coarseness) ** 2
    return idle + np.minimum(0.2, 0.06 / np.sqrt(progress)) * state["gate"]


def amplification(nodes: Nodes, plan: lattice.Plan) -> float:
    """One over the geometric mean of all parameters' grids."""
    return float(2 ** -_node_means(_sampling(nodes), np.log2(plan.grid)).mean())
