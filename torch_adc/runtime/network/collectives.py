"""Collective calls that travel over neighbour links alone, and so cover whoever survives."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from ...errors import MessageError, PeerError
from ...wire import records
from .mailbox import Kind
from .peers import Peers

_Value = TypeVar("_Value")


def tell(peers: Peers, purpose: str, ranks: Iterable[int], value: Any) -> None:
    if ranks := list(ranks):
        data = records.dumps((purpose, value))
        for peer in ranks:
            peers.send(peer, Kind.CONTROL, data)


def hear(
    peers: Peers, purpose: str, ranks: Iterable[int], skip: Kind | None = None
) -> dict[int, Any]:
    """What each surviving peer passed to `tell`."""
    heard = {}
    for peer, (data,) in peers.receive(Kind.CONTROL, dict.fromkeys(ranks, 1), skip=skip).items():
        try:
            its_purpose, value = records.loads(data)
        except MessageError as error:
            peers.reject(peer, MessageError(f"from {peers.names[peer]}, {error}"))
            continue
        if its_purpose != purpose:
            peers.abort(
                PeerError(
                    f"{peers.names[peers.rank]} is in {purpose} while "
                    f"{peers.names[peer]} is in {its_purpose}: all ranks must make the same "
                    "collective calls in the same order"
                )
            )
        heard[peer] = value
    return heard


def gather(
    peers: Peers, purpose: str, value: _Value, skip: Kind | None = None
) -> dict[int, _Value]:
    """Every reachable rank's small `value`, by flooding, in rank order."""
    known = fresh = {peers.rank: value}
    for _ in range(peers.hops):
        tell(peers, purpose, peers.live, fresh)
        heard = hear(peers, purpose, peers.live, skip).values()
        fresh = {rank: item for part in heard for rank, item in part.items() if rank not in known}
        known = known | fresh
    return dict(sorted(known.items()))


def fold(
    peers: Peers,
    purpose: str,
    value: _Value,
    combine: Callable[[_Value, _Value], _Value],
    *,
    to: int | None = None,
) -> _Value:
    """Combine large values up a spanning tree, starting again if a link fails on the way.

    The result goes to rank `to` alone or, if that is None, from the lowest rank back to all.
    """
    while True:
        parent, children = _tree(gather(peers, purpose, list(peers.live)), peers.rank, to)
        heard = hear(peers, purpose, children)
        total: _Value | None = value
        for part in map(heard.get, children):
            total = None if total is None or part is None else combine(total, part)
        tell(peers, purpose, parent, total)
        if to is None:
            if parent:
                total = hear(peers, purpose, parent).get(parent[0])
            tell(peers, purpose, children, total)
        if not peers.tolerant or all(gather(peers, purpose, total is not None).values()):
            assert total is not None
            return total


def _tree(
    links: Mapping[int, list[int]], rank: int, root: int | None
) -> tuple[list[int], list[int]]:
    """This rank's parent, as a list of at most one, and children in a breadth-first tree."""
    parents: dict[int, list[int]] = {}
    for start in [root, *links] if root in links else links:
        if start in parents:
            continue
        assert start is not None
        parents[start], queue = [], [start]
        for node in queue:
            for peer in links[node]:
                if peer not in parents and node in links.get(peer, ()):
                    parents[peer] = [node]
                    queue.append(peer)
    return parents[rank], [peer for peer, parent in parents.items() if parent == [rank]]
