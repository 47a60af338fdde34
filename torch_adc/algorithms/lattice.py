import numpy as np
import torch

from ..compressors import Compressor
from ..kernels import lattice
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
        nodes._before = control.sample(nodes)

    def step(self, nodes: Nodes) -> None:
        offsets, x = nodes._vectors.offsets, control.sample(nodes)
        gains, grids = _apply_messages(nodes)
        state = control.observe(nodes, x - nodes._before, self.coarseness)
        plan = control.plan(nodes, state, x, gains, grids, self.coarseness)
        drift, hidden = nodes.memory("drift"), nodes.memory("hidden", torch.bfloat16)
        whole = x + control.sample_of(nodes, hidden)
        moves = lattice.advance(
            nodes._vectors.rows(), offsets, drift, hidden, nodes.estimates, plan
        )
        control.keep(nodes, state, control.sample(nodes) + control.sample_of(nodes, hidden) - whole)
        gain = control.drift_gain(nodes, state, self.coarseness) * self.drift_correction
        floats = np.concatenate([gain, plan.grid], axis=1, dtype=plan.grid.dtype)
        nodes._send(Payload(moves, floats), control.amplification(nodes, plan))


def _apply_messages(nodes: Nodes) -> tuple[Array, Array]:
    """Move the estimates. Returns each held node's drift gain and grids, or zeros if none came."""
    offsets, estimates = nodes._vectors.offsets, nodes.estimates
    nodes._peak = float  # lets go of the symbols
    floats = np.zeros((len(estimates), len(offsets)))
    for rows, payload in nodes._channel.receive() if nodes.in_flight else ():
        assert isinstance(payload.symbols, Sparse) and payload.floats is not None
        floats[rows] = payload.floats
        lattice.snap(estimates[rows], offsets, floats[rows, 1:], payload.symbols)
    return floats[:, 0], floats[:, 1:]


class _Lattice(Compressor):
    """Stands where a compressor would. Its values are counts of lattice points."""

    unbiased = False
    error_bound = "absolute"

    def _peak(self, payload: Payload, like: torch.Tensor) -> float:
        return payload.peak()
