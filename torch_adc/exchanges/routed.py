"""Defines an exchange whose messages go from node to node, and are awaited in a fixed order."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from typing import Any, NamedTuple, Protocol

import torch
from torch import Tensor

from ..kernels.runtime import Array
from ..parameters.models import LocalModels
from ..parameters.overwrites import OverwriteDetector
from .base import Exchange, State


class Outgoing(NamedTuple):
    """Encoded messages for a driver to send.

    Attributes:
        messages: one for each local node, starting with the node in row `row`.
        neighbor: the node that they are for, or None if each is for all neighbours of its sender.
        exact_bytes: how many of the bytes hold uncompressed parameters, which count as start-up.
    """

    messages: list[bytes]
    row: int = 0
    neighbor: int | None = None
    exact_bytes: int = 0


class Awaited(Protocol):
    """Stands for one message that has yet to arrive from the node `sender`."""

    @property
    def sender(self) -> int: ...


class RoutedExchange(Exchange[State]):
    """The driver sends what appears in `outbox`, and passes each `awaited` message to `receive`.

    Messages between two local nodes appear in the outbox to be counted, but are never awaited.

    Attributes:
        delay: the number of steps that a message has to arrive in lock-step.
    """

    delay = 1

    def __init__(self, models: LocalModels, state: State) -> None:
        super().__init__(models, state)
        self.outbox: list[Outgoing] = []

    # Messages

    @abstractmethod
    def awaited(self, until: float = math.inf) -> Sequence[Awaited]:
        """Return the missing messages up to the number `until`, in the order they were sent."""

    @abstractmethod
    def receive(self, awaited: Any, data: bytes) -> None:
        """Decode and keep one of the `awaited` messages, or raise MessageError."""

    def in_flight(self) -> list[Outgoing]:
        """Return the messages that a driver has to send again after a load."""
        return []

    def drop(self, nodes: Sequence[int]) -> None:
        """Go on without these neighbours, which the driver can no longer reach."""

    # Tensors that the user overwrites

    def _watch_for_overwrites(self) -> None:
        """Sample the parameters before an update. Before the first one, compare them in full."""
        models = self.models
        if self.state.step:
            models.overwrites.before_step(models.vectors)
        elif (changed := self._changed_since_wrapping()) is not None:
            models.overwrites = OverwriteDetector()
            models.overwrites.after_step(models.vectors)
            self._mark_overwritten(changed)

    @abstractmethod
    def _changed_since_wrapping(self) -> Array | None:
        """Return which of each node's tensors differ at all from their initial values."""

    # Parameters that come and go

    def forget(self) -> None:
        """Drop the state that fits only the present parameters. Later messages make up for it."""
        self.state.peak, self.state.scalars = float, {}
        self.models.overwrites = OverwriteDetector()

    @abstractmethod
    def narrow(self, kept: list[int]) -> None:
        """Keep only the state of the tensors with these numbers."""

    def replicated(self) -> Tensor | None:
        """Return any state whose rows for remote neighbours the driver must fetch from them."""
        return None

    def _columns(self, matrix: Tensor, kept: list[int]) -> Tensor:
        offsets = self.models.vectors.offsets
        pieces = (matrix[..., offsets[t] : offsets[t + 1]] for t in kept)
        return torch.cat([matrix[..., :0], *pieces], -1)
