from ..compressors import Compressor
from .base import Algorithm, prefer_absolute, require_unbiased
from .nodes import Nodes


class ECD(Algorithm):
    """Extrapolation compression: send a point far along the last step, and average it in.

        x_t = Σ_j W_ij x̂_{j,t−1} + u_{t−1}
        z_t = (1 − t/2) x_{t−1} + (t/2) x_t
        x̂_t = (1 − 2/t) x̂_{t−1} + (2/t) C(z_t)

    Tang, Gan, Zhang, Zhang and Liu, "Communication Compression for Decentralized Training",
    arXiv:1803.06443, where it is ECD-PSGD. As there, the starting point is x_1.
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
