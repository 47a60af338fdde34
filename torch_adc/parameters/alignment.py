"""Recognises tensors whose mean over nodes is meaningless, like codebooks and unit vectors."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from ..kernels.portable import wide
from .layout import Table

_ALIGNED = 0.9  # Nodes must correlate this well. Shuffled rows of a small matrix reach 0.5.
_ROUNDING = 1e-10  # Centring a constant float32 matrix leaves this part of its squared norm.
_UNIT = 1e-4  # The norm of a unit vector in float32 may be this far from 1.


def module_of(name: str) -> str:
    return name.rpartition(".")[0]


def of_modules(table: Table, names: Iterable[str]) -> Table:
    """Return the entries that belong to the same modules as those names."""
    modules = set(map(module_of, names))
    return {name: tensor for name, tensor in table.items() if module_of(name) in modules}


def is_matrix(tensor: Tensor) -> bool:
    return tensor.squeeze().ndim > 1


def is_unit_vector(tensor: Tensor) -> bool:
    """Return whether a vector has norm 1, as spectral norm's do. Their mean would be shorter."""
    if is_matrix(tensor) or not (tensor.is_floating_point() or tensor.is_complex()):
        return False
    return abs(float(wide(tensor).norm()) - 1) <= max(_UNIT, 2 * torch.finfo(tensor.dtype).eps)


def squared_norm(tensor: Tensor, centred: bool = True) -> float:
    """Return the squared norm, by default without what all rows or all columns have in common."""
    tensor = wide(tensor).squeeze()
    for dim in range(tensor.ndim if centred else 0):
        tensor = tensor - tensor.mean(dim, keepdim=True)
    return float(tensor.norm()) ** 2


def are_uncorrelated(squares: Sequence[float], mean: Tensor) -> bool:
    """Return whether matrices are uncorrelated, given their `squared_norm`s and their mean."""
    n = len(squares)
    between_pairs = n**2 * squared_norm(mean) - sum(squares)
    slack = _ROUNDING * n**2 * squared_norm(mean, centred=False)
    return between_pairs + slack < _ALIGNED * (n - 1) * sum(squares)


def have_no_mean(first: Tensor, second: Tensor) -> bool:
    """Return whether two nodes' versions of a tensor are matrices with no meaningful mean."""
    if not is_matrix(first) or torch.equal(first, second):
        return False
    if not (first.is_floating_point() or first.is_complex()):
        return True
    return are_uncorrelated([squared_norm(first), squared_norm(second)], (first + second) / 2)
