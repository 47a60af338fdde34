"""Carries collective calls over the neighbour links alone, so that they cover whoever survives."""

from collections.abc import Callable, Container, Iterable, Mapping
from typing import Any, TypeVar

from ... import shards
from ...errors import MessageError, PeerError
from ...exchanges.allreduce import TreeAllReduce
from ...wire import records
from ..calls import Call
from .dispatcher import Kind
from .peers import Peers

_Value = TypeVar("_Value")


class LinkedCall(Call):
    """A collective call among ranks. Each message names the call, so a mix-up is noticed."""

    def __init__(
        self, name: str, peers: Peers, site: shards.Site | None = None, kind: Kind = Kind.CONTROL
    ) -> None:
        super().__init__(name, peers.rank, site)
        self._peers, self._kind = peers, kind

    def send(self, ranks: Iterable[int], value: Any) -> None:
        if ranks := list(ranks):
            data = records.dumps((self.name, value))
            for peer in ranks:
                self._peers.send(peer, self._kind, data)

    def receive(self, ranks: Iterable[int], skip: Container[Kind] = ()) -> dict[int, Any]:
        """Return what each of those peers has sent, unless it was dropped."""
        peers, values = self._peers, {}
        arrived = peers.receive(self._kind, dict.fromkeys(ranks, 1), skip=skip)
        for peer, (data,) in arrived.items():
            try:
                name, values[peer] = records.loads(data)
            except MessageError as error:
                peers.reject(peer, MessageError(f"from {peers.names[peer]}, {error}"))
                continue
            if name != self.name:
                peers.abort(
                    PeerError(
                        f"{peers.names[self.rank]} is in {self.name} while {peers.names[peer]} is "
                        f"in {name}: all ranks must make the same collective calls in the same "
                        "order"
                    )
                )
        return values

    def gather(self, value: _Value, skip: Container[Kind] = ()) -> dict[int, _Value]:
        """Flood the value through the graph."""
        known = new = {self.rank: value}
        for _ in range(self._peers.hops):
            self.send(self._peers.live, new)
            parts = self.receive(self._peers.live, skip).values()
            new = {rank: item for part in parts for rank, item in part.items() if rank not in known}
            known = known | new
        return dict(sorted(known.items()))

    def reduce(
        self, value: _Value, combine: Callable[[_Value, _Value], _Value], to: int | None = None
    ) -> _Value:
        """Combine the values on a spanning tree, and start again if a link fails on the way."""
        while True:
            parents = _spanning_tree(self.gather(list(self._peers.live)), to)
            children = [rank for rank, parent in parents.items() if parent == self.rank]
            parts = self.receive(children)
            tree = TreeAllReduce(value, combine, parents[self.rank], children)
            for child in children:
                tree.add(child, parts.pop(child, None))
            links, total = tree.outbox.pop()
            if tree.parent is not None:
                self.send(links, total)
                if to is None:
                    tree.finish(self.receive(links).get(tree.parent))
                    links, total = tree.outbox.pop()
            if to is None:
                self.send(links, total)
            if not self._peers.tolerant or all(self.gather(total is not None).values()):
                assert total is not None
                return total


def _spanning_tree(links: Mapping[int, list[int]], root: int | None) -> dict[int, int | None]:
    """Return each rank's parent in a breadth-first tree from `root`, or from the lowest rank."""
    parents: dict[int, int | None] = {}
    for start in sorted(links, key=lambda rank: rank != root):
        queue = [] if start in parents else [start]
        parents.setdefault(start, None)
        for rank in queue:
            for peer in links[rank]:
                if peer not in parents and rank in links.get(peer, ()):
                    parents[peer] = rank
                    queue.append(peer)
    return parents
