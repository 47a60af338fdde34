from .base import Algorithm
from .nodes import Nodes


class NaiveCompressedDGD(Algorithm):
    """DGD on directly compressed parameters: a counter-example, for study only.

        x_{k+1} = Σ_j W_ij C(x_{j,k}) + u_k

    The noise of C never shrinks, so this does not converge. Zhang et al., Section III-B.
    """

    def step(self, nodes: Nodes) -> None:
        if nodes.in_flight:
            nodes.estimates.copy_(nodes.receive())
        nodes.send(nodes.gossip(nodes.estimates))
