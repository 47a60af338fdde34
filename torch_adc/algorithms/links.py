"""The interface of rules that keep state for each link. The runtime implements `Link`."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor

from ..compressors import Compressor, Identity
from ..kernels.runtime import Array
from ..settings import describe
from .base import Algorithm


class Link(ABC):
    """One node's end of a link, for the length of one call of a rule.

    A list of tensors has one for each trained parameter, in its shape. They are contiguous, real,
    on one device, and float32 or wider unless asked. Change them in place. All are checkpointed.
    When parameters come or go, all but `x` and `reference` start again.
    """

    # State

    @property
    @abstractmethod
    def x(self) -> Sequence[Tensor]:
        """The node's parameters."""

    @property
    @abstractmethod
    def reference(self) -> Sequence[Tensor]:
        """The link's own. It starts as a model that both ends have, and follows loaded weights."""

    @property
    @abstractmethod
    def trail(self) -> Sequence[Tensor]:
        """The node's. A copy of `x` as of its first use, which follows loaded weights."""

    @abstractmethod
    def memory(
        self, name: str, dtype: torch.dtype | None = None, *, per_link: bool = False
    ) -> Sequence[Tensor]:
        """The node's, or else the link's own. Starts as zeros, by default of the dtype of `x`."""

    @abstractmethod
    def scalars(self, name: str, size: int, *, per_link: bool = False) -> Array:
        """The node's, or else the link's own: `size` NumPy floats, which start as zeros."""

    @property
    @abstractmethod
    def memo(self) -> dict[str, Any]:
        """From a turn's `speak` to its `hear`, to save work. A checkpoint loses it."""

    # Facts

    @property
    @abstractmethod
    def step(self) -> int:
        """The job's step at which the turn began. In `hear`, it is the same at both ends."""

    @property
    @abstractmethod
    def degree(self) -> int:
        """How many links the node has left."""

    @property
    @abstractmethod
    def interval(self) -> int:
        """Steps from one turn of this link to its next."""

    @property
    @abstractmethod
    def delay(self) -> int:
        """Steps from speaking to hearing. A swarm's is a forecast, alike in a turn's two calls."""

    @property
    @abstractmethod
    def rates(self) -> Array:
        """The learning rate of each parameter, or 0 if the update seems to have left it alone.

        That is as of the node's latest turn, so that other steps need not wait for a device.
        """

    @property
    @abstractmethod
    def smoothing(self) -> Array:
        """For each parameter, the steps over which to average its motion before sending it.

        That is 0 unless its updates oscillate, which late corrections would amplify, or its
        momentum is above 0.95. It is infinite if they diverge even so. Like `rates`, it is as of
        the node's latest turn.
        """

    # In `speak` only

    @property
    @abstractmethod
    def elapsed(self) -> int:
        """Steps since the node last spoke, on any link."""

    @property
    @abstractmethod
    def generator(self) -> torch.Generator:
        """For noise on the tensors' device, seeded by the job's seed, the node and the step."""

    @abstractmethod
    def send(self, parts: Sequence[Array], limit: float = float("inf")) -> int | None:
        """Start sending up to 16 1-D NumPy arrays of integers, once a turn. Returns the bytes.

        Those include all headers. If they would exceed `limit`, nothing leaves, and the result is
        None. A rule that sends nothing costs as much as `send([])`.
        """

    @abstractmethod
    def refuse(self, tensor: int) -> NoReturn:
        """Raise the usual error for a parameter, by its number, that is not finite."""


class LinkAlgorithm(Algorithm):
    """A rule whose messages go to one neighbour each. It defines `speak` and `hear`, not `step`.

    The graph's links are split into matchings, which take turns. In a turn both ends of a link
    speak, and `delay` steps later both hear. They need not compute the same bits.

    Attributes:
        delay: the steps that a message has to arrive. In a swarm it takes as long as it takes.
    """

    delay = 1

    def default_compressor(self) -> Compressor:
        return Identity()

    def check(self, compressor: Compressor) -> None:
        if type(compressor) is not Identity:
            raise ValueError(
                f"{type(self).__name__} does its own compression, and cannot use "
                f"compressor={describe(compressor)}: leave that out"
            )

    def period(self, shapes: Sequence[torch.Size], matchings: int) -> int:
        """Steps from one turn to the next, for these parameters and so many matchings."""
        return 1

    def speak(self, link: Link) -> None:
        """It is this link's turn, and the base optimizer has just stepped: call `link.send`."""
        raise NotImplementedError(f"{type(self).__name__} must define speak(link)")

    def hear(self, link: Link, sent: Sequence[Array], heard: Sequence[Array]) -> None:
        """Take in what this end and the other sent in one turn. Either may be empty.

        Messages that are due come before a step's turn, unless `delay` is 0. If `heard` makes no
        sense, raise `MessageError` before changing anything.
        """
        raise NotImplementedError(f"{type(self).__name__} must define hear(link, sent, heard)")
