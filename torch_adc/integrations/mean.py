"""Swaps the mean of all nodes into a trainer's model while it is evaluated, saved or exported."""

import contextlib
from collections.abc import Iterable, Iterator
from copy import deepcopy
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from .. import interrupts
from ..internals import tree_map
from ..optimizer import DecentralizedOptimizer, driver_of
from ..parameters import layout
from ..wire import records
from . import ranks

# A schedule-free eval() and train() round a value by less than this many times its dtype's epsilon.
_TOLERANCE = 16


class _Entry(NamedTuple):
    """Pairs a tensor of the model or base optimizer with host copies of its own value and mean."""

    tensor: Tensor
    own: Tensor
    mean: Tensor


def _copy(tensor: Tensor) -> Tensor:
    return tensor.detach().to("cpu", copy=True)


def _equals(tensor: Tensor, value: Tensor, approximately: bool = False) -> bool:
    now = tensor.detach().cpu()
    if approximately and now.shape == value.shape and now.is_floating_point():
        error = (now.float() - value.float()).norm()
        return bool(error <= _TOLERANCE * torch.finfo(now.dtype).eps * value.float().norm())
    return now.dtype == value.dtype and torch.equal(now, value)


def _is_in(tensor: Tensor, addresses: set[int]) -> bool:
    return not tensor.is_sparse and tensor.data_ptr() in addresses


def _assign(tensor: Tensor, value: Tensor) -> None:
    tensor.data.copy_(value)  # Autograd must not see this, as a forward pass may have begun.


class MeanModel:
    """Fetches the mean once, and swaps it in and out with no more traffic until `discard`.

    Unlike `averaged()`, it undoes nothing that the user does meanwhile: a tensor that has been
    given a new value, such as a threshold or a loaded checkpoint's weight, keeps that value. Under
    a schedule-free optimizer, it averages the weights for evaluation.

    Args:
        optimizers: all the optimizers that train the model.
        owners: one optimizer for each driver that `optimizers` use.

    Attributes:
        is_swapped_in: whether the mean is in the model.
    """

    def __init__(self, optimizers: list[DecentralizedOptimizer], owners: Iterable[Any]) -> None:
        self._optimizers, self._owners = optimizers, list(owners)
        self._drivers = list(map(driver_of, self._owners))
        self._entries: list[_Entry] = []
        # The schedule-free groups were in these modes when the entries' own values were copied.
        self._own_modes: list[bool] = []
        self.is_swapped_in = False

    @property
    def fetched(self) -> bool:
        return bool(self._entries)

    @property
    def training(self) -> bool:
        """Return whether a schedule-free optimizer has its training weights in the model."""
        return any(self._modes())

    def fetch(self) -> None:
        """Compute the mean without changing the model. All ranks must call this."""
        self.discard()
        with self._averaged():
            self._switch("eval")
            tensors = self._tensors()
            means = list(map(_copy, tensors))
        self._entries = list(map(_Entry, tensors, map(_copy, tensors), means))
        self._own_modes = self._modes()

    def swap_in(self) -> None:
        """Put the mean in the model. All ranks must call this, unless it is already fetched."""
        if self.is_swapped_in and self.training:
            self.swap_out()  # The user has called a schedule-free optimizer's train().
        if not self.is_swapped_in and not any(driver.models.averaged for driver in self._drivers):
            if not self.fetched:
                self.fetch()
            self._assign_mean()

    @interrupts.deferred
    def _assign_mean(self) -> None:
        switched = self._modes() != self._own_modes
        with self._lock():
            for tensor, own, mean in self._entries:
                if switched and isinstance(tensor, nn.Parameter):
                    own.copy_(tensor.detach())
                if _equals(tensor, own):
                    _assign(tensor, mean)
            self._own_modes = self._modes()
            self._set_modes([False] * len(self._own_modes))
            self.is_swapped_in = True

    @interrupts.deferred
    def swap_out(self) -> None:
        """Put the node's own values back in the model. This sends nothing."""
        if not self.is_swapped_in:
            return
        with self._lock():
            approximately, asked_for_training = bool(self._schedule_free_groups()), self.training
            self._switch("eval")
            for tensor, own, mean in self._entries:
                if _equals(tensor, mean, approximately):
                    _assign(tensor, own)
            self._set_modes(self._own_modes)
            if asked_for_training:
                self._switch("train")
            self.is_swapped_in = False

    def discard(self) -> None:
        """Swap the mean out and discard it, because training is about to continue."""
        self.swap_out()
        self.commit()

    def commit(self) -> None:
        """Keep the values that are now in the model, and discard the stored copies."""
        self._entries, self.is_swapped_in = [], False

    @contextlib.contextmanager
    def swapped_out(self) -> Iterator[None]:
        """Put the node's own values in the model during a block. This sends nothing."""
        was_swapped_in = self.is_swapped_in
        self.swap_out()
        try:
            yield
        finally:
            if was_swapped_in:
                self.swap_in()

    def own_values(self, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
        """Return the values that the tensors hold when the mean is swapped out."""
        own = {id(entry.tensor): entry.own for entry in self._entries} if self.is_swapped_in else {}
        return {name: own.get(id(tensor), tensor) for name, tensor in tensors.items()}

    def detached(self, state: Any) -> Any:
        """Return a copy of a state dict that no swap will change. Other tensors are shared."""
        swapped = {entry.tensor.data_ptr() for entry in self._entries}
        leaves: list[Any] = []
        tree_map(leaves.append, state)
        shared = {id(t): t for t in leaves if isinstance(t, Tensor) and not _is_in(t, swapped)}
        return deepcopy(state, shared)

    def average_edits(self) -> None:
        """Average the weights again if every rank has replaced the mean with weights of its own.

        That happens when a callback swaps in its moving average of a node's weights. All ranks must
        call this.
        """
        if self._drivers[0].has_peers:
            parameters = (e for e in self._entries if isinstance(e.tensor, nn.Parameter))
            approximately = bool(self._schedule_free_groups())
            edited = not all(_equals(e.tensor, e.mean, approximately) for e in parameters)
            self._average_if_different(edited=edited)

    def average_copy(self, model: nn.Module, copy: nn.Module) -> None:
        """Average `copy`, which is a copy of `model`, over the ranks. All ranks must call this."""
        if not self._drivers[0].has_peers:
            return
        ours, theirs = (layout.parameters(m) | layout.buffers(m) for m in (model, copy))
        wanted = set(map(id, self._tensors()))
        pairs = [
            (tensor, theirs[name])
            for name, tensor in ours.items()
            if id(tensor) in wanted and name in theirs and theirs[name].shape == tensor.shape
        ]
        with contextlib.ExitStack() as undo:
            for tensor, other in pairs:
                undo.callback(_assign, tensor, _copy(tensor))
                _assign(tensor, other)
            self._average_if_different(edited=True)
            for tensor, other in pairs:
                _assign(other, tensor)

    def _average_if_different(self, edited: bool) -> None:
        trained = [p.detach() for driver in self._drivers for p in driver.models.vectors.every]
        digests = ranks.all_gather(self._drivers[0], records.digest(trained) if edited else None)
        if all(digests) and len(set(digests)) > 1:
            with self._averaged():
                means = [(tensor, _copy(tensor)) for tensor in self._tensors()]
            for tensor, mean in means:
                _assign(tensor, mean)

    def _tensors(self) -> list[Tensor]:
        found: dict[int, Tensor] = {}
        for driver in self._drivers:
            own = driver.models.own_tensors()
            tensors = [*own.values(), *driver.models.base.iterates(own).values()]
            found |= {id(tensor): tensor for tensor in tensors if not tensor.is_sparse}
        return list(found.values())

    @contextlib.contextmanager
    def _averaged(self) -> Iterator[None]:
        with contextlib.ExitStack() as stack:
            for owner in self._owners:
                stack.enter_context(owner.averaged())
            yield

    def _lock(self) -> contextlib.AbstractContextManager[Any]:
        return self._drivers[0].lock  # Only a swarm needs a lock, and it has one driver.

    def _schedule_free_groups(self) -> list[dict[str, Any]]:
        """Return the parameter groups of schedule-free optimizers."""
        return [g for each in self._optimizers for g in each.param_groups if "train_mode" in g]

    def _modes(self) -> list[bool]:
        return [group["train_mode"] for group in self._schedule_free_groups()]

    def _set_modes(self, modes: list[bool]) -> None:
        for group, mode in zip(self._schedule_free_groups(), modes, strict=False):
            group["train_mode"] = mode

    def _switch(self, mode: str) -> None:
        for optimizer in self._optimizers:
            if any("train_mode" in group for group in optimizer.param_groups):
                getattr(optimizer, mode)()
