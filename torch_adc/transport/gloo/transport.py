"""The transport interface, over one `Link` for each peer."""

from collections.abc import Mapping

from ..base import Listener, Transport
from .link import Link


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
