"""Messages between nodes, counted as they leave. Each kind of rule has its own subclass."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import torch

from ...errors import PeerError
from ...kernels.runtime import Array
from . import collectives
from .neighborhood import Neighborhood
from .news import Topic
from .peers import Peers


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


class Channel(ABC):
    """What all kinds have in common.

    Attributes:
        sequence: a count that is the same on all ranks at one step, and never falls.
    """

    def __init__(self, neighborhood: Neighborhood, peers: Peers) -> None:
        self.neighborhood, self.peers = neighborhood, peers
        self.sequence = 0
        self.traffic = Traffic(*np.zeros((2, len(neighborhood.local)), np.int64))

    @property
    def lag(self) -> int:
        """How far `sequence` may rise before a node must have heard from each neighbour."""
        return 1

    @property
    def mark(self) -> tuple[int, ...]:
        """What all ranks must have alike in order to go on together."""
        return (self.sequence,)

    @property
    def carried(self) -> int:
        """All bytes that the network has been given."""
        return self.peers.transport.bytes_sent

    @property
    @abstractmethod
    def busy(self) -> bool:
        """Whether anything was sent that has yet to be applied."""

    @abstractmethod
    def expected(self, *, due: bool = False) -> dict[int, int]:
        """How many messages are still to come from each rank: all, or those of the next step."""

    @abstractmethod
    def settle(self, *, due: bool = False) -> None:
        """Wait for the `expected` messages and check them, without applying anything."""

    @abstractmethod
    def resend(self) -> None:
        """Give the neighbours what was in flight when a state was saved."""

    def take_in_losses(self) -> None:
        self.neighborhood.update(self.peers.news[Topic.LOST], self.peers.live)

    @contextlib.contextmanager
    def counted_as_startup(self) -> Iterator[None]:
        before = self.peers.transport.bytes_sent
        yield
        self.traffic.startup_on_links += self.peers.transport.bytes_sent - before

    def compare(self, layout: str) -> None:
        """Raise unless the neighbouring ranks train the same parameters."""
        self.swap(torch.empty(len(self.neighborhood.rows), 0), layout)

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
