"""Defines LatticeADC, which sends a value only after it has moved by a whole grid step."""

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
    """Send a value only once it has moved by a whole grid step, for far fewer bytes than ADC.

    A node and its neighbours keep the same *estimate* x̂ of its parameters. The node's own full
    copy is z, and the model holds x. With the base optimizer's update u, the topology's weights W,
    a mixing rate η and a decay ρ, a step is:

        m = η Σ_j W_ij (x̂_j − x̂_i)
        c ← ρ c + η Σ_j g_ij W_ij (x̂_j − x̂_i)
        z ← z + u + m + c
        where |z + m/2 − x̂_i| ≥ Δ: move x̂_i towards it, onto a multiple of Δ, and send the move
        x = z there, and (z + x̂_i) / 2 elsewhere

    Each tensor's grid step Δ is a power of two that follows the size of its updates. So all nodes
    share one nested lattice, and neighbours that agree stop sending. The *drift correction* c
    cancels a lasting difference between a node's data and the others', and its gain g rises when
    such a difference is detected. The model shows only half of what has not been sent yet, because
    that is mostly noise.

    Args:
        coarseness: scales Δ. A larger value sends fewer bytes and loses accuracy. Values from 0.5
            to 4 are useful.
        drift_correction: whether to apply c. Turn it off only to study its effect, because nodes
            with different data distributions need it.

    Example:
        >>> import torch, torch_adc
        >>> from torch_adc.algorithms import LatticeADC
        >>> nodes = torch_adc.replicate(torch.nn.ParameterList([torch.zeros(1000)]), 4)
        >>> base = torch.optim.SGD(nodes.parameters(), lr=0.02)
        >>> optimizer = torch_adc.DecentralizedOptimizer(nodes, base, algorithm=LatticeADC(0.1))
        >>> for _ in range(300):
        ...     for i, node in enumerate(nodes):
        ...         node[0].grad = node[0].detach() - i  # The optimum is the mean of i, 1.5.
        ...     optimizer.step()
        >>> [round(node[0].mean().item(), 1) for node in nodes]
        [1.5, 1.5, 1.5, 1.5]
        >>> optimizer.stats().compression_ratio > 50
        True

    This variant of ADC is the project's own, and the theorems of ADC-DGD do not cover it.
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
        state = _State(nodes)
        state.sample_before = _sampler(nodes, state)()

    def step(self, nodes: Nodes) -> None:
        state, weights, coarseness = _State(nodes), nodes.weights, self.coarseness
        sampling, sample = state.sampling, _sampler(nodes, state)
        before, z = transfer.fetch(state.sample_before, sample())
        received = _update_estimates(nodes)
        statistics, rates = state.statistics(coarseness), nodes.rates

        keep = np.empty(rates.shape, weights.values.dtype)
        control.observe_update(statistics, sampling, z - before, rates, keep)
        ours = control.Choices(
            *control.choose(statistics, sampling, z, weights, received.grids, coarseness, nodes.eps)
        )
        if not self.drift_correction:
            ours.gains.fill(0)
        eta = control.mixing_rate(coarseness, nodes.smallest_eigenvalue)
        mixing, drifting = (
            Weights(weights.starts, weights.rows, values)
            for values in control.link_weights(weights, received.gains, eta)
        )

        plan = lattice.Plan(mixing, drifting, keep, ours.grids)
        buffers = state.drift, state.hidden, nodes.estimates
        try:
            moves, after = lattice.advance(
                _parameters(nodes), nodes.offsets, *buffers, plan, sample
            )
        except NotFinite as error:
            nodes.refuse(error.row, error.column)
        typical_grid = control.observe_gossip(statistics, sampling, after - z)
        nodes.send_symbols(moves, ours.as_floats(), amplification=1 / typical_grid)


class _State:
    """Names the state that LatticeADC keeps in `Nodes`. Each part is allocated when first read.

    The names of the buffers are keys in checkpoints, and must keep their spelling.

    Attributes:
        sampling: the coordinates from which the statistics are estimated.
    """

    def __init__(self, nodes: Nodes) -> None:
        self._nodes, self.sampling = nodes, control.sampling(nodes.offsets.tobytes())

    @property
    def drift(self) -> torch.Tensor:
        """Return the drift correction c."""
        return self._nodes.memory("drift")

    @property
    def hidden(self) -> torch.Tensor:
        """Return z − x, the part of the unsent difference that the model does not show."""
        return self._nodes.memory("hidden", torch.bfloat16)

    def statistics(self, coarseness: float) -> control.Statistics:
        """Return the running statistics, whose initial values depend on `coarseness`."""
        scalars = self._nodes.scalars
        if not scalars:
            rows = len(self.hidden)
            scalars.update(control.initial_statistics(rows, self.sampling, coarseness)._asdict())
        return control.Statistics(**scalars)

    @property
    def sample_before(self) -> Array | torch.Tensor:
        """Return z at the sampled coordinates before this step's update. It is not checkpointed."""
        return self._nodes.scratch["before"]

    @sample_before.setter
    def sample_before(self, sample: Array | torch.Tensor) -> None:
        self._nodes.scratch["before"] = sample


def _parameters(nodes: Nodes) -> Rows:
    addresses = nodes.addresses
    return nodes.x if addresses is None else Scattered(addresses, nodes.offsets)


def _sampler(nodes: Nodes, state: _State) -> Callable[[], Array | torch.Tensor]:
    """Return a function that reads z at the sampled coordinates, valid until this call ends."""
    x, sampling = _parameters(nodes), state.sampling
    return lattice.sampler(x, state.hidden, sampling.columns, sampling.starts, nodes.estimates)


def _update_estimates(nodes: Nodes) -> control.Choices:
    """Apply the round in flight, and return each held node's choices, or zeros if none came."""
    estimates, offsets = nodes.estimates, nodes.offsets
    received = control.Choices.zeros(len(estimates), tensors=len(offsets) - 1)
    for rows, moves, floats in nodes.receive_symbols() if nodes.in_flight else ():
        assert floats is not None
        received.fill(rows, floats)
        lattice.snap(estimates, rows, offsets, received.grids[rows], moves)
    return received
