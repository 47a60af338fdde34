"""Where this process sits in the graph, and which of its links still stand."""

import logging
from collections.abc import Set
from typing import NamedTuple

import numpy as np

from ...kernels.mixing import Weights
from ...kernels.runtime import Array
from ...topology import Topology

logger = logging.getLogger("torch_adc")


class Damage(NamedTuple):
    dropped_nodes: tuple[int, ...] = ()
    lost_links: tuple[tuple[int, int], ...] = ()
    split: bool = False


class Neighborhood:
    """The nodes of one rank, and the rows it holds: its own first, then their remote neighbours'.

    Attributes:
        alone: whether the whole graph is one node.
        rows: the held row of each node.
        sources: for each neighbouring rank, the nodes whose messages come from there.
        targets: for each neighbouring rank, how many neighbours each local node has there.
    """

    def __init__(self, topology: Topology, counts: list[int], rank: int, dtype: type) -> None:
        self.topology, self.rank, self._dtype = topology, rank, dtype
        self.alone = len(topology) == 1
        self.owners: Array = np.repeat(np.arange(len(counts)), counts)
        self.local = range(sum(counts[:rank]), sum(counts[: rank + 1]))
        _, sources, targets, weights = topology.edges
        mine = self.owners[sources] == rank
        self._from, self._to, self._weights = (
            sources[mine] - self.local.start,
            targets[mine],
            weights[mine],
        )
        ranks = self.owners[self._to]
        remote = np.unique(self._to[ranks != rank]).tolist()
        self.rows = {node: row for row, node in enumerate([*self.local, *remote])}
        self.sources: dict[int, list[int]] = {}
        for node in remote:
            self.sources.setdefault(int(self.owners[node]), []).append(node)
        self.targets = {peer: self._degrees(ranks == peer) for peer in self.sources}
        self.local_degrees = self._degrees(ranks == rank)
        self.damage, self._lost = Damage(), 0
        self._weigh(np.ones(len(ranks), bool))

    def rank_names(self) -> list[str]:
        """How errors refer to each rank."""
        names, first = [], 0
        for rank, count in enumerate(np.bincount(self.owners).tolist()):
            nodes = f"node {first}" if count == 1 else f"nodes {first} to {first + count - 1}"
            names.append(f"{nodes} (rank {rank})")
            first += count
        return names

    def diameter(self) -> int:
        """The most links between any two ranks."""
        import networkx

        _, sources, targets, _ = self.topology.edges
        pairs = set(zip(self.owners[sources].tolist(), self.owners[targets].tolist(), strict=True))
        return int(networkx.diameter(networkx.from_edgelist(pairs))) if pairs else 0

    def _degrees(self, edges: Array) -> Array:
        return np.bincount(self._from[edges], minlength=len(self.local))

    def _weigh(self, standing: Array) -> None:
        self.weights = Weights(
            np.concatenate([[0], self._degrees(standing).cumsum()]),
            np.array([self.rows[node] for node in self._to[standing].tolist()], np.int64),
            self._weights[standing].astype(self._dtype),
        )
        self.self_weights = 1.0 - np.bincount(self._from, self._weights * standing, len(self.local))

    def update(self, lost: Set[tuple[int, int]], live_peers: list[int]) -> None:
        """Take in links lost between ranks. Their weight moves to the diagonal at both ends."""
        if (count := len(lost) + len(self.sources) - len(live_peers)) == self._lost:
            return
        self._lost = count
        self._weigh(np.isin(self.owners[self._to], [self.rank, *live_peers]))
        before, self.damage = self.damage, self._assess(lost)
        if self.damage.dropped_nodes != before.dropped_nodes:
            dropped = list(self.damage.dropped_nodes)
            logger.warning(
                "rank %d trains on without nodes %s, dead or cut off", self.rank, dropped
            )
        if self.damage.split and not before.split:
            logger.warning(
                "rank %d: the graph is split, and its parts will drift apart. Restart from a "
                "checkpoint, on a topology with more links if this recurs",
                self.rank,
            )

    def _assess(self, lost: Set[tuple[int, int]]) -> Damage:
        import networkx

        size, sources, targets, _ = self.topology.edges
        owners = self.owners.tolist()
        links = [(a, b) for a, b in zip(sources.tolist(), targets.tolist(), strict=True) if a < b]
        cut = [(a, b) for a, b in links if (owners[a], owners[b]) in lost]
        graph = networkx.empty_graph(size)
        graph.add_edges_from(set(links) - set(cut))
        parts = [part for part in networkx.connected_components(graph) if part & set(self.local)]
        dropped = sorted(set(range(size)).difference(*parts))
        # Silence explains the loss of ranks at the end of a lost link. Any others live on, apart.
        suspects = {rank for pair in lost for rank in pair}
        split = len(parts) > 1 or any(owners[node] not in suspects for node in dropped)
        return Damage(tuple(dropped), tuple(cut), split)
