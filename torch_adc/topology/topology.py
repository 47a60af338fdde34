"""Defines `Topology`, a validated mixing matrix."""

from functools import cached_property
from typing import Any

import numpy as np
import torch

from ..settings import integer, number
from . import graphs, spectrum


class Topology:
    """Describes which nodes are linked, and how much weight each gives to its neighbours.

    The weights form the *mixing matrix* W, in which node i gives the weight W_ij to node j. W must
    be symmetric, each of its rows must sum to 1, and repeated mixing must bring all nodes to their
    mean.

    Args:
        graph: "ring", "complete", "star", "torus" or "exponential"; a connected undirected networkx
            graph, whose nodes are numbered in `graph.nodes` order; or the matrix itself. Names and
            graphs get Metropolis weights, which give a link 1 / (1 + the larger degree of its
            ends). A matrix must have no negative entry, and its symmetry and row sums must hold to
            within 10⁻⁶.
        nodes: the number of nodes, which `len()` returns. It is required with a name, and any other
            graph is checked against it.

    Example:
        >>> from torch_adc import Topology
        >>> ring = Topology("ring", 6)
        >>> ring.neighbors(0), round(ring.spectral_gap, 3)
        ([1, 5], 0.333)
    """

    def __init__(self, graph: Any, nodes: int | None = None) -> None:
        import networkx  # networkx is slow to import, so it is imported on first use.

        if isinstance(graph, Topology):
            edges = graph.edges
        elif isinstance(graph, str):
            if graph not in graphs.NAMED:
                names = ", ".join(map(repr, graphs.NAMED))
                raise ValueError(f"topology={graph!r} is unknown: the names are {names}")
            size = integer("nodes", nodes)
            edges = graphs.metropolis(size, *graphs.NAMED[graph](size))
        elif isinstance(graph, networkx.Graph):
            edges = graphs.from_networkx(graph)
        else:
            edges = graphs.from_matrix(graph)
        if nodes is not None and edges.size != nodes:
            raise ValueError(
                f"the topology has {edges.size} nodes but there are {nodes}: it needs one for "
                "each model, counted over all ranks"
            )
        self.edges: graphs.Edges = edges
        self._starts = np.searchsorted(edges.sources, np.arange(edges.size + 1))
        if not isinstance(graph, Topology):
            self._require_contraction()

    def _require_contraction(self) -> None:
        """Require β < 1, which needs a connected graph with an odd cycle or a self-weight."""
        n, sources, targets, weights = self.edges
        depths, queue = [0] + [-1] * (n - 1), [0]
        for node in queue:
            for neighbor in self.neighbors(node):
                if depths[neighbor] < 0:
                    depths[neighbor] = depths[node] + 1
                    queue.append(neighbor)
        if len(queue) < n:
            raise ValueError(
                f"the topology is disconnected: no path leads from node 0 to node "
                f"{depths.index(-1)}, so they could never agree. Add a link between the parts"
            )
        side = np.array(depths) % 2
        no_self_weight = np.bincount(sources, weights, n).min() > 1 - 1e-6
        if no_self_weight and (side[sources] != side[targets]).all():
            raise ValueError(
                "the mixing matrix is not contracting: it has the eigenvalue -1, so values would "
                "swing between two halves of the graph for ever. Use (W + I) / 2"
            )

    def __len__(self) -> int:
        return self.edges.size

    def __repr__(self) -> str:
        return f"Topology(nodes={len(self)}, links={len(self.edges.sources) // 2})"

    @property
    def is_complete(self) -> bool:
        """Return whether every node is linked to every other."""
        return len(self.edges.sources) == len(self) * (len(self) - 1)

    def neighbors(self, i: int) -> list[int]:
        """Return the nodes that are linked to node i, in ascending order and without i itself."""
        if not 0 <= i < len(self):
            raise IndexError(f"there is no node {i}: nodes are numbered 0 to {len(self) - 1}")
        return self.edges.targets[self._starts[i] : self._starts[i + 1]].tolist()

    def matrix(self) -> torch.Tensor:
        """Return W as a dense float64 tensor."""
        return torch.from_numpy(self.edges.dense())

    @cached_property
    def extremes(self) -> tuple[float, float]:
        """Return λ₂ and λ_N, the second largest and the smallest eigenvalue of W."""
        return spectrum.extremes(self.edges)

    @property
    def beta(self) -> float:
        """Return β, the largest fraction of the nodes' disagreement that survives one mixing.

        It is max(|λ₂|, |λ_N|), for the second largest and the smallest eigenvalue of W.
        """
        return max(map(abs, self.extremes)) if len(self) > 1 else 0.0

    @property
    def spectral_gap(self) -> float:
        """Return 1 − β. Nodes agree sooner on a graph with a larger gap."""
        return 1 - self.beta

    def max_step_size(self, L: float) -> float:
        """Return the bound on the learning rate in ADC-DGD's theorems, for L-Lipschitz gradients.

        It is (1 + λ_N) / L, where λ_N is the smallest eigenvalue of W.
        """
        return (1 + self.extremes[1]) / number("L", L)
