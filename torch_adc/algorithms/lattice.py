from collections.abc import Callable

import numpy as np
import torch

from ..compressors import Compressor, Identity
from ..kernels import lattice, transfer
from ..kernels.mixing import Weights
from ..kernels.rounding import NotFinite
from ..kernels.runtime import Array
from ..kernels.scattered import Rows, Scattered
from ..settings import describe, number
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

    Example:
        >>> import torch, torch_adc
        >>> from torch_adc.algorithms import LatticeADC
        >>> nodes = torch_adc.replicate(torch.nn.ParameterList([torch.zeros(1000)]), 4)
        >>> base = torch.optim.SGD(nodes.parameters(), lr=0.02)
        >>> optimizer = torch_adc.DecentralizedOptimizer(nodes, base, algorithm=LatticeADC(0.1))
        >>> for _ in range(300):
        ...     for i, node in enumerate(nodes):
        ...         node[0].grad = node[0].detach() - i  # the optimum is their mean, 1.5
        ...     optimizer.step()
        >>> [round(node[0].mean().item(), 1) for node in nodes]
        [1.5, 1.5, 1.5, 1.5]
        >>> optimizer.stats().compression_ratio > 50
        True
    """

    def __init__(self, coarseness: float = 1.0, drift_correction: bool = True) -> None:
        self.coarseness = number("coarseness", coarseness)
        self.drift_correction = bool(drift_correction)

    def default_compressor(self) -> Compressor:
        return Identity()

    def check(self, compressor: Compressor) -> None:
        if type(compressor) is not Identity:
            raise ValueError(
                f"LatticeADC does its own rounding and cannot use {describe(compressor)}: "
                "leave it out, and set coarseness"
            )

    def before_update(self, nodes: Nodes) -> None:
        picked = nodes.scratch["picked"] = control.sampling(nodes.offsets.tobytes())
        nodes.scratch["before"] = _sampler(nodes, picked)()

    def step(self, nodes: Nodes) -> None:
        picked, weights, dial = nodes.scratch["picked"], nodes.weights, self.coarseness
        sample = _sampler(nodes, picked)
        before, z = transfer.fetch(nodes.scratch["before"], sample())
        heard = _move_estimates(nodes)
        if not nodes.scalars:
            nodes.scalars.update(control.start(len(z), picked, dial)._asdict())
        state, rates = control.State(**nodes.scalars), nodes.rates

        keep = np.empty(rates.shape, weights.values.dtype)
        control.observe(state, picked, z - before, rates, keep)
        ours = control.Choices(
            *control.choose(state, picked, z, weights, heard.grids, dial, nodes.eps)
        )
        if not self.drift_correction:
            ours.gains.fill(0)
        eta = control.mixing_rate(dial, nodes.smallest_eigenvalue)
        mixing, drifting = (
            Weights(weights.starts, weights.rows, values)
            for values in control.weigh(weights, heard.gains, eta)
        )

        plan = lattice.Plan(mixing, drifting, keep, ours.grids)
        buffers = nodes.memory("drift"), _hidden(nodes), nodes.estimates
        try:
            moves, after = lattice.advance(
                _parameters(nodes), nodes.offsets, *buffers, plan, sample
            )
        except NotFinite as error:
            nodes.refuse(error.row, error.column)
        typical_grid = control.remember(state, picked, after - z)
        nodes.send_symbols(moves, ours.as_floats(), amplification=1 / typical_grid)


def _hidden(nodes: Nodes) -> torch.Tensor:
    """z − x."""
    return nodes.memory("hidden", torch.bfloat16)


def _parameters(nodes: Nodes) -> Rows:
    addresses = nodes.addresses
    return nodes.x if addresses is None else Scattered(addresses, nodes.offsets)


def _sampler(nodes: Nodes, picked: control.Sampling) -> Callable[[], Array | torch.Tensor]:
    """What reads z at the picked columns, during this call of the rule."""
    x, hidden = _parameters(nodes), _hidden(nodes)
    return lattice.sampler(x, hidden, picked.columns, picked.starts, nodes.estimates)


def _move_estimates(nodes: Nodes) -> control.Choices:
    """Apply the round in flight. Returns what each held node chose, or zeros if nothing came."""
    estimates, offsets = nodes.estimates, nodes.offsets
    heard = control.Choices.zeros(len(estimates), tensors=len(offsets) - 1)
    for rows, moves, floats in nodes.receive_symbols() if nodes.in_flight else ():
        assert floats is not None
        heard.fill(rows, floats)
        lattice.snap(estimates, rows, offsets, heard.grids[rows], moves)
    return heard
