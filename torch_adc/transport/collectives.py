"""Collective calls that travel over neighbour links alone, and so cover whoever survives."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from ..errors import MessageError, PeerError
from ..wire import records
from .link import Kind
from .transport import Transport

_Value = TypeVar("_Value")


def tell(transport: Transport, purpose: str, peers: Iterable[int], value: Any) -> None:
    if peers := list(peers):
        data = records.dumps((purpose, value))
        for peer in peers:
            transport.send(peer, Kind.CONTROL, data)


def hear(
    transport: Transport, purpose: str, peers: Iterable[int], skip: Kind | None = None
) -> dict[int, Any]:
    """What each surviving peer passed to `tell`."""
    heard = {}
    for peer, (data,) in transport.receive(
        Kind.CONTROL, dict.fromkeys(peers, 1), skip=skip
    ).items():
        try:
            its_purpose, value = records.loads(data)
        except MessageError as error:
            transport.reject(peer, MessageError(f"from {transport.names[peer]}, {error}"))
            continue
        if its_purpose != purpose:
            transport.abort(
                PeerError(
                    f"{transport.names[transport.rank]} is in {purpose} while "
                    f"{transport.names[peer]} is in {its_purpose}: all ranks must make the same "
                    "collective calls in the same order"
                )
            )
        heard[peer] = value
    return heard


def gather(
    transport: Transport, purpose: str, value: _Value, skip: Kind | None = None
) -> dict[int, _Value]:
    """Every reachable rank's small `value`, by flooding, in rank order."""
    known = fresh = {transport.rank: value}
    for _ in range(transport.hops):
        tell(transport, purpose, transport.links, fresh)
        heard = hear(transport, purpose, transport.links, skip).values()
        fresh = {rank: item for part in heard for rank, item in part.items() if rank not in known}
        known = known | fresh
    return dict(sorted(known.items()))


def fold(
    transport: Transport,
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
        parent, children = _tree(
            gather(transport, purpose, list(transport.links)), transport.rank, to
        )
        heard = hear(transport, purpose, children)
        total: _Value | None = value
        for part in map(heard.get, children):
            total = None if total is None or part is None else combine(total, part)
        tell(transport, purpose, parent, total)
        if to is None:
            if parent:
                total = hear(transport, purpose, parent).get(parent[0])
            tell(transport, purpose, children, total)
        if not transport.tolerant or all(gather(transport, purpose, total is not None).values()):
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
