import numpy as np
import torch

from ..compressors import Compressor
from ..kernels import lattice
from ..kernels.mixing import Weights
from ..kernels.runtime import Array
from ..kernels.symbols import Sparse
from ..settings import describe, number
from ..wire.payload import Payload
from . import lattice_control as control
from .base import Algorithm
from .nodes import Nodes


class LatticeADC(Algorithm):
    """Our variant of ADC for slow links: a coordinate is sent only once it has moved a grid step.

        m = η Σ_j W_ij (x̂_j − x̂_i)
        c ← ρ c + η Σ_j g_ij W_ij (x̂_j − x̂_i)
        z ← z + u + m + c
        where |z + m/2 − x̂_i| ≥ Δ: move x̂_i towards it, onto a multiple of Δ, and send the move
        x = z there, and (z + x̂_i) / 2 elsewhere

    Each tensor's Δ is a power of two that follows the size of its updates. So all nodes share one
    nested lattice, and neighbours that agree fall silent. The drift term c cancels a lasting
    difference between a node's data and the others', and its gain g rises when that is detected.
    The model holds x, which shows only half of what was not yet sent, as that is mostly noise.
    ADC-DGD's theorems do not cover this rule. docs/algorithms.md has the details.

    Args:
        coarseness: the dial. Larger sends fewer bytes and loses accuracy; 0.5 to 4 is useful.
        drift_correction: turn off only to study its effect, as skewed data needs it.
    """

    def __init__(self, coarseness: float = 1.0, drift_correction: bool = True) -> None:
        self.coarseness = number("coarseness", coarseness)
        self.drift_correction = bool(drift_correction)

    def default_compressor(self) -> Compressor:
        return _Lattice()

    def check(self, compressor: Compressor) -> None:
        if not isinstance(compressor, _Lattice):
            raise ValueError(
                f"LatticeADC does its own rounding and cannot use {describe(compressor)}: "
                "leave it out, and set coarseness"
            )

    def _before_update(self, nodes: Nodes) -> None:
        nodes._before = _sample(nodes)

    def step(self, nodes: Nodes) -> None:
        vectors, weights, dial = nodes._vectors, nodes._place.weights, self.coarseness
        picked, z = control.sampling(vectors.offsets.tobytes()), _sample(nodes)
        heard = _apply_messages(nodes)

        nodes._scalars = nodes._scalars or control.start(len(z), picked, dial)._asdict()
        state, lr = control.State(**nodes._scalars), vectors.rates()
        keep = np.empty(lr.shape, weights.values.dtype)
        control.observe(state, picked, z - nodes._before, lr, keep)
        chosen = control.choose(state, picked, z, weights, heard, dial, vectors.eps)
        if not self.drift_correction:
            chosen[:, 0] = 0
        eta = control.mixing_rate(dial, nodes._place.topology._extremes[1])
        mixing, drifting = (Weights(*weights[:2], w) for w in control.weigh(weights, heard, eta))

        plan = lattice.Plan(mixing, drifting, keep, chosen[:, 1:].copy())
        buffers = nodes.memory("drift"), _hidden(nodes), nodes.estimates
        moves = lattice.advance(vectors.rows(), vectors.offsets, *buffers, plan)
        grid = control.remember(state, picked, _sample(nodes) - z)
        nodes._sends_differences = False  # a jump is a whole number of lattice points too
        nodes._send(Payload(moves, chosen), amplification=1 / grid)


def _hidden(nodes: Nodes) -> torch.Tensor:
    """z − x."""
    return nodes.memory("hidden", torch.bfloat16)


def _sample(nodes: Nodes) -> Array:
    vectors = nodes._vectors
    columns, starts, _, _ = control.sampling(vectors.offsets.tobytes())
    return lattice.sample(
        vectors.rows(), _hidden(nodes), columns, starts, nodes._place.weights.values
    )


def _apply_messages(nodes: Nodes) -> Array:
    """Move the estimates. Returns each held node's drift gain and grids, or zeros if none came."""
    offsets, estimates = nodes._vectors.offsets, nodes.estimates
    nodes._peak = float  # lets go of the symbols
    heard = np.zeros((estimates.shape[0], len(offsets)))
    for rows, payload in nodes._channel.receive() if nodes.in_flight else ():
        assert isinstance(payload.symbols, Sparse) and payload.floats is not None
        heard[rows] = payload.floats
        lattice.snap(estimates, rows, offsets, heard[rows, 1:].copy(), payload.symbols)
    return heard


class _Lattice(Compressor):
    """Stands where a compressor would. Its values are counts of lattice points."""

    unbiased = False
    error_bound = "absolute"

    def _peak(self, payload: Payload, like: torch.Tensor) -> float:
        return payload.peak()
