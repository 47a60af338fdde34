"""Defines QDGD, a published algorithm that is kept for comparison."""

from ..compressors import Compressor
from ..settings import number
from .base import Algorithm, require_unbiased
from .nodes import Nodes


class QDGD(Algorithm):
    """Compress the parameters themselves, and limit the noise by giving neighbours little weight.

    QDGD stands for quantized decentralized gradient descent. With the parameters x, the base
    optimizer's update u, the topology's weights W and the compressor C, step k is:

        x_{k+1} = x_k + ε Σ_{j≠i} W_ij (C(x_{j,k}) − x_k) + u_k

    The authors' gradient step is αε, so give the base optimizer that product as its learning rate.
    For a run of T steps they take ε ∝ T^(−3δ/2) and α ∝ T^(−δ/2), with 0 < δ < 1/2. The default ε
    is ours. The first step does not mix, because no message has arrived yet.

    Args:
        consensus_step: ε, which sets how far a node moves towards its neighbours.

    Example:
        >>> import torch, torch_adc
        >>> from torch_adc.algorithms import QDGD
        >>> nodes = torch_adc.replicate(torch.nn.ParameterList([torch.zeros(1000)]), 4)
        >>> base = torch.optim.SGD(nodes.parameters(), lr=0.01)
        >>> optimizer = torch_adc.DecentralizedOptimizer(nodes, base, algorithm=QDGD(0.3))
        >>> for _ in range(600):
        ...     for i, node in enumerate(nodes):
        ...         node[0].grad = node[0].detach() - i  # The optimum is the mean of i, 1.5.
        ...     optimizer.step()
        >>> [round(node[0].mean().item(), 1) for node in nodes]
        [1.4, 1.5, 1.5, 1.6]

    The source is Reisizadeh, Mokhtari, Hassani and Pedarsani, "An Exact Quantized Decentralized
    Gradient Descent Algorithm", arXiv:1806.11536.
    """

    def __init__(self, consensus_step: float = 0.1) -> None:
        self.consensus_step = number("consensus_step", consensus_step, high=1)

    def check(self, compressor: Compressor) -> None:
        require_unbiased(self, compressor)

    def step(self, nodes: Nodes) -> None:
        sent = nodes.memory("sent")
        if nodes.in_flight:
            q = nodes.estimates.copy_(nodes.receive())
            toward = nodes.pull(q) + (1 - nodes.self_weight) * (nodes.own(q) - sent)
            nodes.x += self.consensus_step * toward
        nodes.send(sent.copy_(nodes.x))
