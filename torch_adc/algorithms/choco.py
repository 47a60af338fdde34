"""Defines CHOCO, which also works with biased compressors."""

from ..compressors import Compressor, Sign
from ..kernels.portable import divided
from ..settings import number
from .base import Algorithm
from .nodes import Nodes


class CHOCO(Algorithm):
    """Gossip with any compressor that shrinks the error, biased or not, and keep the nodes' mean.

    A node and its neighbours keep the same *estimate* x̂ of its parameters x. With the base
    optimizer's update u, the topology's weights W and the compressor C, step k is:

        x_{k+1} = x_k + u_k + η Σ_j W_ij (x̂_{j,k} − x̂_{i,k})
        x̂_{k+1} = x̂_k + C(x_{k+1} − x̂_k) / (1 + ω)

    ω is the compressor's `relative_variance`. Dividing by 1 + ω makes an unbiased compressor's
    error smaller than its input.

    Args:
        consensus_step: η, which sets how far a node moves towards its neighbours. It needs tuning,
            and must shrink as compression gets stronger.

    Example:
        >>> import torch, torch_adc
        >>> from torch_adc.algorithms import CHOCO
        >>> nodes = torch_adc.replicate(torch.nn.ParameterList([torch.zeros(1000)]), 4)
        >>> base = torch.optim.SGD(nodes.parameters(), lr=0.01)
        >>> optimizer = torch_adc.DecentralizedOptimizer(nodes, base, algorithm=CHOCO(0.5))
        >>> for _ in range(400):
        ...     for i, node in enumerate(nodes):
        ...         node[0].grad = node[0].detach() - i  # The optimum is the mean of i, 1.5.
        ...     optimizer.step()
        >>> [round(node[0].mean().item(), 1) for node in nodes]
        [1.4, 1.5, 1.5, 1.5]
        >>> optimizer.stats().compression_ratio > 20
        True

    The source is Koloskova, Lin, Stich and Jaggi, "Decentralized Deep Learning with Arbitrary
    Communication Compression". The operations are in the order of their code, which lets a message
    travel while the next gradient is computed.
    """

    def __init__(self, consensus_step: float) -> None:
        self.consensus_step = number("consensus_step", consensus_step, high=1)

    def default_compressor(self) -> Compressor:
        return Sign()

    def step(self, nodes: Nodes) -> None:
        if nodes.in_flight:
            omega = nodes.compressor.relative_variance(nodes.estimates.shape[1])
            nodes.estimates += divided(nodes.receive(absorb_jumps=True), 1 + omega)
        nodes.x += self.consensus_step * nodes.pull(nodes.estimates)
        nodes.send(nodes.x, minus=nodes.own(nodes.estimates))
