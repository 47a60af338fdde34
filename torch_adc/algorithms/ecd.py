"""Defines ECD, a published algorithm that is kept for comparison."""

from ..compressors import Compressor
from .base import Algorithm, prefer_absolute, require_unbiased
from .nodes import Nodes


class ECD(Algorithm):
    """Send a compressed extrapolation of the last step, which neighbours average into an estimate.

    ECD stands for extrapolation compression. A node and its neighbours keep the same *estimate* x̂
    of its parameters x. With the base optimizer's update u, the topology's weights W and the
    compressor C, step t is:

        x_t = Σ_j W_ij x̂_{j,t−1} + u_{t−1}
        z_t = (1 − t/2) x_{t−1} + (t/2) x_t
        x̂_t = (1 − 2/t) x̂_{t−1} + (2/t) C(z_t)

    Example:
        >>> import torch, torch_adc
        >>> from torch_adc.algorithms import ECD
        >>> nodes = torch_adc.replicate(torch.nn.ParameterList([torch.zeros(1000)]), 4)
        >>> base = torch.optim.SGD(nodes.parameters(), lr=0.02)
        >>> optimizer = torch_adc.DecentralizedOptimizer(nodes, base, algorithm=ECD())
        >>> for _ in range(300):
        ...     for i, node in enumerate(nodes):
        ...         node[0].grad = node[0].detach() - i  # The optimum is the mean of i, 1.5.
        ...     optimizer.step()
        >>> [round(node[0].mean().item(), 1) for node in nodes]
        [1.5, 1.5, 1.5, 1.5]

    The source is ECD-PSGD in Tang, Gan, Zhang, Zhang and Liu, "Communication Compression for
    Decentralized Training", arXiv:1803.06443. As in the paper, the starting point is x_1.
    """

    def check(self, compressor: Compressor) -> None:
        require_unbiased(self, compressor)
        prefer_absolute(self, compressor)

    def step(self, nodes: Nodes) -> None:
        t = nodes.step
        if nodes.in_flight:
            nodes.estimates += 2 / t * (nodes.receive() - nodes.estimates)
        before = nodes.previous.clone()
        nodes.send(before + (t + 1) / 2 * (nodes.gossip(nodes.estimates) - before))
