"""Defines DGD, the uncompressed baseline."""

from ..compressors import Compressor, Identity
from ..settings import describe, integer
from .base import Algorithm
from .nodes import Nodes


class DGD(Algorithm):
    """Run decentralized gradient descent, in which nodes average their uncompressed parameters.

    In step k, a node mixes the parameters x of its neighbours t times with the topology's weights
    W, and adds the base optimizer's update u:

        x_{k+1} = Σ_j (W^t)_ij x_{j,k} + u_k

    Args:
        rounds: t, the number of messages that a node sends in a step. Only the first one travels
            during the forward and backward passes.

    Example:
        >>> import torch, torch_adc
        >>> from torch_adc.algorithms import DGD
        >>> nodes = torch_adc.replicate(torch.nn.ParameterList([torch.zeros(1000)]), 4)
        >>> base = torch.optim.SGD(nodes.parameters(), lr=0.1)
        >>> optimizer = torch_adc.DecentralizedOptimizer(nodes, base, algorithm=DGD())
        >>> for _ in range(100):
        ...     for i, node in enumerate(nodes):
        ...         node[0].grad = node[0].detach() - i  # The optimum is the mean of i, 1.5.
        ...     optimizer.step()
        >>> [round(node[0].mean().item(), 1) for node in nodes]  # A large rate keeps them apart.
        [1.3, 1.4, 1.6, 1.7]

    This is the baseline of Zhang, Liu, Zhu and Bentley, "Compressed Distributed Gradient Descent".
    """

    def __init__(self, rounds: int = 1) -> None:
        self.rounds = integer("rounds", rounds)

    def default_compressor(self) -> Compressor:
        return Identity()

    def check(self, compressor: Compressor) -> None:
        if not isinstance(compressor, Identity):
            raise ValueError(
                f"DGD does not converge with compressor={describe(compressor)}: use ADC, or "
                "NaiveCompressedDGD to watch it fail"
            )

    def step(self, nodes: Nodes) -> None:
        if nodes.in_flight:
            nodes.estimates.copy_(nodes.receive())
        x = nodes.estimates
        for _ in range(self.rounds - 1):
            x = nodes.exchange(nodes.mix(x))
        nodes.send(nodes.gossip(x))
