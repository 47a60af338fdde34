"""Defines LEAD, a primal-dual algorithm."""

import math

import numpy as np
import torch

from ..compressors import QSGD, Compressor
from ..settings import number
from .base import Algorithm, require_unbiased
from .nodes import Nodes

_TRIAL_VALUES = 2048  # A compressor's error is measured on at least this many values.
# The published algorithm tolerates a variance of 0.37 on a complete graph, at γ = 1 and α = 0.5.
_TOLERATED_VARIANCE = 0.3

# These are the keys of LEAD's state in checkpoints, and must keep their spelling.
_DUAL = "dual"  # This memory holds d.
_STEP_SIZES = "steps"  # These scalars hold γ, α and κ.
_PEAK_RATE = "peak rate"  # These scalars hold each tensor's largest learning rate so far.


class LEAD(Algorithm):
    """Reach the exact optimum of a convex problem at a constant learning rate η, with compression.

    A node and its neighbours keep the same *estimate* h of its parameters x. A *dual variable* d
    learns the node's gradient at the optimum. With the base optimizer's update u, the topology's
    weights W and the compressor C, a step is:

        y = x + u − η d
        ŷ = h + C(y − h);  h ← (1 − α) h + α ŷ
        m = γ / 2 · (Σ_j W_ij ŷ_j − ŷ_i)
        d ← d − κ m / η
        x ← y + m

    Convergence is linear for strongly convex problems, full gradients, plain SGD and a compressor
    with a relative error. The message depends on this step's gradient, so it cannot travel during
    the forward and backward passes.

    The published algorithm has κ = 1. We depart from it in two cases, which its proofs do not
    cover:

    - At the default step sizes, the noise of a compressor whose variance ω exceeds about 0.3 feeds
      back on itself through d. We then limit γ and α to 0.5 / (1 + ω), and κ to 0.75 / ω. That
      keeps the mean square error stable on every graph, and slows convergence by about 1 / ω².
    - Under a schedule, m is divided by the largest learning rate so far, and d shrinks when that
      grows. If m were divided by a rate that dips, its noise would be magnified when the rate
      recovers.

    Args:
        dual_step: γ, the step size of mixing and of the dual variable.
        estimate_step: α, the step size of the estimate. It is lowered to 1 / (1 + ω) if that is
            less, where ω is the compressor's `relative_variance`.

    Example:
        >>> import torch, torch_adc
        >>> from torch_adc.algorithms import LEAD
        >>> nodes = torch_adc.replicate(torch.nn.ParameterList([torch.zeros(1000)]), 4)
        >>> base = torch.optim.SGD(nodes.parameters(), lr=0.1)
        >>> optimizer = torch_adc.DecentralizedOptimizer(nodes, base, algorithm=LEAD())
        >>> for _ in range(150):
        ...     for i, node in enumerate(nodes):
        ...         node[0].grad = node[0].detach() - i  # The optimum is the mean of i, 1.5.
        ...     optimizer.step()
        >>> [round(node[0].mean().item(), 4) for node in nodes]
        [1.5, 1.5, 1.5, 1.5]

    The source is Liu, Li, Wang, Tang and Yan, "Linear Convergent Decentralized Optimization with
    Compression".
    """

    def __init__(self, dual_step: float = 1.0, estimate_step: float = 0.5) -> None:
        self.dual_step = number("dual_step", dual_step, high=2)
        self.estimate_step = number("estimate_step", estimate_step, high=1)

    def default_compressor(self) -> Compressor:
        return QSGD(levels=32)

    def check(self, compressor: Compressor) -> None:
        require_unbiased(self, compressor)

    def step(self, nodes: Nodes) -> None:
        h, dual, lr = nodes.estimates, nodes.memory(_DUAL), nodes.lr
        gamma, alpha, kappa = self._step_sizes(nodes)
        peak = _peak_rate(nodes, dual)
        y = nodes.x - lr * dual
        nodes.send(y, minus=nodes.own(h))
        q = nodes.receive(absorb_jumps=True)
        m = gamma / 2 * nodes.pull(h + q)
        h += alpha * q
        dual -= torch.where(lr > 0, m / (peak / kappa), 0)
        nodes.x = y + m

    def _step_sizes(self, nodes: Nodes) -> list[float]:
        """Return γ, α and κ. A declared variance is a worst case, so a trial decides on limits."""
        if _STEP_SIZES not in nodes.scalars:
            gamma, kappa = self.dual_step, 1.0
            omega = nodes.compressor.relative_variance(nodes.estimates.shape[1])
            alpha, seen = min(self.estimate_step, 1 / (1 + omega)), _trial_variance(nodes)
            if seen > _TOLERATED_VARIANCE / max(gamma, 0.5) * min(1, 0.5 / alpha):
                # The compressor understates its variance. Rounding gives all nodes the same value.
                if seen > 2 * omega:
                    omega = 2.0 ** math.ceil(math.log2(seen))
                most = 0.5 / (1 + omega)
                gamma, alpha, kappa = min(gamma, most), min(alpha, most), min(1, 0.75 / omega)
            nodes.scalars[_STEP_SIZES] = np.tile([gamma, alpha, kappa], (len(nodes.x), 1))
        return nodes.scalars[_STEP_SIZES][0].tolist()


def _trial_variance(nodes: Nodes) -> float:
    """Measure ‖C(z) − z‖² / ‖z‖² for Gaussian z."""
    if nodes.compressor.error_bound == "absolute":
        return 0.0
    size, generator = nodes.estimates.shape[1], torch.Generator().manual_seed(0)
    z = torch.randn(min(-(-_TRIAL_VALUES // size), 64), size, generator=generator, device="cpu")
    z = z.to(nodes.estimates)
    error = sum(float((nodes.compressor(row, generator) - row).square().sum()) for row in z)
    return error / float(z.square().sum())


def _peak_rate(nodes: Nodes, dual: torch.Tensor) -> torch.Tensor:
    """Return the largest learning rate so far, and shrink `dual` where that has just grown."""
    rates = nodes.rates
    before = nodes.scalars.get(_PEAK_RATE, rates)
    peak = nodes.scalars[_PEAK_RATE] = np.maximum(before, rates)
    if (peak > before).any():
        dual *= nodes.spread(np.divide(before, peak, where=peak > 0, out=np.ones_like(peak)))
    return nodes.spread(peak)
