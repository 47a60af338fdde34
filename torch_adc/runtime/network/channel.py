"""Numbered messages between nodes, counted as they leave."""

import contextlib
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import torch

from ...errors import MessageError, PeerError
from ...kernels.runtime import Array
from ...wire import messages
from ...wire.payload import Payload
from ..phases import phase
from . import collectives
from .mailbox import Kind
from .neighborhood import Neighborhood
from .news import Topic
from .peers import Peers

Delivery = list[tuple[slice, Payload]]


def _narrowest(values: torch.Tensor) -> torch.Tensor:
    """In 16 bits if that loses nothing, as for the parameters of a 16-bit model."""
    for dtype in torch.bfloat16, torch.float16:
        if all(torch.equal(part, part.to(dtype).to(part)) for part in (values[:, :64], values)):
            return values.to(dtype)
    return values


@dataclass
class Traffic:
    """Bytes so far.

    Attributes:
        sent, uncompressed: for each local node, its messages and what they stood for.
        gossip_on_links, startup_on_links: two parts of the transport's count.
        startup_elsewhere: the rendezvous, and whole vectors handed between local nodes.
    """

    sent: Array
    uncompressed: Array
    gossip_on_links: int = 0
    startup_on_links: int = 0
    startup_elsewhere: int = 0


class Channel:
    """Carries one round of messages at a time: one from every node, to each of its neighbours.

    A node applies its own message together with its neighbours', so between steps all holders of an
    estimate agree on it, and a round in flight is fully described by the senders' `outbox`.
    """

    def __init__(self, neighborhood: Neighborhood, peers: Peers) -> None:
        self.neighborhood, self.peers = neighborhood, peers
        self.sequence = 0
        self.outbox: list[bytes] = []
        self.traffic = Traffic(*np.zeros((2, len(neighborhood.local)), np.int64))
        self._size = 0
        self._own: Delivery = []
        self._remote: Delivery | None = None

    def send(self, payload: Payload, size: int, uncompressed: int) -> None:
        local, traffic = self.neighborhood.local, self.traffic
        with phase("encode"):
            self.outbox = messages.encode(payload, size, local.start, self.sequence + 1)
        self.sequence += 1
        self._size, self._own, self._remote = size, [(slice(0, len(local)), payload)], None
        with phase("send"):
            copies, posted = self._post()
        traffic.sent += copies * np.fromiter(map(len, self.outbox), np.int64, len(local))
        traffic.uncompressed += copies * uncompressed
        traffic.gossip_on_links += posted

    def _post(self) -> tuple[Array, int]:
        """Returns how many neighbours each node reached, and the bytes given to the transport."""
        copies, posted = self.neighborhood.local_degrees.copy(), 0
        for peer, degrees in self.neighborhood.targets.items():
            for row in degrees.nonzero()[0].tolist():
                if self.peers.send(peer, Kind.GOSSIP, self.outbox[row]):
                    copies[row] += degrees[row]
                    posted += len(self.outbox[row])
        return copies, posted

    def expected(self) -> dict[int, int]:
        """How many messages are still to come from each neighbouring rank."""
        if not self.outbox or self._remote is not None:
            return {}
        return {peer: len(nodes) for peer, nodes in self.neighborhood.sources.items()}

    def settle(self) -> None:
        """Wait for the round in flight and check all of it, without applying anything."""
        if expected := self.expected():
            remote: Delivery = []
            with phase("wait"):
                received = self.peers.receive(Kind.GOSSIP, expected)
            for peer, arrived in received.items():
                try:
                    with phase("decode"):
                        remote += self._decode(self.neighborhood.sources[peer], arrived)
                except MessageError as error:
                    self.peers.reject(peer, error)
            self._remote = remote
            self.take_in_losses()

    def take_in_losses(self) -> None:
        self.neighborhood.update(self.peers.news[Topic.LOST], self.peers.live)

    def _decode(self, nodes: list[int] | range, arrived: list[bytes]) -> Delivery:
        rows = self.neighborhood.rows
        return [
            (
                slice(rows[node], rows[node] + 1),
                messages.decode(data, self._size, node, self.sequence),
            )
            for node, data in zip(nodes, arrived, strict=True)
        ]

    def receive(self) -> Delivery:
        """End the round. Returns the held rows that each payload is about."""
        self.settle()
        delivery = self._own + (self._remote or [])
        self.outbox, self._own, self._remote = [], [], None
        return delivery

    def restored(
        self, sequence: int, outbox: list[bytes], size: int, *, sent: Array, uncompressed: Array
    ) -> "Channel":
        """A channel at a saved round. `resend` must follow before its next `settle`."""
        channel = Channel(self.neighborhood, self.peers)
        channel.traffic = replace(self.traffic, sent=sent, uncompressed=uncompressed)
        channel.reopen(sequence, outbox, size)
        return channel

    def reopen(self, sequence: int, outbox: list[bytes], size: int) -> None:
        self.sequence, self.outbox, self._size = sequence, outbox, size
        self._own = self._decode(self.neighborhood.local, outbox) if outbox else []

    def resend(self) -> None:
        if self.outbox:
            self._post()

    @contextlib.contextmanager
    def counted_as_startup(self) -> Iterator[None]:
        before = self.peers.transport.bytes_sent
        yield
        self.traffic.startup_on_links += self.peers.transport.bytes_sent - before

    def swap(self, held: torch.Tensor, layout: str) -> None:
        """Fill the remote rows of `held` with their owners' values, uncompressed."""
        place, peers = self.neighborhood, self.peers
        purpose = "an exchange of whole parameters"
        self.traffic.startup_elsewhere += int(place.local_degrees.sum()) * held[0].nbytes
        for peer, degrees in place.targets.items():
            collectives.tell(
                peers, purpose, [peer], (layout, _narrowest(held[degrees.nonzero()[0]]))
            )
        for peer, (its_layout, rows) in collectives.hear(peers, purpose, place.sources).items():
            if its_layout != layout:
                names = f"{peers.names[peers.rank]} and {peers.names[peer]}"
                peers.abort(
                    PeerError(f"{names} train different parameters: unfreeze the same ones on all")
                )
            held[[place.rows[node] for node in place.sources[peer]]] = rows.to(held)
        self.take_in_losses()
