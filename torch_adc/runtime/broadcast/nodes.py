"""The rule interface, over a job's parameters, state and channel."""

from typing import Any, NoReturn

import numpy as np
import torch
from torch import Tensor

from ...algorithms.nodes import Message, Nodes
from ...compressors import Compressor, RandomRounding
from ...compressors.adaptive import AdaptiveRounding
from ...compressors.codec import codec_for
from ...kernels import mixing, transfer
from ...kernels.memory import zeros
from ...kernels.rounding import NotFinite
from ...kernels.runtime import Array
from ...settings import number
from ..parameters.edits import Edits
from ..parameters.vectors import Vectors
from ..state import PREVIOUS, RuleState
from . import adapting, messaging
from .rounds import Rounds


class LiveNodes(Nodes):
    """One for the life of a job. Loading and reshaping replace what it is bound to."""

    def __init__(self, compressor: Compressor) -> None:
        self._given = self._fixed = codec_for(compressor)
        if isinstance(compressor, AdaptiveRounding):
            self._fixed = codec_for(RandomRounding())

    def bind(
        self, state: RuleState, vectors: Vectors, channel: Rounds, edits: Edits
    ) -> "LiveNodes":
        self._state, self._vectors, self._channel, self._edits = state, vectors, channel, edits
        self._place = channel.neighborhood
        self._codec = self._fixed if state.former_compressor else self._given
        self._updates: Array | Tensor | None = None  # a sample, if the next message's grids adapt
        return self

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
        return self._vectors.rates()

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
        return mixing.pull(self._fitted(held, self.estimates.shape, "held"), self.weights)

    def gossip(self, held: Tensor, *, keep_unsent: bool = False) -> Tensor:
        previous, vectors = self.previous, self._vectors
        held = self._fitted(held, self.estimates.shape, "held")
        x, offsets = vectors.rows(), vectors.offsets
        if keep_unsent and isinstance(self.compressor, AdaptiveRounding):
            self._updates = adapting.sample(x, previous, offsets)
        mixing.correct(x, offsets, previous, held, self.weights, bool(keep_unsent))
        vectors.round_like_parameters(previous)
        return previous

    @property
    def previous(self) -> Tensor:
        if PREVIOUS not in self._state.memory:
            self.memory(PREVIOUS).copy_(self.own(self.estimates))
        return self._state.memory[PREVIOUS]

    def send(self, z: Tensor, *, minus: Tensor | None = None, gain: float = 1.0) -> None:
        shape = self._vectors.shape
        z = self._fitted(z, shape, "local")
        minus = None if minus is None else self._fitted(minus, shape, "local")
        gain = number("gain", gain)
        parts = self._state, self._vectors, self._channel, self._edits
        updates, self._updates = self._updates, None
        if updates is None or minus is None:
            messaging.send(*parts, self._codec, z, minus, gain)
        else:
            messaging.send_on_grids(*parts, z, minus, updates)

    @property
    def in_flight(self) -> bool:
        return bool(self._channel.outbox)

    def receive(self, *, absorb_jumps: bool = False) -> Tensor:
        into = torch.zeros_like(self.estimates)
        jumps_into = self.estimates if absorb_jumps else into
        self._add_received(into, jumps_into)
        return into

    def update_estimates(self) -> None:
        if self.in_flight:
            self._add_received(self.estimates, self.estimates)

    def _add_received(self, into: Tensor, jumps_into: Tensor) -> None:
        messaging.add_received(
            self._state, self._vectors, self._channel, self._codec, into, jumps_into
        )

    def send_symbols(
        self,
        symbols: Tensor | tuple[Array, Array, Array],
        floats: Tensor | Array | None = None,
        *,
        amplification: float = 1.0,
    ) -> None:
        messaging.send_symbols(
            self._state, self._vectors, self._channel, symbols, floats, amplification
        )

    def receive_symbols(self) -> list[Message]:
        return messaging.receive_symbols(self._state, self._channel)

    def refuse(self, row: int, column: int) -> NoReturn:
        raise NotFinite(row, column)

    @property
    def weights(self) -> mixing.Weights:
        return self._place.weights

    @property
    def addresses(self) -> Array | None:
        return self._vectors.addresses()

    def _fitted(self, tensor: Tensor, shape: tuple[int, ...], kind: str) -> Tensor:
        """The compiled loops trust shapes, so they are checked here."""
        if tensor.shape != shape:
            raise ValueError(
                f"need a {kind} tensor of shape {tuple(shape)}, not {tuple(tensor.shape)}: "
                "nodes.x is local and nodes.estimates is held; nodes.own() makes it local"
            )
        like = self._state.estimates
        alike = tensor.dtype is like.dtype and tensor.is_cpu and like.is_cpu
        return (tensor if alike else tensor.to(like)).contiguous()
