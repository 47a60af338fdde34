"""Splits a data set into one shard for each node."""

from typing import Any, Literal

import numpy as np
import torch
from torch.utils.data import Subset, TensorDataset

from .kernels.runtime import Array
from .settings import integer, number

__all__ = ["partition"]


def partition(
    dataset: Any,
    n: int,
    method: Literal["iid", "dirichlet", "sorted"] = "iid",
    *,
    labels: Any = None,
    alpha: float = 0.5,
    seed: int = 0,
    drop_last: bool = True,
) -> list[Subset[Any]]:
    """Split `dataset` into n disjoint shards of equal size. Every rank gets the same result.

    Args:
        dataset: anything with a length and integer indexing.
        n: the number of nodes.
        method: "iid" splits the data at random. "sorted" splits it in order of label. "dirichlet"
            gives each node label proportions drawn from Dirichlet(alpha), as far as the data
            allows.
        labels: the label of each example. The default is `dataset.targets`, or else each example's
            second item.
        alpha: the concentration for "dirichlet". A smaller value makes the shards differ more.
        seed: the seed of the split. The global random generator is not used.
        drop_last: whether to leave out up to n − 1 random examples, so that all nodes have the same
            number of batches. If false, shard sizes may differ by one.

    Example:
        >>> from torch_adc.data import partition
        >>> [len(shard) for shard in partition(range(10), 3)]
        [3, 3, 3]
    """
    if method not in ("iid", "dirichlet", "sorted"):
        raise ValueError(f"method={method!r} is unknown: use 'iid', 'dirichlet' or 'sorted'")
    size = len(dataset)
    if integer("n", n) > size:
        raise ValueError(f"n={n} is more than the {size} examples: use fewer nodes")
    random = np.random.default_rng(integer("seed", seed, 0))
    order = random.permutation(size)[: size - size % n if drop_last else size]
    if method != "iid":
        known = _labels(dataset) if labels is None else _array(labels)
        if known.shape != (size,):
            raise ValueError(
                f"the labels have shape {known.shape}: pass labels= with one for each of the "
                f"{size} examples"
            )
        order = order[np.argsort(known[order], kind="stable")]
        if method == "dirichlet":
            order = _dirichlet_order(order, known[order], n, number("alpha", alpha), random)
    return [
        Subset(dataset, random.permutation(shard).tolist()) for shard in np.array_split(order, n)
    ]


def _dirichlet_order(
    order: Array, labels: Array, n: int, alpha: float, random: np.random.Generator
) -> Array:
    """Reorder label-sorted examples so that each n-th part follows its own Dirichlet draw."""
    _, ends, left = np.unique(labels, return_index=True, return_counts=True)
    ends += left
    pieces = []
    for shard in np.array_split(order, n):
        shares, wanted = random.dirichlet(np.full(len(left), alpha)) + 1e-12, len(shard)
        while wanted:
            odds = shares * (left > 0)
            taken = np.minimum(random.multinomial(wanted, odds / odds.sum()), left)
            pieces += [order[a : a + count] for a, count in zip(ends - left, taken, strict=True)]
            left, wanted = left - taken, wanted - taken.sum()
    return np.concatenate(pieces)


def _labels(dataset: Any) -> Array:
    if isinstance(dataset, Subset):
        return _labels(dataset.dataset)[_array(dataset.indices)]
    if isinstance(dataset, TensorDataset) and len(dataset.tensors) > 1:
        return _array(dataset.tensors[1])
    if hasattr(dataset, "targets"):
        return _array(dataset.targets)
    try:
        return np.array([_array(dataset[i][1]) for i in range(len(dataset))])
    except (TypeError, IndexError, KeyError) as error:
        raise ValueError("the examples are not (input, label) pairs: pass labels=") from error


def _array(values: Any) -> Array:
    return values.cpu().numpy() if isinstance(values, torch.Tensor) else np.asarray(values)
