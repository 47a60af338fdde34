"""Defines the base class of pairwise algorithms, and the `Link` through which they work."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, NoReturn

import torch
from torch import Tensor

from ..kernels.runtime import Array
from .base import SelfCompressing


class Link(ABC):
    """Gives a pairwise algorithm one node's end of a link, for one call of `speak` or `hear`.

    Each list of tensors has one tensor for each trained parameter, in that parameter's shape. The
    tensors are contiguous, real and on one device, and they are float32 or wider unless you ask for
    another dtype. Change them in place. All of them are checkpointed. When parameters are added or
    removed, all state except `x` and `reference` is reset.
    """

    # The following members hold state.

    @property
    @abstractmethod
    def x(self) -> Sequence[Tensor]:
        """Return the node's parameters."""

    @property
    @abstractmethod
    def reference(self) -> Sequence[Tensor]:
        """Return this link's reference, which starts as a model that both of its ends have.

        It follows weights that the user loads.
        """

    @property
    @abstractmethod
    def trail(self) -> Sequence[Tensor]:
        """Return a copy of `x` that the node's links share, for use as a moving average.

        It is made when first used, and follows weights that the user loads.
        """

    @abstractmethod
    def memory(
        self, name: str, dtype: torch.dtype | None = None, *, per_link: bool = False
    ) -> Sequence[Tensor]:
        """Return a list of tensors in the shapes of `x`, and by default its dtype, at first zeros.

        The node's links share it, unless `per_link` gives each link its own.
        """

    @abstractmethod
    def scalars(self, name: str, size: int, *, per_link: bool = False) -> Array:
        """Return a NumPy array of `size` floats that start as zeros.

        The node's links share it, unless `per_link` gives each link its own.
        """

    @property
    @abstractmethod
    def memo(self) -> dict[str, Any]:
        """Return a dictionary that lasts from a turn's `speak` to its `hear`, to save work.

        It is not checkpointed, so `hear` may find it empty.
        """

    # The following members describe the link and the turn.

    @property
    @abstractmethod
    def step(self) -> int:
        """Return the step at which the turn began. In `hear`, it is the same at both ends."""

    @property
    @abstractmethod
    def degree(self) -> int:
        """Return the number of links that the node still has."""

    @property
    @abstractmethod
    def interval(self) -> int:
        """Return the number of steps from one turn of this link to its next."""

    @property
    @abstractmethod
    def delay(self) -> int:
        """Return the number of steps from `speak` to `hear`.

        In a swarm it is a forecast, which is the same in both calls of a turn.
        """

    @property
    @abstractmethod
    def rates(self) -> Array:
        """Return each parameter's learning rate, or 0 if the update seems to have left it alone.

        The values date from the node's latest turn, so that other steps need not wait for a device.
        """

    @property
    @abstractmethod
    def smoothing(self) -> Array:
        """Return the number of steps over which to average each parameter before sending it.

        The number is 0 unless the parameter's updates oscillate, which late corrections would
        amplify, or its momentum is above 0.95. It is infinite if the updates diverge in spite of
        averaging. The values date from the node's latest turn.
        """

    # The following members are for use in `speak` only.

    @property
    @abstractmethod
    def elapsed(self) -> int:
        """Return the number of steps since the node's previous turn on any link."""

    @property
    @abstractmethod
    def generator(self) -> torch.Generator:
        """Return a generator on the tensors' device, seeded by the job's seed, node and step."""

    @abstractmethod
    def send(self, parts: Sequence[Array], limit: float = float("inf")) -> int | None:
        """Start sending up to 16 1-D NumPy arrays of integers, and return the size in bytes.

        Only one message may leave in a turn. The size includes all headers. If it would exceed
        `limit`, nothing is sent and the result is None. A turn in which the algorithm sends nothing
        costs as much as `send([])`. The arrays may hold at most 64 integers for each trained value,
        plus 1,024.
        """

    @abstractmethod
    def refuse(self, tensor: int) -> NoReturn:
        """Raise FloatingPointError from `step()`, naming the parameter with this index.

        Call it when that parameter is not finite.
        """


class LinkAlgorithm(SelfCompressing):
    """The base class of *pairwise algorithms*, whose messages each go to one neighbour.

    A subclass defines `speak` and `hear` instead of `step`. The graph's links are split into
    *matchings*, which are sets of links that share no node, and the matchings take turns. In a
    link's *turn* both of its ends call `speak`, and `delay` steps later both call `hear`. The two
    ends need not compute the same bits.

    Attributes:
        delay: the number of steps that a message has to arrive. In a swarm, a message is applied
            whenever it arrives.
    """

    delay = 1

    def period(self, shapes: Sequence[torch.Size], matchings: int) -> int:
        """Return the number of steps from one matching's turn to the next matching's."""
        return 1

    def speak(self, link: Link) -> None:
        """Call `link.send` with this turn's message. The base optimizer has just stepped."""
        raise NotImplementedError(f"{type(self).__name__} must define speak(link)")

    def hear(self, link: Link, sent: Sequence[Array], heard: Sequence[Array]) -> None:
        """Apply the messages that this end and the other sent in one turn. Either may be empty.

        A step applies the messages that are due before it calls `speak`, unless `delay` is 0. If
        `heard` is malformed, raise `MessageError` before changing anything.
        """
        raise NotImplementedError(f"{type(self).__name__} must define hear(link, sent, heard)")
