"""The transport interface, over one `Link` for each peer."""

import secrets
from collections.abc import Iterable, Mapping
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta

import torch.distributed as dist

from ..base import Listener, Rendezvous, Transport
from .link import Link, be_polite


def in_turn(rank: int, peers: Iterable[int]) -> list[int]:
    """The order in which a rank opens its links, each of which takes several round trips.

    Both ends give a link the same place, so no cycle of ranks can wait. Links of one place share no
    rank, so they open at once: a ring takes two or three turns, whatever its size.
    """
    return sorted(peers, key=lambda peer: peer ^ rank)


def connect(
    world: Rendezvous, store: dist.Store, bursts: Mapping[int, int], timeout: timedelta
) -> Transport:
    """As `Rendezvous.connect`."""
    # A store outlives restarted workers and serves several optimizers, so keys must be new.
    job = world.gather(secrets.token_hex(8).encode())[0].decode()
    links = {}
    for peer in in_turn(world.rank, bursts):
        low, high = sorted((world.rank, peer))
        own = dist.PrefixStore(f"torch_adc/{job}/{low}-{high}", store)
        with ThreadPoolExecutor(1, initializer=be_polite) as thread:
            opening = thread.submit(dist.ProcessGroupGloo, own, int(world.rank == high), 2, timeout)
            links[peer] = Link(opening.result(), bursts[peer])
    world.gather(b"")  # the store's host must stay until every link is open
    return GlooTransport(links)


class GlooTransport(Transport):
    def __init__(self, links: Mapping[int, Link]) -> None:
        self._links = links

    def start(self, listener: Listener) -> None:
        for peer, link in self._links.items():
            link.start(peer, listener)

    def send(self, peer: int, kind: int, data: bytes) -> bool:
        return self._links[peer].send(kind, data)

    def heard_at(self, peer: int) -> float:
        return self._links[peer].heard_at

    def hang_up(self, peer: int, grace: float = 0.0) -> None:
        self._links[peer].hang_up(grace)

    @property
    def bytes_sent(self) -> int:
        return sum(link.bytes_sent for link in self._links.values())
