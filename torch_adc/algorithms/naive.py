from .base import Algorithm
from .nodes import Nodes


class NaiveCompressedDGD(Algorithm):
    """DGD on directly compressed parameters: a counter-example, for study only.

        x_{k+1} = Σ_j W_ij C(x_{j,k}) + u_k

    The noise of C never shrinks, so this does not converge. Zhang et al., Section III-B.

    Example:
        >>> import torch, torch_adc
        >>> from torch_adc.algorithms import NaiveCompressedDGD
        >>> nodes = torch_adc.replicate(torch.nn.ParameterList([torch.zeros(1000)]), 4)
        >>> base = torch.optim.SGD(nodes.parameters(), lr=0.02)
        >>> rule = NaiveCompressedDGD()
        >>> optimizer = torch_adc.DecentralizedOptimizer(nodes, base, algorithm=rule)
        >>> for _ in range(300):
        ...     for i, node in enumerate(nodes):
        ...         node[0].grad = node[0].detach() - i  # the optimum is their mean, 1.5
        ...     optimizer.step()
        >>> nodes[0][0].std().item() > 0.5  # values that should all be equal
        True
    """

    def step(self, nodes: Nodes) -> None:
        if nodes.in_flight:
            nodes.estimates.copy_(nodes.receive())
        nodes.send(nodes.gossip(nodes.estimates))
