"""Builds and validates a graph's edges from a name, a networkx graph or a matrix."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch

from ..kernels.runtime import Array

_EXACT = 1e-6  # This tolerance is wide enough for matrices that passed through float32.
_ROUNDED = 0.005  # An entry that was typed with two decimals is off by at most this much.


class Edges(NamedTuple):
    """Lists each link in both directions, sorted. A node's own weight makes its row sum to 1."""

    size: int
    sources: Array
    targets: Array
    weights: Array

    def dense(self) -> Array:
        w = np.diag(1.0 - np.bincount(self.sources, self.weights, self.size))
        w[self.sources, self.targets] = self.weights
        return w


def _shifted(n: int, shifts: Sequence[int]) -> tuple[Array, Array]:
    nodes = np.repeat(np.arange(n), len(shifts))
    return nodes, (nodes + np.tile(np.array(shifts, np.int64), n)) % n


def _torus(n: int) -> tuple[Array, Array]:
    """Link the nodes in the squarest grid that n allows. A prime n gives a ring."""
    height = max(h for h in range(1, math.isqrt(n) + 1) if n % h == 0)
    grid = np.arange(n).reshape(height, -1)
    return np.tile(grid.ravel(), 2), np.concatenate([np.roll(grid, 1, a).ravel() for a in (0, 1)])


NAMED: dict[str, Callable[[int], tuple[Array, Array]]] = {
    "ring": lambda n: _shifted(n, [1]),
    "complete": lambda n: _shifted(n, range(1, n // 2 + 1)),
    "star": lambda n: (np.zeros(n, np.int64), np.arange(n)),
    "torus": _torus,
    "exponential": lambda n: _shifted(n, [1 << k for k in range((n - 1).bit_length())]),
}


def metropolis(n: int, a: Array, b: Array) -> Edges:
    """Weigh each link by 1 / (1 + the larger degree of its ends), ignoring loops and repeats."""
    sources, targets = np.divmod(np.unique(np.concatenate([a * n + b, b * n + a])), n)
    sources, targets = sources[sources != targets], targets[sources != targets]
    degrees = np.bincount(sources, minlength=n)
    return Edges(n, sources, targets, 1 / (1 + np.maximum(degrees[sources], degrees[targets])))


def from_networkx(graph: Any) -> Edges:
    if graph.is_directed():
        raise ValueError(
            "the topology is a directed graph, but gossip needs links that work both ways: "
            "pass graph.to_undirected()"
        )
    index = {label: i for i, label in enumerate(graph.nodes)}
    if not index:
        raise ValueError("the topology is a graph with no nodes: add one for each model")
    pairs = np.array([(index[a], index[b]) for a, b in graph.edges()], np.int64).reshape(-1, 2)
    return metropolis(len(index), pairs[:, 0], pairs[:, 1])


def from_matrix(matrix: Any) -> Edges:
    w = _square(matrix)
    if not np.isfinite(w).all() or w.min() < -_EXACT:
        i, j = np.argwhere(~np.isfinite(w) | (w < -_EXACT))[0]
        raise ValueError(
            f"the mixing matrix has W[{i}][{j}] = {w[i, j]:g}: weights must be finite and not "
            "negative. Pass a networkx graph to have them chosen for you"
        )
    i, j = np.unravel_index(np.abs(w - w.T).argmax(), w.shape)
    if abs(w[i, j] - w[j, i]) > _EXACT:
        raise ValueError(
            f"the mixing matrix is not symmetric: W[{i}][{j}] = {w[i, j]:g} but W[{j}][{i}] = "
            f"{w[j, i]:g}. {_remedy(abs(w[i, j] - w[j, i]), 2)}"
        )
    errors = np.abs(w.sum(1) - 1)
    i = errors.argmax()
    if errors[i] > _EXACT:
        raise ValueError(
            f"the mixing matrix is not doubly stochastic: row {i} sums to {w[i].sum():.8g}, not 1. "
            f"{_remedy(errors[i], int(np.count_nonzero(w[i])))}"
        )
    w = (w + w.T) / 2
    np.fill_diagonal(w, 0)
    sources, targets = np.nonzero(w > 0)
    return Edges(len(w), sources, targets, w[sources, targets])


def _square(matrix: Any) -> Array:
    if isinstance(matrix, torch.Tensor):
        matrix = matrix.detach().to_dense().cpu().double()
    try:
        w = np.asarray(matrix.toarray() if hasattr(matrix, "toarray") else matrix, np.float64)
    except (TypeError, ValueError):
        w = np.empty(())
    if w.ndim != 2 or w.shape[0] != w.shape[1] or not w.size:
        shape = f" of shape {w.shape}" if w.ndim else ""
        raise ValueError(
            f"the topology is a {type(matrix).__name__}{shape}: pass a square matrix of numbers, "
            f"a networkx graph or one of {', '.join(map(repr, NAMED))}"
        )
    return w


def _remedy(error: float, entries: int) -> str:
    if error <= _ROUNDED * entries + _EXACT:
        return "Its entries look rounded: write them in full, as in 1/3 for 0.333"
    return "Correct it, or pass a networkx graph to have the weights chosen for you"
