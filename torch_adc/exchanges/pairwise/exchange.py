"""Runs a pairwise algorithm, one turn of one link at a time."""

import math
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...algorithms import LinkAlgorithm
from ...kernels.memory import zeros
from ...kernels.runtime import Array
from ...parameters.models import LocalModels
from ...parameters.overwrites import changed_since
from ...parameters.vectors import Vectors
from ...settings import integer
from ...transport.base import framed
from ...wire import link_messages
from ...wire.link_messages import LinkMessage
from ..base import ExchangeState
from ..phases import phase
from ..record import ExchangeRecord, to_bytes, to_tensor
from ..routed import Outgoing, RoutedExchange
from . import uncompressed
from .link import LocalLink
from .state import TRAIL, LinkEnd, PairwiseState, Timing, Turn
from .updates import UpdateMonitor

_NODES = 2**32  # A message's header holds the sender modulo this.


class PairwiseExchange(RoutedExchange[PairwiseState]):
    """In a turn both ends of a link `speak`, and later both `hear`. The driver decides when.

    Args:
        links: the local row, the node and the neighbour of each local end in a fixed graph. A
            driver whose links come and go passes none, and makes each `LinkEnd` itself.
        header: the bytes that the driver adds to each message, which count against the budget.
    """

    depends_on_shapes = True

    def __init__(
        self,
        models: LocalModels,
        algorithm: LinkAlgorithm,
        seed: int,
        links: Iterable[tuple[int, int, int]] = (),
        header: int = 0,
    ) -> None:
        ends = {link[1:]: LinkEnd(*link, models.like) for link in links}
        super().__init__(models, PairwiseState(seed=seed, ends=ends))
        self._algorithm, self._header = algorithm, header
        self.delay = integer("delay", algorithm.delay, 0)

    def period(self, matchings: int) -> int:
        """Return the steps that the algorithm wants between two turns of a node."""
        return integer("period", self._algorithm.period(self.models.vectors.shapes, matchings))

    def before_update(self) -> None:
        self._watch_for_overwrites()
        self.state.updates.before_update(self.models.vectors, self.state.scalars)

    def after_update(self) -> None:
        self.state.updates.after_update(self.models.vectors)

    def prepare_turns(self, *others: Tensor) -> list[Array]:
        """Wait for the device, as only a step with turns needs to. Return `others` on the host."""
        fetched = self.state.updates.read(self.models, self.state.scalars, *others)
        self.collect_overwrites()
        return fetched

    # Turns

    def speak(self, turns: dict[Turn, Timing], vectors: Vectors) -> None:
        """Begin these turns. Each sends a message even if the algorithm is silent or fails."""
        try:
            for turn, timing in turns.items():
                exact = uncompressed.take(vectors, turn.end, self.state.memory.get(TRAIL))
                turn.sent = LinkMessage((), exact)
                with phase("compress"):
                    self._algorithm.speak(LocalLink(self.state, vectors, turn, timing, self._send))
        finally:
            for turn in turns:
                if not turn.encoded:
                    self._send(turn, [], math.inf)

    def _send(self, turn: Turn, parts: list[Array], limit: float) -> int | None:
        """Send the parts and return their cost in bytes, unless that exceeds `limit`."""
        end, message = turn.end, LinkMessage(parts, turn.sent.exact)
        envelope = len(end.reference), end.node % _NODES, turn.number
        with phase("encode"):
            data = link_messages.encode(LinkMessage(parts), *envelope)
            if (cost := framed(self._header + len(data))) > limit:
                return None
            turn.encoded = link_messages.encode(message, *envelope) if message.exact else data
        turn.sent = message
        self._put_in_flight(turn)
        self.outbox.append(_outgoing(turn, exact_bytes=len(turn.encoded) - len(data)))
        return cost

    def _put_in_flight(self, turn: Turn) -> None:
        """Record a sent turn. If both ends are local, each gets the other's message directly."""
        state, end = self.state, turn.end
        state.turns[end, turn.number] = turn
        other_end = state.ends.get((end.neighbor, end.node))
        if other_end and (other := state.turns.get((other_end, turn.number))):
            other.heard, turn.heard = turn.sent, other.sent

    def hear(self, turn: Turn, timing: Timing, vectors: Vectors) -> None:
        """Finish an end's oldest turn. Without the other end's message, it counts as silent.

        If the algorithm raises MessageError, that message is dropped. Hear the turn again then.
        """
        state, end, sent, heard = self.state, turn.end, turn.sent, turn.heard
        state.turns.pop((end, turn.number), None)
        turn.heard = None
        with phase("decompress"):
            if heard and (sent.exact or heard.exact):
                uncompressed.apply(vectors, end, state.memory.get(TRAIL), sent.exact, heard.exact)
            link = LocalLink(state, vectors, turn, timing)
            self._algorithm.hear(link, sent.parts, heard.parts if heard else ())
        end.finished += 1

    def discard(self, turns: dict[Turn, Timing]) -> None:
        """Finish all turns so that only the references move. What is lost is sent again later."""
        vectors, like = self.models.vectors, self.models.like
        # These take no memory, so the flat copy that `unused` makes of them is the only one.
        dummies = [[like.new_zeros(()).expand(s) for s in vectors.shapes] for _ in vectors.tensors]
        unused = Vectors(vectors.names, dummies, [], like)
        self._forget_memory()
        self.state.turns = {}
        for turn, timing in turns.items():
            if turn.heard:
                self.hear(turn, timing, unused)
                uncompressed.send_again(vectors, turn.end, turn.sent.exact)

    # Messages

    def awaited(self, until: float = math.inf) -> list[Turn]:
        due = (turn for turn in self.state.turns.values() if turn.number <= until)
        missing = (turn for turn in due if turn.heard is None and not turn.end.lost)
        return sorted(missing, key=lambda turn: (turn.number, turn.sender))

    def receive(self, awaited: Turn, data: bytes) -> None:
        size = self.models.vectors.shape[1]
        awaited.heard = link_messages.decode(data, size, awaited.sender % _NODES, awaited.number)

    def in_flight(self) -> list[Outgoing]:
        return list(map(_outgoing, self.state.turns.values()))

    def drop(self, nodes: Sequence[int]) -> None:
        for end in self.state.ends.values():
            end.lost |= end.neighbor in nodes

    def disagreement(self, ends: Iterable[LinkEnd] | None = None) -> float:
        references: dict[int, list[Tensor]] = {}
        for end in self.state.ends.values() if ends is None else ends:
            if not end.lost:
                references.setdefault(end.row, []).append(end.reference)
        if not references:
            return 0.0
        with self.models.vectors as vectors:
            x = vectors.copy()
        gaps = (sum(each) / len(each) - x[row] for row, each in references.items())
        return math.hypot(*(float(gap.norm()) for gap in gaps))

    # Changes to the parameters

    def _changed_since_wrapping(self) -> Array | None:
        initial = [*{end.row: end.reference for end in self.state.ends.values()}.values()]
        return changed_since(initial, self.models.vectors) if initial else None

    def _mark_overwritten(self, overwritten: Array) -> None:
        for end in self.state.ends.values():
            end.mark_overwritten(overwritten[end.row])

    def _forget_memory(self) -> None:
        self.state.memory, self.state.scalars = {}, {}
        for end in self.state.ends.values():
            end.memory = {}

    def forget(self) -> None:
        super().forget()
        self._forget_memory()
        self.state.updates = UpdateMonitor()
        for end in self.state.ends.values():
            end.scalars = {}

    def narrow(self, kept: list[int]) -> None:
        for end in self.state.ends.values():
            end.reference = self._columns(end.reference, kept)
            overwritten, end.overwritten = end.overwritten, None
            if overwritten is not None:
                end.mark_overwritten(overwritten[kept])

    def widen(self, values: Tensor, tensors: int, identical: bool) -> None:
        known = np.zeros(len(self.models.vectors.names), bool)
        for end in self.state.ends.values():
            added = zeros(values, 1, values.shape[1])[0]
            if identical:
                added.copy_(values[0])
            end.reference = torch.cat([end.reference, added]) if len(end.reference) else added
            before, end.overwritten = known if end.overwritten is None else end.overwritten, None
            end.mark_overwritten(np.append(before, [not identical] * tensors))

    # Saved state

    def restart(self) -> None:
        """Make every link forget what it shared, and send whole parameters in its next turn."""
        state, vectors = self.state, self.models.vectors
        state.memory, state.scalars, state.turns, state.restarted = {}, {}, {}, True
        for key, end in state.ends.items():
            reference = zeros(self.models.like, 1, vectors.shape[1])[0]
            state.ends[key] = LinkEnd(end.row, *key, reference, lost=end.lost)
            state.ends[key].mark_overwritten(np.ones(len(vectors.names), bool))

    def save(self) -> list[ExchangeRecord]:
        self.state.updates.flush(self.state.scalars)
        return super().save()

    def _save_nodes(self) -> Iterator[dict[str, Any]]:
        """Save no links for a node that has lost one, as that neighbour's state would differ."""
        by_row: list[list[LinkEnd]] = [[] for _ in self.models.modules]
        for end in self.state.ends.values():
            by_row[end.row].append(end)
        messages: dict[LinkEnd, dict[int, Tensor]] = {}
        for (end, number), turn in self.state.turns.items():
            messages.setdefault(end, {})[number] = to_tensor(turn.encoded)
        nothing = self.models.like.new_zeros(1).expand(self.models.vectors.shape[1])
        for ends in by_row:
            links = [end.record(messages.get(end, {})) for end in ends]
            yield {
                "estimate": links[0]["reference"] if links else nothing,
                "message": None,
                "links": links if links and not any(end.lost for end in ends) else None,
            }

    def _load_state(self, saved: Sequence[ExchangeRecord], common: ExchangeState) -> None:
        self.state = PairwiseState(**vars(common), ends=dict(self.state.ends))
        if any(record.links is None for record in saved):
            self.restart()
            return
        ends, links = self.state.ends, (link for each in saved for link in each.links or ())
        turns = []
        for (key, old), link in zip(ends.items(), links, strict=True):
            end = ends[key] = old.restored(link, self.models.like.device)
            turns += [Turn(end, n, encoded=to_bytes(data)) for n, data in link["messages"].items()]
        for turn in sorted(turns, key=lambda turn: turn.number):
            envelope = len(turn.end.reference), turn.end.node, turn.number
            turn.sent = link_messages.decode(turn.encoded, *envelope)
            self._put_in_flight(turn)


def _outgoing(turn: Turn, exact_bytes: int = 0) -> Outgoing:
    return Outgoing([turn.encoded], turn.end.row, turn.end.neighbor, exact_bytes)
