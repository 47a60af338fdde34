"""Opens one gloo `Link` for each peer, and presents them as a `Transport`."""

import os
import secrets
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import torch.distributed as dist

from .. import forks
from ..base import Listener, Rendezvous, Transport, gather_json
from .link import Link, use_batch_scheduling


def connection_order(rank: int, peers: Iterable[int]) -> list[int]:
    """Return the order in which a rank opens its links, each of which takes several round trips.

    Both ends give a link the same sort key, so the ranks cannot deadlock. Links with one key share
    no rank, so they open in parallel: a ring takes two or three passes, whatever its size.
    """
    return sorted(peers, key=lambda peer: peer ^ rank)


def connect(
    world: Rendezvous, store: dist.Store, bursts: Mapping[int, int], timeout: timedelta
) -> Transport:
    """Open a link to each peer in `bursts`. All ranks must call this together."""
    # A store outlives restarted workers and serves several optimizers, so keys must be new.
    job = world.gather(secrets.token_hex(8).encode())[0].decode()
    links, before = {}, set(forks.tcp_sockets().values())
    for peer in connection_order(world.rank, bursts):
        low, high = sorted((world.rank, peer))
        own = dist.PrefixStore(f"torch_adc/{job}/{low}-{high}", store)
        with ThreadPoolExecutor(1, initializer=use_batch_scheduling) as thread:
            opening = thread.submit(dist.ProcessGroupGloo, own, int(world.rank == high), 2, timeout)
            links[peer] = Link(opening.result(), peer, bursts[peer])
    # This also keeps the store's host from leaving until every link is open.
    return GlooTransport(links, _new_connections(world, before))


def _new_connections(world: Rendezvous, before: set[forks.Endpoints]) -> set[forks.Endpoints]:
    """Find the links' sockets, on all ranks together. Only theirs are new at both ends."""
    new = {
        (each.local[1], each.remote[1]): (descriptor, each)
        for descriptor, each in forks.tcp_sockets().items()
        if each.remote and each not in before
    }
    far = {(remote, local) for report in gather_json(world, list(new)) for local, remote in report}
    ours = dict(new[ports] for ports in new.keys() & far)
    for descriptor in ours:
        os.set_inheritable(descriptor, False)
    return set(ours.values())


class GlooTransport(Transport):
    def __init__(self, links: Mapping[int, Link], connections: set[forks.Endpoints]) -> None:
        self._links, self._connections = links, connections
        forks.owners.add(self)

    def owns(self, endpoints: forks.Endpoints) -> bool:
        return endpoints in self._connections

    def start(self, listener: Listener) -> None:
        for link in self._links.values():
            link.start(listener)

    def send(self, peer: int, kind: int, data: bytes) -> bool:
        return self._links[peer].send(kind, data)

    def heard_at(self, peer: int) -> float:
        return self._links[peer].heard_at

    def hang_up(self, peer: int, grace: float = 0.0) -> None:
        self._links[peer].close(grace)

    @property
    def bytes_sent(self) -> int:
        return sum(link.bytes_sent for link in self._links.values())
