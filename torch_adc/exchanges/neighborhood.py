"""Describes the part of a fixed graph that one rank sees."""

from collections.abc import Collection

import numpy as np

from ..kernels.mixing import Weights
from ..kernels.runtime import Array
from ..topology import Topology


class Neighborhood:
    """The nodes of one rank and their neighbours.

    Args:
        counts: the number of nodes on each rank.

    Attributes:
        ranks: the rank of every node.
        local: this rank's nodes.
        rows: each node's row in a held tensor. Local nodes come first, then remote neighbours.
        sources: for each peer, its nodes that are neighbours of local ones.
        targets: for each peer, how many neighbours each local node has there.
        local_degrees: how many neighbours each local node has on this rank.
        remote: the neighbours on other ranks that have not been dropped.
        degrees: how many neighbours each local node has left in all.
    """

    def __init__(self, topology: Topology, counts: list[int], rank: int, dtype: type) -> None:
        self.topology, self.rank, self._dtype = topology, rank, dtype
        self.ranks: Array = np.repeat(np.arange(len(counts)), counts)
        self.local = range(sum(counts[:rank]), sum(counts[: rank + 1]))
        _, sources, targets, weights = topology.edges
        mine = self.ranks[sources] == rank
        self._from, self._to = sources[mine] - self.local.start, targets[mine]
        self._weights, far_ranks = weights[mine], self.ranks[self._to]
        remote = np.unique(self._to[far_ranks != rank]).tolist()
        self.rows = {node: row for row, node in enumerate([*self.local, *remote])}
        self.sources: dict[int, list[int]] = {}
        for node in remote:
            self.sources.setdefault(int(self.ranks[node]), []).append(node)
        self.targets = {peer: self._count(far_ranks == peer) for peer in self.sources}
        self.local_degrees = self._count(far_ranks == rank)
        self.drop(())

    def drop(self, nodes: Collection[int]) -> None:
        """Set the mixing weights without these nodes. Their weight moves to the diagonal."""
        kept = ~np.isin(self._to, list(nodes))
        self.remote = [node for each in self.sources.values() for node in each if node not in nodes]
        self.degrees = self._count(kept)
        self.weights = Weights(
            np.concatenate([[0], self.degrees.cumsum()]),
            np.array([self.rows[node] for node in self._to[kept].tolist()], np.int64),
            self._weights[kept].astype(self._dtype),
        )
        self.self_weights = 1.0 - np.bincount(self._from, self._weights * kept, len(self.local))

    def _count(self, edges: Array) -> Array:
        return np.bincount(self._from[edges], minlength=len(self.local))
