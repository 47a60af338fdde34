"""Sharding a data set over nodes."""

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
    """Split `dataset` into n disjoint shards of equal size, the same on every rank.

    Args:
        dataset: anything with a length and integer indexing.
        n: the number of nodes.
        method: "iid" shuffles. "sorted" cuts the data in order of label. "dirichlet" gives each
            node label proportions drawn from Dirichlet(alpha), as far as the data allows.
        labels: one for each example. By default `dataset.targets`, or each example's second item.
        alpha: smaller is more skewed.
        seed: the global RNG is left alone.
        drop_last: leave out up to n − 1 random examples, so that all nodes have equally many
            batches. If false, shard sizes may differ by one.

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
            order = _deal(order, known[order], n, number("alpha", alpha), random)
    return [
        Subset(dataset, random.permutation(shard).tolist()) for shard in np.array_split(order, n)
    ]


def _deal(order: Array, labels: Array, n: int, alpha: float, random: np.random.Generator) -> Array:
    """Reorder label-sorted examples so that each n-th part follows its own Dirichlet draw."""
    _, ends, left = np.unique(labels, return_index=True, return_counts=True)
    ends += left
    dealt = []
    for shard in np.array_split(order, n):
        shares, wanted = random.dirichlet(np.full(len(left), alpha)) + 1e-12, len(shard)
        while wanted:
            odds = shares * (left > 0)
            taken = np.minimum(random.multinomial(wanted, odds / odds.sum()), left)
            dealt += [order[a : a + count] for a, count in zip(ends - left, taken, strict=True)]
            left, wanted = left - taken, wanted - taken.sum()
    return np.concatenate(dealt)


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
