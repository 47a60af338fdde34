"""Defines ADC, the default algorithm."""

import math
import warnings

from ..compressors import Compressor, RandomRounding
from ..compressors.adaptive import AdaptiveRounding
from ..settings import number
from .base import Algorithm, prefer_absolute, require_unbiased
from .nodes import Nodes

# Amplifying beyond the resolution of a weight of this size would only waste bits.
_SMALL_WEIGHT = 2.0**-8


class ADC(Algorithm):
    """Average with all neighbours in every step, and send only the rounded change of each value.

    ADC stands for amplified-differential compression. A node and its neighbours keep the same
    *estimate* x̂ of its parameters x. In step k the node mixes the estimates with the topology's
    weights W, adds the base optimizer's update u, and sends integers d that bring x̂ close to x.

    By default, the change is rounded to a grid Δ that follows the size of each tensor's updates, so
    the model's units do not matter. What rounding leaves out stays in x, and is sent later:

        d_k = round((x_k − x̂_{k−1}) / Δ_k)
        x̂_k = x̂_{k−1} + Δ_k d_k
        x_{k+1} = Σ_j W_ij x̂_{j,k} + u_k + (x_k − x̂_k)

    With a compressor C, such as `RandomRounding(step)`, this is the published algorithm. Its noise
    shrinks as 1 / k^γ, and the paper's theorems cover only this form:

        d_k = C(k^γ (x_k − x̂_{k−1}))
        x̂_k = x̂_{k−1} + d_k / k^γ
        x_{k+1} = Σ_j W_ij x̂_{j,k} + u_k

    k^γ stops growing at 256 / eps of the parameters' finest dtype (2³¹ for float32). By then 1 /
    k^γ is the resolution of a weight of 0.004, and more would only waste bits.

    Args:
        gamma: the exponent γ, which is 1 unless given. Giving it selects the published algorithm,
            by default with `RandomRounding()`. Convergence is proved above 1/2, and is no faster
            above 1.

    Example:
        >>> import torch, torch_adc
        >>> from torch_adc.algorithms import ADC
        >>> nodes = torch_adc.replicate(torch.nn.ParameterList([torch.zeros(1000)]), 4)
        >>> base = torch.optim.SGD(nodes.parameters(), lr=0.02)
        >>> optimizer = torch_adc.DecentralizedOptimizer(nodes, base, algorithm=ADC())
        >>> for _ in range(300):
        ...     for i, node in enumerate(nodes):
        ...         node[0].grad = node[0].detach() - i  # The optimum is the mean of i, 1.5.
        ...     optimizer.step()
        >>> [round(node[0].mean().item(), 1) for node in nodes]
        [1.5, 1.5, 1.5, 1.5]
        >>> optimizer.stats().compression_ratio > 10
        True

    The source is Algorithm 2 of Zhang, Liu, Zhu and Bentley, "Compressed Distributed Gradient
    Descent".
    """

    def __init__(self, gamma: float | None = None) -> None:
        self.gamma = 1.0 if gamma is None else number("gamma", gamma, closed=True)
        self._published = gamma is not None
        if self.gamma <= 0.5:
            warnings.warn(
                f"gamma={gamma} is at most 1/2, where compression noise adds up without bound and "
                "ADC is not proved to converge: use a value in (0.5, 1]",
                stacklevel=2,
            )

    def default_compressor(self) -> Compressor:
        return RandomRounding() if self._published else AdaptiveRounding()

    def check(self, compressor: Compressor) -> None:
        require_unbiased(self, compressor)
        prefer_absolute(self, compressor)

    def step(self, nodes: Nodes) -> None:
        adaptive = isinstance(nodes.compressor, AdaptiveRounding)
        nodes.update_estimates()
        x = nodes.gossip(nodes.estimates, keep_unsent=adaptive)
        nodes.send(x, minus=nodes.own(nodes.estimates), gain=1.0 if adaptive else self._gain(nodes))

    def _gain(self, nodes: Nodes) -> float:
        ceiling = 1 / (_SMALL_WEIGHT * nodes.eps)
        capped = self.gamma * math.log(nodes.step) > math.log(ceiling)
        return ceiling if capped else nodes.step**self.gamma
