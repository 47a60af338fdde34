"""Numbered messages between nodes, counted as they leave."""

import numpy as np
import torch

from ..errors import MessageError, PeerError
from ..kernels.runtime import Array
from ..transport import collectives
from ..transport.link import Kind
from ..transport.transport import Transport
from ..wire import messages
from ..wire.payload import Payload
from .neighborhood import Neighborhood

Delivery = list[tuple[slice, Payload]]


def _narrowest(values: torch.Tensor) -> torch.Tensor:
    """In 16 bits if that loses nothing, as for the parameters of a 16-bit model."""
    for dtype in torch.bfloat16, torch.float16:
        if all(torch.equal(part, part.to(dtype).to(part)) for part in (values[:, :64], values)):
            return values.to(dtype)
    return values


class Channel:
    """Carries one round of messages at a time: one from every node, to each of its neighbours.

    A node applies its own message together with its neighbours', so between steps all holders of an
    estimate agree on it, and a round in flight is fully described by the senders' `outbox`.
    """

    def __init__(self, neighborhood: Neighborhood, transport: Transport) -> None:
        self.neighborhood, self.transport = neighborhood, transport
        self.sequence = 0
        self.outbox: list[bytes] = []
        self.bytes_sent = np.zeros(len(neighborhood.local), np.int64)
        self.bytes_uncompressed = np.zeros_like(self.bytes_sent)
        self.bytes_posted = 0  # the part of the transport's traffic that is gossip
        self.bytes_in_process = 0  # whole vectors handed between local nodes
        self._size = 0
        self._own: Delivery = []
        self._remote: Delivery | None = None

    def send(self, payload: Payload, size: int, uncompressed: int) -> None:
        local = self.neighborhood.local
        self.outbox = messages.encode(payload, size, local.start, self.sequence + 1)
        self.sequence += 1
        self._size, self._own, self._remote = size, [(slice(len(local)), payload)], None
        copies, posted = self._post()
        self.bytes_sent += copies * np.fromiter(map(len, self.outbox), np.int64, len(local))
        self.bytes_uncompressed += copies * uncompressed
        self.bytes_posted += posted

    def _post(self) -> tuple[Array, int]:
        """Returns how many neighbours each node reached, and the bytes given to the transport."""
        copies, posted = self.neighborhood.local_degrees.copy(), 0
        for peer, degrees in self.neighborhood.targets.items():
            for row in degrees.nonzero()[0].tolist():
                if self.transport.send(peer, Kind.GOSSIP, self.outbox[row]):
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
            for peer, arrived in self.transport.receive(Kind.GOSSIP, expected).items():
                try:
                    remote += self._decode(self.neighborhood.sources[peer], arrived)
                except MessageError as error:
                    self.transport.reject(peer, error)
            self._remote = remote
            self.take_in_losses()

    def take_in_losses(self) -> None:
        self.neighborhood.update(self.transport.lost, self.transport.links.keys())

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

    def restore(self, sequence: int, outbox: list[bytes], size: int) -> None:
        """Go back to a saved round. `resend` must follow before the next `settle`."""
        self.sequence, self.outbox, self._size, self._remote = sequence, outbox, size, None
        self._own = self._decode(self.neighborhood.local, outbox) if outbox else []

    def resend(self) -> None:
        if self.outbox:
            self._post()

    def swap(self, held: torch.Tensor, layout: str) -> None:
        """Fill the remote rows of `held` with their owners' values, uncompressed."""
        place, transport = self.neighborhood, self.transport
        purpose = "an exchange of whole parameters"
        self.bytes_in_process += int(place.local_degrees.sum()) * held[0].nbytes
        for peer, degrees in place.targets.items():
            collectives.tell(
                transport, purpose, [peer], (layout, _narrowest(held[degrees.nonzero()[0]]))
            )
        for peer, (its_layout, rows) in collectives.hear(transport, purpose, place.sources).items():
            if its_layout != layout:
                names = f"{transport.names[transport.rank]} and {transport.names[peer]}"
                transport.abort(
                    PeerError(f"{names} train different parameters: unfreeze the same ones on all")
                )
            held[[place.rows[node] for node in place.sources[peer]]] = rows.to(held)
        self.take_in_losses()
