"""Runs a broadcast algorithm, one round of messages at a time."""

import bisect
import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from ...algorithms import Algorithm
from ...compressors import Compressor, RandomRounding
from ...compressors.adaptive import AdaptiveRounding
from ...compressors.codec import codec_for
from ...kernels import mixing
from ...kernels.memory import zeros
from ...kernels.rounding import NotFinite
from ...kernels.runtime import Array
from ...parameters.models import LocalModels
from ...parameters.overwrites import changed_since
from ...wire import messages
from ..base import ExchangeState
from ..neighborhood import Neighborhood
from ..record import ExchangeRecord, to_bytes, to_tensor
from ..routed import Outgoing, RoutedExchange
from .nodes import LocalNodes
from .state import PREVIOUS, BroadcastState, Round


class _Missing(NamedTuple):
    sender: int


class BroadcastExchange(RoutedExchange[BroadcastState]):
    """Each rank holds an estimate of each local node and of each of their remote neighbours."""

    def __init__(
        self,
        models: LocalModels,
        algorithm: Algorithm,
        compressor: Compressor,
        place: Neighborhood,
        seed: int,
    ) -> None:
        estimates = models.like.new_empty(len(place.rows), 0)
        super().__init__(models, BroadcastState(seed=seed, estimates=estimates))
        self._algorithm, self._place, self._codec = algorithm, place, codec_for(compressor)
        self._former_codec = codec_for(RandomRounding())

    def before_update(self, deliver: Callable[[], None]) -> None:
        self._watch_for_overwrites()
        # Adaptive rounding collects them as it sends, so that it waits for a device only once.
        if not isinstance(self._codec.compressor, AdaptiveRounding):
            self.collect_overwrites()
        self._algorithm.before_update(self._nodes(deliver))

    def step(self, deliver: Callable[[], None]) -> None:
        """Run the algorithm's step.

        An algorithm may need several rounds in one step. So before it reads a round, the exchange
        calls `deliver`, which must send the outbox and pass in all awaited messages.
        """
        try:
            self._algorithm.step(self._nodes(deliver))
        except NotFinite:
            self.state.memory.pop(PREVIOUS, None)
            raise

    def _nodes(self, deliver: Callable[[], None]) -> LocalNodes:
        codec = self._former_codec if self.state.former_compressor else self._codec
        return LocalNodes(self.state, self.models, self._place, codec, self.outbox, deliver)

    # Messages

    def awaited(self, until: float = math.inf) -> list[_Missing]:
        return list(map(_Missing, self.state.round.missing)) if self.state.round else []

    def receive(self, awaited: _Missing, data: bytes) -> None:
        assert self.state.round
        self._decode(awaited.sender, data)
        self.state.round.missing.remove(awaited.sender)

    def _decode(self, sender: int, data: bytes) -> None:
        state, row = self.state, self._place.rows[sender]
        assert state.round
        payload = messages.decode(data, state.estimates.shape[1], sender, state.sequence)
        entry = slice(row, row + 1), payload
        bisect.insort(state.round.payloads, entry, key=lambda each: each[0].start)

    def in_flight(self) -> list[Outgoing]:
        return [Outgoing(self.state.round.messages)] if self.state.round else []

    def drop(self, nodes: Sequence[int]) -> None:
        if current := self.state.round:
            current.missing = [node for node in current.missing if node not in nodes]

    def disagreement(self) -> float:
        estimates = self.state.estimates.contiguous()
        return float(mixing.pull(estimates, self._place.weights).norm())

    # Changes to the parameters

    def _changed_since_wrapping(self) -> Array | None:
        changed = changed_since(self.state.estimates[: len(self._place.local)], self.models.vectors)
        if changed is not None and self.disagreement():
            warnings.warn(
                "weights were changed after wrapping nodes that differed, with sync_init=False. "
                "Most algorithms will add that old difference to the new weights: load them first",
                stacklevel=1,
            )
        return changed

    def _mark_overwritten(self, overwritten: Array) -> None:
        self.state.mark_overwritten(overwritten)

    def forget(self) -> None:
        super().forget()
        self.state.round = None
        self.state.memory.pop(PREVIOUS, None)

    def narrow(self, kept: list[int]) -> None:
        state = self.state
        state.estimates = self._columns(state.estimates, kept)
        state.memory = {name: self._columns(rows, kept) for name, rows in state.memory.items()}
        overwritten, state.overwritten = state.overwritten, None
        state.mark_overwritten(None if overwritten is None else overwritten[:, kept])

    def widen(self, values: Tensor, tensors: int, identical: bool) -> None:
        state, (nodes, size) = self.state, values.shape
        held = zeros(values, len(state.estimates), size)
        if identical:
            held[:] = values[0]
        else:
            held[:nodes] = values
        state.estimates = torch.cat([state.estimates, held], 1) if state.estimates.numel() else held
        state.memory = {k: nn.functional.pad(rows, (0, size)) for k, rows in state.memory.items()}
        if state.overwritten is not None:
            state.overwritten = np.pad(state.overwritten, ((0, 0), (0, tensors)))

    def replicated(self) -> Tensor:
        return self.state.estimates

    # Saved state

    def _save_nodes(self) -> Iterator[dict[str, Any]]:
        state, marked = self.state, self.state.overwritten
        for row in range(len(self._place.local)):
            jumps = torch.tensor(marked[row]) if marked is not None and marked[row].any() else None
            message = to_tensor(state.round.messages[row]) if state.round else None
            yield {"estimate": state.estimates[row].clone(), "message": message, "jumps": jumps}

    def _load_state(self, saved: Sequence[ExchangeRecord], common: ExchangeState) -> None:
        estimates = zeros(self.models.like, len(self._place.rows), len(saved[0].estimate))
        overwritten = np.zeros((len(saved), len(self.models.vectors.names)), bool)
        for row, record in enumerate(saved):
            estimates[row] = record.estimate
            overwritten[row] = False if record.jumps is None else record.jumps.cpu().numpy()
        self.state = BroadcastState(**vars(common), estimates=estimates)
        self.state.mark_overwritten(overwritten)
        if sent := [to_bytes(record.message) for record in saved if record.message is not None]:
            self.state.round = Round(sent, [], list(self._place.remote))
            for node, data in zip(self._place.local, sent, strict=True):
                self._decode(node, data)
