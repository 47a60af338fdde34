"""Defines NaiveCompressedDGD, a counter-example."""

from .base import Algorithm
from .nodes import Nodes


class NaiveCompressedDGD(Algorithm):
    """Compress the parameters themselves, to show why that fails. It is meant for study only.

    With the parameters x, the base optimizer's update u, the topology's weights W and the
    compressor C, step k is:

        x_{k+1} = Σ_j W_ij C(x_{j,k}) + u_k

    The noise of C never shrinks, so this does not converge.

    Example:
        >>> import torch, torch_adc
        >>> from torch_adc.algorithms import NaiveCompressedDGD
        >>> nodes = torch_adc.replicate(torch.nn.ParameterList([torch.zeros(1000)]), 4)
        >>> base = torch.optim.SGD(nodes.parameters(), lr=0.02)
        >>> algorithm = NaiveCompressedDGD()
        >>> optimizer = torch_adc.DecentralizedOptimizer(nodes, base, algorithm=algorithm)
        >>> for _ in range(300):
        ...     for i, node in enumerate(nodes):
        ...         node[0].grad = node[0].detach() - i  # The optimum is the mean of i, 1.5.
        ...     optimizer.step()
        >>> nodes[0][0].std().item() > 0.5  # The values should all be equal.
        True

    The source is Section III-B of Zhang, Liu, Zhu and Bentley, "Compressed Distributed Gradient
    Descent".
    """

    def step(self, nodes: Nodes) -> None:
        if nodes.in_flight:
            nodes.estimates.copy_(nodes.receive())
        nodes.send(nodes.gossip(nodes.estimates))
