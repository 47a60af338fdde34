"""The mean of all nodes, put in a trainer's model while that is evaluated, saved or exported."""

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

_ROUNDING = 16  # times a dtype's epsilon: more than a schedule-free eval() and train() lose


class _Entry(NamedTuple):
    """A tensor of the model or of the base optimizer, and two values for it in host memory."""

    tensor: Tensor
    own: Tensor
    mean: Tensor


def _copy(tensor: Tensor) -> Tensor:
    return tensor.detach().to("cpu", copy=True)


def _holds(tensor: Tensor, value: Tensor, roughly: bool = False) -> bool:
    now = tensor.detach().cpu()
    if roughly and now.shape == value.shape and now.is_floating_point():
        error = (now.float() - value.float()).norm()
        return bool(error <= _ROUNDING * torch.finfo(now.dtype).eps * value.float().norm())
    return now.dtype == value.dtype and torch.equal(now, value)


def _is_in(tensor: Tensor, addresses: set[int]) -> bool:
    return not tensor.is_sparse and tensor.data_ptr() in addresses


def _assign(tensor: Tensor, value: Tensor) -> None:
    tensor.data.copy_(value)  # through `data`, as a forward pass may already have begun


class MeanModel:
    """Fetches the mean once, and swaps it in and out without more traffic until `drop`.

    Unlike `averaged()`, it undoes nothing that the user does meanwhile: a tensor that has been
    given a new value, such as a threshold or a loaded checkpoint's weight, keeps that value.
    Under a schedule-free optimizer, the mean is of the weights for evaluation.

    Attributes:
        showing: whether the mean is in the model.
    """

    def __init__(self, optimizers: list[DecentralizedOptimizer], owners: Iterable[Any]) -> None:
        """`owners` has one optimizer for each of the jobs that `optimizers` run on."""
        self._optimizers, self._owners = optimizers, list(owners)
        self._drivers = list(map(driver_of, self._owners))
        self._entries: list[_Entry] = []
        self._own_modes: list[bool] = []  # of schedule-free groups, for the entries' `own`
        self.showing = False

    @property
    def fetched(self) -> bool:
        return bool(self._entries)

    @property
    def training(self) -> bool:
        """Whether a schedule-free optimizer has its weights for training in the model."""
        return any(self._modes())

    def fetch(self) -> None:
        """Get the mean, and leave the model as it is. Collective."""
        self.drop()
        with self._averaged():
            self._switch("eval")
            tensors = self._tensors()
            means = list(map(_copy, tensors))
        self._entries = list(map(_Entry, tensors, map(_copy, tensors), means))
        self._own_modes = self._modes()

    def show(self) -> None:
        """Put the mean in the model. Collective, unless it was fetched since the last `drop`."""
        if self.showing and self.training:
            self.hide()  # the user has called a schedule-free optimizer's train()
        if not self.showing and not any(driver.models.averaged for driver in self._drivers):
            if not self.fetched:
                self.fetch()
            self._swap_in()

    @interrupts.deferred
    def _swap_in(self) -> None:
        switched = self._modes() != self._own_modes
        with self._exclusive():
            for tensor, own, mean in self._entries:
                if switched and isinstance(tensor, nn.Parameter):
                    own.copy_(tensor.detach())
                if _holds(tensor, own):
                    _assign(tensor, mean)
            self._own_modes = self._modes()
            self._set_modes([False] * len(self._own_modes))
            self.showing = True

    @interrupts.deferred
    def hide(self) -> None:
        """Put the node's own values back. Local."""
        if not self.showing:
            return
        with self._exclusive():
            roughly, asked_for_training = bool(self._groups()), self.training
            self._switch("eval")
            for tensor, own, mean in self._entries:
                if _holds(tensor, mean, roughly):
                    _assign(tensor, own)
            self._set_modes(self._own_modes)
            if asked_for_training:
                self._switch("train")
            self.showing = False

    def drop(self) -> None:
        """Hide the mean and forget it, as training is about to go on."""
        self.hide()
        self.forget()

    def forget(self) -> None:
        """Leave whatever is in the model there for good."""
        self._entries, self.showing = [], False

    @contextlib.contextmanager
    def hidden(self) -> Iterator[None]:
        """Put the node's own values in the model for the length of a block. Local."""
        showing = self.showing
        self.hide()
        try:
            yield
        finally:
            if showing:
                self.show()

    def own_values(self, tensors: dict[str, Tensor]) -> dict[str, Tensor]:
        """Return what the tensors hold when the mean is not showing."""
        own = {id(entry.tensor): entry.own for entry in self._entries} if self.showing else {}
        return {name: own.get(id(tensor), tensor) for name, tensor in tensors.items()}

    def detached(self, state: Any) -> Any:
        """Return a copy of a state dict that no swap will change, sharing all other tensors."""
        swapped = {entry.tensor.data_ptr() for entry in self._entries}
        leaves: list[Any] = []
        tree_map(leaves.append, state)
        shared = {id(t): t for t in leaves if isinstance(t, Tensor) and not _is_in(t, swapped)}
        return deepcopy(state, shared)

    def even_out_edits(self) -> None:
        """If all ranks have since put unlike weights of their own in the model, average those.

        A callback does that with its moving average of a node's weights. Collective.
        """
        if self._drivers[0].has_peers:
            parameters = (e for e in self._entries if isinstance(e.tensor, nn.Parameter))
            edited = not all(_holds(e.tensor, e.mean, bool(self._groups())) for e in parameters)
            self._even_out(willing=edited)

    def even_out_copy(self, model: nn.Module, copy: nn.Module) -> None:
        """Give `copy`, which is a copy of `model`, the mean of all ranks' copies. Collective."""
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
            self._even_out(willing=True)
            for tensor, other in pairs:
                _assign(other, tensor)

    def _even_out(self, willing: bool) -> None:
        trained = [p.detach() for driver in self._drivers for p in driver.models.vectors.every]
        digests = ranks.gathered(self._drivers[0], records.digest(trained) if willing else None)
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

    def _exclusive(self) -> contextlib.AbstractContextManager[Any]:
        return self._drivers[0].lock  # only a swarm has a lock, and it has one job

    def _groups(self) -> list[dict[str, Any]]:
        """Return the parameter groups of schedule-free optimizers."""
        return [g for each in self._optimizers for g in each.param_groups if "train_mode" in g]

    def _modes(self) -> list[bool]:
        return [group["train_mode"] for group in self._groups()]

    def _set_modes(self, modes: list[bool]) -> None:
        for group, mode in zip(self._groups(), modes, strict=False):
            group["train_mode"] = mode

    def _switch(self, mode: str) -> None:
        for optimizer in self._optimizers:
            if any("train_mode" in group for group in optimizer.param_groups):
                getattr(optimizer, mode)()
