"""Messages on single links, each applied a fixed number of steps after it left."""

from collections import Counter
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from ...errors import MessageError
from ...topology.matchings import colours
from ...wire import link_messages
from ...wire.link_messages import LinkMessage
from ..network.channel import Channel
from ..network.mailbox import Kind
from ..network.neighborhood import Neighborhood
from ..network.peers import Peers
from ..phases import phase


class End(NamedTuple):
    """A local node's end of a link.

    Attributes:
        number: among all ends of this process.
        row: the node's among the local ones.
        peer: the neighbour's rank, or None if that is this one.
    """

    number: int
    row: int
    node: int
    neighbor: int
    peer: int | None


@dataclass(eq=False)
class Exchange:
    """One end's view of one turn."""

    step: int
    end: End
    size: int
    message: bytes
    sent: LinkMessage
    heard: LinkMessage | None = None
    memo: dict[str, Any] = field(default_factory=dict)


class Turns(Channel):
    """`sequence` counts steps. What is in flight is fully described by the senders' messages.

    Attributes:
        ends: each local node's, by ascending neighbour.
        flight: by step and node, oldest first.
        period: steps from one turn to the next.
        afresh: a load found the links without a past, which the other ranks have to learn.
    """

    def __init__(self, neighborhood: Neighborhood, peers: Peers, delay: int) -> None:
        super().__init__(neighborhood, peers)
        self.delay, self.period, self.afresh = delay, 1, False
        self.flight: dict[tuple[int, int], Exchange] = {}
        self.ends: list[list[End]] = [[] for _ in neighborhood.local]
        colour, number = colours(neighborhood.topology.edges), 0
        self._matchings: list[list[End]] = [[] for _ in range(max(colour.values(), default=0) + 1)]
        for row, node in enumerate(neighborhood.local):
            for other in neighborhood.topology.neighbors(node):
                peer = None if other in neighborhood.local else int(neighborhood.owners[other])
                self.ends[row].append(end := End(number, row, node, other, peer))
                self._matchings[colour[node, other]].append(end)
                number += 1

    @property
    def matchings(self) -> int:
        return len(self._matchings)

    @property
    def interval(self) -> int:
        """Steps from one turn of a link to its next."""
        return self.period * self.matchings

    @property
    def lag(self) -> int:
        return self.interval + self.delay

    @property
    def busy(self) -> bool:
        return bool(self.flight)

    def stands(self, end: End) -> bool:
        return end.peer is None or end.peer in self.peers.live

    def has_turn(self, step: int) -> bool:
        """Whether any link of the graph has."""
        return step % self.period == 0

    def speakers(self, step: int) -> list[End]:
        """The ends whose turn it is."""
        ends = self._matchings[(step // self.period - 1) % len(self._matchings)]
        return [end for end in ends if self.has_turn(step) and self.stands(end)]

    def begin_step(self, uncompressed: int) -> None:
        """Counts what DGD would send in it."""
        self.sequence += 1
        self.take_in_losses()
        self.traffic.uncompressed += uncompressed * np.diff(self.neighborhood.weights.starts)

    def send(self, exchange: Exchange, exact_bytes: int) -> None:
        """`exact_bytes` of the message are whole parameters, and count as start-up."""
        end, traffic, rest = exchange.end, self.traffic, len(exchange.message) - exact_bytes
        self.flight[exchange.step, end.node] = exchange
        if end.peer is None:
            traffic.startup_elsewhere += exact_bytes
        else:
            with phase("send"):
                if not self.peers.send(end.peer, Kind.GOSSIP, exchange.message):
                    return
            traffic.gossip_on_links += rest
            traffic.startup_on_links += exact_bytes
        traffic.sent[end.row] += rest

    def reopen(self, step: int, end: End, size: int, message: bytes) -> None:
        """Put a saved message back in flight. `resend` must follow before the next `settle`."""
        sent = link_messages.decode(message, size, end.node, step)
        self.flight[step, end.node] = Exchange(step, end, size, message, sent)

    def resend(self) -> None:
        for exchange in self.flight.values():
            if exchange.end.peer is not None:
                self.peers.send(exchange.end.peer, Kind.GOSSIP, exchange.message)

    def _awaited(self, due: bool) -> list[tuple[int, Exchange]]:
        """With the rank that each comes from, in the order of its sending."""
        return self._unheard(self.sequence + 1 - self.delay if due else self.sequence)

    def _unheard(self, last: int) -> list[tuple[int, Exchange]]:
        found = [
            (each.end.peer, each)
            for each in (self.flight.values() if self.peers.live else ())
            if each.step <= last and each.heard is None
            if each.end.peer is not None and self.stands(each.end)
        ]
        return sorted(found, key=lambda pair: (pair[1].step, pair[1].end.neighbor))

    def expected(self, *, due: bool = False) -> dict[int, int]:
        return Counter(peer for peer, _ in self._awaited(due))

    def settle(self, *, due: bool = False) -> None:
        self._wait_for(self._awaited(due))

    def _wait_for(self, awaited: list[tuple[int, Exchange]]) -> None:
        if not awaited:
            return
        with phase("wait"):
            received = self.peers.receive(Kind.GOSSIP, Counter(peer for peer, _ in awaited))
        for peer, arrived in received.items():
            its = (each for source, each in awaited if source == peer)
            try:
                with phase("decode"):
                    for each, data in zip(its, arrived, strict=True):
                        each.heard = link_messages.decode(
                            data, each.size, each.end.neighbor, each.step
                        )
            except MessageError as error:
                self.peers.reject(peer, error)
        self.take_in_losses()

    def receive(self, last: int) -> list[Exchange]:
        """End the turns up to step `last`. Nothing is `heard` on a link that was lost."""
        self._wait_for(self._unheard(last))
        ended = {key: each for key, each in self.flight.items() if each.step <= last}
        for key, each in ended.items():
            del self.flight[key]
            if each.end.peer is None:
                each.heard = ended[each.step, each.end.neighbor].sent
        return list(ended.values())
