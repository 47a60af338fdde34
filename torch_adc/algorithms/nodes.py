"""What an update rule works with."""

from collections.abc import Callable
from functools import partial
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from ..compressors import Compressor, Identity
from ..kernels import mixing, noise
from ..kernels.memory import zeros
from ..kernels.runtime import Array
from ..kernels.scattered import Rows
from ..settings import number
from ..wire import spans
from ..wire.payload import Payload
from .channel import Channel

PREVIOUS = "_previous"


class Vectors(Protocol):
    """The trained parameters of the local nodes, as the rows of a matrix."""

    offsets: Array
    eps: float

    @property
    def nbytes(self) -> int: ...
    def stretches(self, chosen: Array | None = None) -> list[spans.Stretch]: ...
    def flat(self) -> Tensor: ...
    def rows(self) -> Rows: ...
    def rates(self) -> Array: ...
    def round_like_parameters(self, copy: Tensor) -> None: ...


def _largest(compressor: Compressor, payload: Payload, like: Tensor, jump: float) -> float:
    return max(compressor._peak(payload, like), jump)


class Nodes:
    """The nodes of this process, as `Algorithm.step` sees them.

    A *local* tensor has a row for each node of this process. A *held* tensor has those rows first,
    and then one for each of their neighbours elsewhere. Columns are the trained parameters.

    Treat all rows of a held tensor alike, with elementwise operations: every holder of a row must
    compute the same bits. Write `a += s * b`, since `add_(b, alpha=s)`, `lerp` and `addcmul` round
    differently from place to place in a tensor.

    Attributes:
        step: k, which is 1 in the first step.
        estimates: held. Starts as the nodes' initial parameters, and is saved in checkpoints.
        compressor: the C that `send` applies.
    """

    def __init__(
        self,
        vectors: Vectors,
        channel: Channel,
        compressor: Compressor,
        seed: int,
        estimates: Tensor,
    ) -> None:
        self.step, self.estimates, self.compressor = 0, estimates, compressor
        self._vectors, self._channel, self._seed = vectors, channel, seed
        self._place = channel.neighborhood
        self._memory: dict[str, Tensor] = {}  # a column for each parameter
        self._scalars: dict[str, Array] = {}  # small statistics, dropped when parameters are added
        self._before: Array = np.empty(0)  # a sample of x from before the base optimizer's step
        self._jumps: Array | None = None  # the tensors that were just given new values
        self._sends_differences = True  # from the estimates, as far as the last message showed
        self._amplification = 1.0
        self._peak: Callable[[], float] = float  # put off until asked for, as it costs a pass

    @property
    def x(self) -> Tensor:
        """Local. The parameters; what is assigned or changed in place reaches the models."""
        return self._vectors.flat()

    @x.setter
    def x(self, value: Tensor) -> None:
        self._vectors.flat().copy_(value)

    @property
    def previous(self) -> Tensor:
        """Local. x as the last `gossip` left it, or the node's estimate before the first."""
        if PREVIOUS not in self._memory:
            self.memory(PREVIOUS).copy_(self.own(self.estimates))
        return self._memory[PREVIOUS]

    @property
    def lr(self) -> Tensor:
        """The learning rate: a scalar, or a local tensor if parameter groups differ."""
        return self._spread(self._vectors.rates())

    def _spread(self, values: Array) -> Tensor:
        """A value for each node's each tensor, as a local tensor, or a scalar if all are equal."""
        if (values == values.flat[0]).all():
            return self.estimates.new_tensor(values.flat[0])
        return self.estimates.new_tensor(np.repeat(values, np.diff(self._vectors.offsets), axis=1))

    @property
    def self_weight(self) -> Tensor:
        """W_ii, as a local column."""
        return self.estimates.new_tensor(self._place.self_weights[:, None])

    @property
    def in_flight(self) -> bool:
        """Whether a `send` awaits its `receive`. Not so at first, nor when parameters are added."""
        return bool(self._channel.outbox)

    def memory(self, name: str, dtype: torch.dtype | None = None) -> Tensor:
        """Local. Starts as zeros, lasts between steps if changed in place, and is checkpointed."""
        if name not in self._memory:
            like = self.own(self.estimates)
            self._memory[name] = zeros(like.new_empty(0, dtype=dtype), *like.shape)
        return self._memory[name]

    def own(self, held: Tensor) -> Tensor:
        """The local rows of a held tensor, as a view."""
        return held[: len(self._place.local)]

    def pull(self, held: Tensor) -> Tensor:
        """Local. Σ_j W_ij (v_j − v_i)."""
        return mixing.pull(self._fitted(held, self.estimates, "held"), self._place.weights)

    def mix(self, held: Tensor) -> Tensor:
        """Local. Σ_j W_ij v_j, the node's own row included."""
        return self.pull(held).add_(self.own(held))

    def gossip(self, held: Tensor) -> Tensor:
        """x ← Σ_j W_ij v_j + (x − previous), which keeps u and any edits. Returns the new x."""
        previous, vectors = self.previous, self._vectors
        held = self._fitted(held, self.estimates, "held")
        mixing.correct(vectors.rows(), vectors.offsets, previous, held, self._place.weights)
        vectors.round_like_parameters(previous)
        return previous

    def send(self, z: Tensor, *, minus: Tensor | None = None, gain: float = 1.0) -> None:
        """Start sending C(gain·(z − minus)) from each local node to its neighbours.

        If `minus` is `own(estimates)`, tensors that the user has just overwritten are sent whole.
        `receive` then sets those parts of `estimates` to z, and returns no difference for them.
        """
        like, local = self.own(self.estimates), self._place.local
        z = self._fitted(z, like, "local")
        minus = None if minus is None else self._fitted(minus, like, "local")
        keys = noise.keys(self._seed, local.start, len(local), self._channel.sequence)
        self._sends_differences = minus is not None and minus.data_ptr() == like.data_ptr()
        exact, jump = None, 0.0
        if self._jumps is not None and self._sends_differences:
            stretches = map(self._vectors.stretches, self._jumps)
            exact, minus = list(map(spans.cut, z, stretches)), like.clone()
            for row, parts in zip(minus, exact, strict=True):
                spans.paste(parts, row)
            jump = gain * float((minus - like).abs().max())
        payload = self.compressor._encode_rows(z, minus, number("gain", gain), keys)
        payload, self._jumps = payload._replace(exact=exact) if exact else payload, None
        self._send(
            self._narrowed(payload) if type(self.compressor) is Identity else payload, gain, jump
        )

    def _narrowed(self, payload: Payload) -> Payload:
        """Uncompressed values travel in their parameters' dtypes."""
        stretches = self._vectors.stretches()
        if all(stretch.dtype == self.estimates.dtype for stretch in stretches):
            return payload
        assert payload.floats is not None
        narrowed = []
        for floats in map(torch.from_numpy, payload.floats):
            narrowed.append(spans.cut(floats, stretches))
            spans.paste(narrowed[-1], floats)  # the sender must hold what its neighbours get
        return payload._replace(narrowed=narrowed)

    def receive(self) -> Tensor:
        """Held. Wait for what was sent, and return C(gain·(z − minus)) / gain."""
        if not self.in_flight:
            raise RuntimeError("nothing was sent: call receive() only if nodes.in_flight")
        return self._add_received(torch.zeros_like(self.estimates))

    def exchange(self, z: Tensor) -> Tensor:
        """Held. `send` and then `receive`, which leaves the message no time to travel."""
        self.send(z)
        return self.receive()

    def update_estimates(self) -> None:
        """`estimates += receive()` if anything is in flight, without the temporary."""
        if self.in_flight:
            self._peak = float  # lets go of the symbols
            self._add_received(self.estimates)

    def _send(self, payload: Payload, amplification: float, jump: float = 0.0) -> None:
        if self.in_flight:
            raise RuntimeError("a message is still in flight: call receive() before send()")
        self._channel.send(payload, self.estimates.shape[1], self._vectors.nbytes)
        self._amplification = amplification
        self._peak = partial(_largest, self.compressor, payload, self.own(self.estimates), jump)

    def _add_received(self, into: Tensor) -> Tensor:
        delivery = self._channel.receive()
        while delivery:
            rows, payload = delivery.pop(0)
            for row, parts in enumerate(payload.exact or (), rows.start or 0):
                spans.paste(parts, self.estimates[row])
            self.compressor._add_decoded(into[rows], payload)
        return into

    @staticmethod
    def _fitted(tensor: Tensor, like: Tensor, kind: str) -> Tensor:
        """The compiled loops trust shapes, so they are checked here."""
        if tensor.shape != like.shape:
            raise ValueError(
                f"need a {kind} tensor of shape {tuple(like.shape)}, not {tuple(tensor.shape)}: "
                "nodes.x is local and nodes.estimates is held; nodes.own() makes it local"
            )
        return tensor.to(like).contiguous()
