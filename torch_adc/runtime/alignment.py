"""Telling buffers that can be averaged from those, like a codebook, that cannot."""

from torch import Tensor

from ..kernels.portable import wide
from .base import Table
from .network import collectives
from .network.peers import Peers

_ALIGNED = 0.9  # the least mean correlation between nodes; shuffled rows of a small matrix get 0.5
_ROUNDING = 1e-10  # of the squared norm: all that centring leaves of a constant float32 matrix


def _square(tensor: Tensor, centred: bool = True) -> float:
    """The squared norm, by default without what all rows or all columns have in common."""
    tensor = wide(tensor).squeeze()
    for dim in range(tensor.ndim if centred else 0):
        tensor = tensor - tensor.mean(dim, keepdim=True)
    return float(tensor.norm()) ** 2


def unaligned(peers: Peers, call: str, buffers: list[Table], mean: Table) -> list[str]:
    """The matrices whose entries do not correspond from node to node. Collective."""
    names = [name for name in sorted(buffers[0]) if name in mean and mean[name].squeeze().ndim > 1]
    if not names:
        return []
    local = [[_square(table[name]) for name in names] for table in buffers]
    nodes = [row for rows in collectives.gather(peers, call, local).values() for row in rows]
    n, found = len(nodes), []
    for name, squares in zip(names, zip(*nodes, strict=True), strict=True):
        between_pairs = n**2 * _square(mean[name]) - sum(squares)
        slack = _ROUNDING * n**2 * _square(mean[name], centred=False)
        if between_pairs + slack < _ALIGNED * (n - 1) * sum(squares):
            found.append(name)
    return found
