import torch

from ..compressors import QSGD, Compressor
from ..settings import number
from .base import Algorithm, require_unbiased
from .nodes import Nodes


class LEAD(Algorithm):
    """A primal-dual rule that reaches the exact optimum at a constant rate η.

        y = x + u − η d
        ŷ = h + C(y − h);  h ← (1 − α) h + α ŷ
        d ← d + γ / (2η) · (ŷ_i − Σ_j W_ij ŷ_j)
        x ← x + u − η d

    The dual d learns each node's gradient at the optimum. Convergence is linear for strongly convex
    problems, plain SGD and a compressor with a relative error. The message depends on this step's
    gradient, so it cannot travel during forward and backward.

    Args:
        dual_step: γ.
        estimate_step: α, lowered to 1 / (1 + ω) if that is less; ω is the compressor's variance.

    Liu, Li, Wang, Tang and Yan, "Linear Convergent Decentralized Optimization with Compression".
    """

    def __init__(self, dual_step: float = 1.0, estimate_step: float = 0.5) -> None:
        self.dual_step = number("dual_step", dual_step, high=2)
        self.estimate_step = number("estimate_step", estimate_step, high=1)

    def default_compressor(self) -> Compressor:
        return QSGD(levels=32)

    def check(self, compressor: Compressor) -> None:
        require_unbiased(self, compressor)

    def step(self, nodes: Nodes) -> None:
        h, dual, lr = nodes.estimates, nodes.memory("dual"), nodes.lr
        y = nodes.x - lr * dual
        q = nodes.exchange(y - nodes.own(h))
        pull = self.dual_step / 2 * nodes.pull(h + q)
        h += min(self.estimate_step, 1 / (1 + nodes.compressor.relative_variance(h.shape[1]))) * q
        dual -= torch.where(lr > 0, pull / lr, 0)
        nodes.x = y + pull
