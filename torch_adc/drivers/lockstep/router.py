"""Carries an exchange's messages between nodes over the links between ranks, and counts them."""

import contextlib
import logging
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
import torch

from ...errors import MessageError, PeerError
from ...exchanges.neighborhood import Neighborhood
from ...exchanges.phases import phase
from ...exchanges.routed import Awaited, Outgoing, RoutedExchange
from ..statistics import Traffic
from .collectives import LinkedCall
from .dispatcher import Kind
from .peers import Peers, Topic

logger = logging.getLogger("torch_adc")

_Awaited = TypeVar("_Awaited", bound=Awaited)


class Losses(NamedTuple):
    """What is known to be lost in the graph. `Stats` describes the fields."""

    dropped_nodes: tuple[int, ...] = ()
    lost_links: tuple[tuple[int, int], ...] = ()
    split: bool = False


class Router:
    """Maps nodes to ranks. A message between two local nodes is counted, but goes nowhere."""

    def __init__(
        self, exchange: RoutedExchange[Any], place: Neighborhood, peers: Peers, traffic: Traffic
    ) -> None:
        self._exchange, self._place, self._peers, self._traffic = exchange, place, peers, traffic
        self.losses, self._known_losses = Losses(), 0

    def send(self) -> None:
        """Send and count what is in the exchange's outbox."""
        outbox, traffic = self._exchange.outbox, self._traffic
        while outbox:
            outgoing = outbox.pop(0)
            with phase("send"):
                transfers = self._post(outgoing)
            if outgoing.neighbor is None:
                copies = self._place.local_degrees.copy()
                lengths = np.fromiter(map(len, outgoing.messages), np.int64, len(copies))
                for peer, row in transfers:
                    copies[row] += self._place.targets[peer][row]
                    traffic.gossip_on_links += int(lengths[row])
                traffic.sent += copies * lengths
                traffic.uncompressed += copies * self._exchange.models.vectors.nbytes
                continue
            length = len(outgoing.messages[0]) - outgoing.exact_bytes
            if transfers:
                traffic.sent[outgoing.row] += length
                traffic.gossip_on_links += length
                traffic.startup_on_links += outgoing.exact_bytes
            elif outgoing.neighbor in self._place.local:
                traffic.sent[outgoing.row] += length
                traffic.startup_elsewhere += outgoing.exact_bytes

    def resend(self) -> None:
        """Send again, without counting it, what was in flight when a state was saved."""
        for outgoing in self._exchange.in_flight():
            self._post(outgoing)

    def _post(self, outgoing: Outgoing) -> list[tuple[int, int]]:
        """Return the peer and the sender's row of each message that the transport took."""
        place, (messages, first, neighbor, _) = self._place, outgoing
        if neighbor is None:
            targets = place.targets.items()
            routes = [(peer, row) for peer, each in targets for row in each.nonzero()[0].tolist()]
        else:
            routes = [] if neighbor in place.local else [(int(place.ranks[neighbor]), first)]
        return [
            (p, row) for p, row in routes if self._peers.send(p, Kind.GOSSIP, messages[row - first])
        ]

    def awaited(self, until: float = math.inf) -> dict[int, list[Awaited]]:
        """Return the exchange's missing messages up to a number, by the peer that sends them."""
        return self._by_peer(self._exchange.awaited(until)) if self._peers.live else {}

    def _by_peer(self, awaited: Iterable[_Awaited]) -> dict[int, list[_Awaited]]:
        by_peer: dict[int, list[_Awaited]] = {}
        for each in awaited:
            by_peer.setdefault(int(self._place.ranks[each.sender]), []).append(each)
        return by_peer

    def deliver(self, until: float = math.inf) -> None:
        """Send the outbox, wait for the `awaited` messages, and pass them to the exchange."""
        self.send()
        if not self._place.sources:
            return
        self._receive(Kind.GOSSIP, self.awaited(until))
        self.note_losses()

    def _receive(self, kind: Kind, awaited: Mapping[int, Sequence[Awaited]]) -> None:
        if awaited:
            with phase("wait"):
                counts = {peer: len(each) for peer, each in awaited.items()}
                arrived = self._peers.receive(kind, counts)
            for peer, messages in arrived.items():
                try:
                    with phase("decode"):
                        for each, data in zip(awaited[peer], messages, strict=True):
                            self._exchange.receive(each, data)
                except MessageError as error:
                    self._peers.reject(peer, error)

    def reject(self, node: int, error: MessageError) -> None:
        """Give up on the peer that has a node whose message made no sense."""
        if node in self._place.local:
            raise error
        self._peers.reject(int(self._place.ranks[node]), MessageError(f"from node {node}, {error}"))

    @contextlib.contextmanager
    def counted_as_startup(self) -> Iterator[None]:
        before = self._peers.transport.bytes_sent
        yield
        self._traffic.startup_on_links += self._peers.transport.bytes_sent - before

    def replicate(self, first_column: int, layout: str) -> None:
        """Fetch the remote rows of the exchange's replicated state, from a column on. Collective.

        Raise unless the peers have the same digest of their parameters' `layout`.
        """
        place, peers, held = self._place, self._peers, self._exchange.replicated()
        held = torch.empty(len(place.rows), 0) if held is None else held[:, first_column:]
        call = LinkedCall("an exchange of whole parameters", peers)
        self._traffic.startup_elsewhere += int(place.local_degrees.sum()) * held[0].nbytes
        for peer, degrees in place.targets.items():
            call.send([peer], (layout, _narrowest(held[degrees.nonzero()[0]])))
        for peer, (its_layout, rows) in call.receive(place.sources).items():
            if its_layout != layout:
                names = f"{peers.names[peers.rank]} and {peers.names[peer]}"
                peers.abort(
                    PeerError(f"{names} train different parameters: unfreeze the same ones on all")
                )
            held[[place.rows[node] for node in place.sources[peer]]] = rows.to(held)
        self.note_losses()

    def note_losses(self) -> None:
        """Drop the neighbours on peers that were given up, and log what is known to be lost."""
        place, live, lost = self._place, self._peers.live, set(self._peers.announced[Topic.LOST])
        if (count := len(lost) + len(place.sources) - len(live)) == self._known_losses:
            return
        gone = [node for peer, nodes in place.sources.items() if peer not in live for node in nodes]
        place.drop(gone)
        self._exchange.drop(gone)
        before, self.losses, self._known_losses = self.losses, _assess(place, lost), count
        if (dropped := self.losses.dropped_nodes) != before.dropped_nodes:
            logger.warning(
                "rank %d trains on without nodes %s, dead or cut off", place.rank, [*dropped]
            )
        if self.losses.split and not before.split:
            logger.warning(
                "rank %d: the graph is split, and its parts will drift apart. Restart from a "
                "checkpoint, on a topology with more links if this recurs",
                place.rank,
            )


def _narrowest(values: torch.Tensor) -> torch.Tensor:
    """Return the values in 16 bits if that loses nothing, as for a 16-bit model's parameters."""
    for dtype in torch.bfloat16, torch.float16:
        if all(torch.equal(part, part.to(dtype).to(part)) for part in (values[:, :64], values)):
            return values.to(dtype)
    return values


def _assess(place: Neighborhood, lost: set[tuple[int, int]]) -> Losses:
    """Work out what the links that were lost between ranks mean for the graph of nodes."""
    import networkx

    (size, sources, targets, _), ranks = place.topology.edges, place.ranks.tolist()
    links = [(a, b) for a, b in zip(sources.tolist(), targets.tolist(), strict=True) if a < b]
    cut = [(a, b) for a, b in links if (ranks[a], ranks[b]) in lost]
    graph = networkx.empty_graph(size)
    graph.add_edges_from(set(links) - set(cut))
    parts = [part for part in networkx.connected_components(graph) if part & set(place.local)]
    dropped = sorted(set(range(size)).difference(*parts))
    # A rank at the end of a lost link may be dead. Any other unreachable rank is training on.
    suspects = {rank for pair in lost for rank in pair}
    split = len(parts) > 1 or any(ranks[node] not in suspects for node in dropped)
    return Losses(tuple(dropped), tuple(cut), split)
