"""Implements the `Nodes` interface that a broadcast algorithm is given."""

from collections.abc import Callable
from functools import partial
from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from ...algorithms.nodes import Message, Nodes
from ...compressors import Compressor, Identity
from ...compressors.adaptive import AdaptiveRounding
from ...compressors.codec import Codec
from ...kernels import mixing, noise, symbols, transfer
from ...kernels.memory import zeros
from ...kernels.rounding import NotFinite
from ...kernels.runtime import Array
from ...parameters.models import LocalModels
from ...settings import number
from ...wire import messages, spans
from ...wire.payload import Payload
from ..neighborhood import Neighborhood
from ..phases import phase
from ..routed import Outgoing
from . import payloads
from .state import PREVIOUS, BroadcastState, Round


class LocalNodes(Nodes):
    """Shows the local nodes to the algorithm, for one call of it.

    Args:
        outbox: gets the messages that the algorithm sends.
        deliver: returns once the driver has delivered the round in flight.
    """

    def __init__(
        self,
        state: BroadcastState,
        models: LocalModels,
        place: Neighborhood,
        codec: Codec,
        outbox: list[Outgoing],
        deliver: Callable[[], None],
    ) -> None:
        self._state, self._models, self._vectors = state, models, models.vectors
        self._place, self._codec, self._outbox, self._deliver = place, codec, outbox, deliver
        self._updates: Array | Tensor | None = None  # The next message's grids follow this sample.

    @property
    def x(self) -> Tensor:
        return self._vectors.flat()

    @x.setter
    def x(self, value: Tensor) -> None:
        self._vectors.flat().copy_(value)

    @property
    def estimates(self) -> Tensor:
        return self._state.estimates

    @estimates.setter
    def estimates(self, value: Tensor) -> None:
        self._state.estimates = value

    def memory(self, name: str, dtype: torch.dtype | None = None) -> Tensor:
        memory = self._state.memory
        if name not in memory:
            memory[name] = zeros(self.estimates.new_empty(0, dtype=dtype), *self._vectors.shape)
        return memory[name]

    @property
    def scalars(self) -> dict[str, Array]:
        return self._state.scalars

    @property
    def scratch(self) -> dict[str, Any]:
        return self._state.scratch

    @property
    def step(self) -> int:
        return self._state.step

    @property
    def compressor(self) -> Compressor:
        return self._codec.compressor

    @property
    def offsets(self) -> Array:
        return self._vectors.offsets

    @property
    def eps(self) -> float:
        return self._vectors.eps

    @property
    def rates(self) -> Array:
        return self._models.rates()

    @property
    def addresses(self) -> Array | None:
        return self._vectors.addresses()

    def refuse(self, row: int, column: int) -> NoReturn:
        raise NotFinite(row, column)

    # Mixing

    @property
    def weights(self) -> mixing.Weights:
        return self._place.weights

    @property
    def self_weight(self) -> Tensor:
        weights = np.array(self._place.self_weights[:, None], self.weights.values.dtype)
        return transfer.upload(weights, self.estimates.device)

    @property
    def smallest_eigenvalue(self) -> float:
        return self._place.topology.extremes[1]

    def own(self, held: Tensor) -> Tensor:
        return held[: self._vectors.shape[0]]

    def pull(self, held: Tensor) -> Tensor:
        return mixing.pull(self._checked(held, self.estimates.shape, "held"), self.weights)

    def gossip(self, held: Tensor, *, keep_unsent: bool = False) -> Tensor:
        previous, vectors = self.previous, self._vectors
        held = self._checked(held, self.estimates.shape, "held")
        x, offsets = vectors.rows(), vectors.offsets
        if keep_unsent and isinstance(self.compressor, AdaptiveRounding):
            self._updates = payloads.sample(x, previous, offsets)
        mixing.correct(x, offsets, previous, held, self.weights, bool(keep_unsent))
        vectors.round_like_parameters(previous)
        return previous

    @property
    def previous(self) -> Tensor:
        if PREVIOUS not in self._state.memory:
            self.memory(PREVIOUS).copy_(self.own(self.estimates))
        return self._state.memory[PREVIOUS]

    def _checked(self, tensor: Tensor, shape: tuple[int, ...], kind: str) -> Tensor:
        """Check the shape of an algorithm's tensor, since the compiled loops trust it."""
        if tensor.shape != shape:
            raise ValueError(
                f"need a {kind} tensor of shape {tuple(shape)}, not {tuple(tensor.shape)}: "
                "nodes.x is local and nodes.estimates is held; nodes.own() makes it local"
            )
        like = self._state.estimates
        alike = tensor.dtype is like.dtype and tensor.is_cpu and like.is_cpu
        return (tensor if alike else tensor.to(like)).contiguous()

    # Sending

    def send(self, z: Tensor, *, minus: Tensor | None = None, gain: float = 1.0) -> None:
        z = self._checked(z, self._vectors.shape, "local")
        minus = None if minus is None else self._checked(minus, self._vectors.shape, "local")
        gain = number("gain", gain)
        updates, self._updates = self._updates, None
        if updates is None or minus is None:
            self._send_compressed(z, minus, gain)
        else:
            self._send_on_grids(z, minus, updates)

    def _send_compressed(self, z: Tensor, minus: Tensor | None, gain: float) -> None:
        state, local, exact = self._state, self._place.local, None
        uncompressed = type(self.compressor) is Identity
        state.sends_differences = minus is not None and not uncompressed
        with phase("compress"):
            if minus is not None and not uncompressed:
                exact, minus = self._take_out_overwritten(z, minus)
            keys = noise.keys(state.seed, local.start, len(local), state.sequence)
            payload = self._codec.encode(z, minus, gain, keys)
            if exact:
                payload = payload._replace(exact=exact)
            if uncompressed:
                payload = payloads.in_own_dtypes(payload, self._vectors.stretches(), z)
        peak = partial(_peak, self._codec, payload, self.estimates, len(local), gain)
        self._start_round(payload, gain, peak)

    def _send_on_grids(self, z: Tensor, minus: Tensor, updates: Array | Tensor) -> None:
        offsets, self._state.sends_differences = self.offsets, True
        with phase("compress"):
            sampled, differences, largest = self._models.overwrites.fetch(
                updates, *payloads.measure(z, minus, offsets)
            )
            exact, minus = self._take_out_overwritten(z, minus)
            measures = payloads.measure(z, minus, offsets) if exact else (differences, largest)
            payload, amplification = payloads.on_grids(z, minus, offsets, sampled, measures)
        self._start_round(payload._replace(exact=exact), amplification, payload.peak)

    def _take_out_overwritten(
        self, z: Tensor, minus: Tensor
    ) -> tuple[list[list[spans.Span]] | None, Tensor]:
        """Return the parts of z − minus that bypass the compressor, and `minus` plus those."""
        self._state.mark_overwritten(self._models.overwrites.take())
        if (overwritten := self._state.overwritten) is None:
            return None, minus
        exact: list[list[spans.Span]] = [[] for _ in range(len(z))]
        minus = minus.clone()
        for row in np.flatnonzero(overwritten.any(1)).tolist():
            exact[row] = spans.cut(z[row] - minus[row], self._vectors.stretches(overwritten[row]))
            spans.add(exact[row], minus[row])
        return exact, minus

    def send_symbols(
        self,
        symbols: Tensor | tuple[Array, Array, Array],
        floats: Tensor | Array | None = None,
        *,
        amplification: float = 1.0,
    ) -> None:
        dtype = self.weights.values.dtype
        payload = payloads.of_symbols(symbols, floats, self._vectors.shape, dtype)
        self._start_round(payload, amplification, payload.peak)
        self._state.sends_differences = False

    def _start_round(
        self, payload: Payload, amplification: float, peak: Callable[[], float]
    ) -> None:
        state, place, (nodes, size) = self._state, self._place, self._vectors.shape
        if state.round:
            raise RuntimeError("a message is still in flight: call receive() before send()")
        with phase("encode"):
            encoded = messages.encode(payload, size, place.local.start, state.sequence + 1)
        state.round = Round(encoded, [(slice(0, nodes), payload)], list(place.remote))
        state.sequence, state.overwritten = state.sequence + 1, None
        state.amplification, state.peak = amplification, peak
        self._outbox.append(Outgoing(encoded))

    # Receiving

    @property
    def in_flight(self) -> bool:
        return self._state.round is not None

    def receive(self, *, absorb_jumps: bool = False) -> Tensor:
        into = torch.zeros_like(self.estimates)
        self._add_received(into, self.estimates if absorb_jumps else into)
        return into

    def update_estimates(self) -> None:
        if self.in_flight:
            self._state.peak = float  # This frees the symbols before the next ones are made.
            self._add_received(self.estimates, self.estimates)

    def _add_received(self, into: Tensor, exact_into: Tensor) -> None:
        received = self._end_round()
        with phase("decompress"):
            while received:
                rows, payload = received.pop(0)
                for row, parts in enumerate(payload.exact or (), rows.start):
                    if parts:
                        spans.add(parts, exact_into[row])
                if payload.floats is not None and isinstance(self.compressor, AdaptiveRounding):
                    payloads.add_from_grids(into[rows], payload, self.offsets)
                else:
                    self._codec.add_decoded(into[rows], payload)

    def receive_symbols(self) -> list[Message]:
        received, self._state.peak = self._end_round(), float
        return [
            Message(
                rows,
                symbols.as_sparse(payload.unpacked()),
                None if payload.floats is None else np.asarray(payload.floats),
            )
            for rows, payload in received
        ]

    def _end_round(self) -> list[tuple[slice, Payload]]:
        if (current := self._state.round) is None:
            raise RuntimeError("nothing was sent: call receive() only if nodes.in_flight")
        self._deliver()
        self._state.round = None
        return current.payloads


def _peak(codec: Codec, payload: Payload, held: Tensor, rows: int, gain: float) -> float:
    exact = (float(part.values.abs().max()) for row in payload.exact or () for part in row)
    return max(codec.peak(payload, held[:rows]), gain * max(exact, default=0))
