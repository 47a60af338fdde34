"""Telling tensors that can be averaged from those that cannot, like codebooks and unit vectors."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from ..kernels.portable import wide
from .base import Table
from .network import collectives
from .network.peers import Peers

_ALIGNED = 0.9  # the least mean correlation between nodes; shuffled rows of a small matrix get 0.5
_ROUNDING = 1e-10  # of the squared norm: all that centring leaves of a constant float32 matrix
_UNIT = 1e-4  # how far from 1 the norm of a unit vector may be, in float32 or wider


def module_of(name: str) -> str:
    return name.rpartition(".")[0]


def of_modules(table: Table, names: Iterable[str]) -> Table:
    """Return the entries that belong to the same modules as those names."""
    modules = set(map(module_of, names))
    return {name: tensor for name, tensor in table.items() if module_of(name) in modules}


def is_matrix(tensor: Tensor) -> bool:
    return tensor.squeeze().ndim > 1


def is_unit_vector(tensor: Tensor) -> bool:
    """Spectral norm keeps pairs of these. Their mean is shorter, so one node's stand for all."""
    if is_matrix(tensor) or not (tensor.is_floating_point() or tensor.is_complex()):
        return False
    return abs(float(wide(tensor).norm()) - 1) <= max(_UNIT, 2 * torch.finfo(tensor.dtype).eps)


def _square(tensor: Tensor, centred: bool = True) -> float:
    """The squared norm, by default without what all rows or all columns have in common."""
    tensor = wide(tensor).squeeze()
    for dim in range(tensor.ndim if centred else 0):
        tensor = tensor - tensor.mean(dim, keepdim=True)
    return float(tensor.norm()) ** 2


def _are_uncorrelated(squares: Sequence[float], mean: Tensor) -> bool:
    n = len(squares)
    between_pairs = n**2 * _square(mean) - sum(squares)
    slack = _ROUNDING * n**2 * _square(mean, centred=False)
    return between_pairs + slack < _ALIGNED * (n - 1) * sum(squares)


def clash(first: Tensor, second: Tensor) -> bool:
    """Return whether two nodes' versions of a tensor are matrices with no meaningful mean."""
    if not is_matrix(first) or torch.equal(first, second):
        return False
    if not (first.is_floating_point() or first.is_complex()):
        return True
    return _are_uncorrelated([_square(first), _square(second)], (first + second) / 2)


def without_a_mean(
    peers: Peers, call: str, tables: list[Table], mean: Table
) -> tuple[list[str], list[str]]:
    """Return the matrices that do not correspond between nodes, and unit vectors. Collective."""
    names = [name for name in sorted(tables[0]) if name in mean]
    if not names:
        return [], []
    local = [
        [_square(table[n]) if is_matrix(mean[n]) else is_unit_vector(table[n]) for n in names]
        for table in tables
    ]
    nodes = [row for rows in collectives.gather(peers, call, local).values() for row in rows]
    matrices, vectors = [], []
    for name, reports in zip(names, zip(*nodes, strict=True), strict=True):
        if is_matrix(mean[name]):
            matrices += [name] * _are_uncorrelated(reports, mean[name])
        elif all(reports):
            vectors.append(name)
    return matrices, vectors
