"""Puts the mean of all nodes into the local models for the length of a `with` block."""

import contextlib
import warnings
from collections.abc import Callable

import torch

from .. import interrupts, shards
from ..internals import own_buffers
from ..parameters import layout
from ..parameters.models import LocalModels
from .mean import Mean
from .undoing import Undoing


def averaged(
    models: LocalModels, find_mean: Callable[[], Mean]
) -> contextlib.AbstractContextManager[None]:
    def change(undo: contextlib.ExitStack) -> None:
        if unaligned := _swap_in(models, find_mean, undo):
            kind = "frozen parameter" if unaligned[0] in models.frozen()[0] else "buffer"
            warnings.warn(
                f"{kind} {unaligned[0]} differs between nodes and has no meaningful mean, so "
                "averaged() gives its module the buffers and frozen parameters of one node. "
                "Initialise it before wrapping, or set it alike on all nodes",
                stacklevel=3,
            )

    return Undoing(change)


@interrupts.deferred
@torch.no_grad()
def _swap_in(
    models: LocalModels, find_mean: Callable[[], Mean], undo: contextlib.ExitStack
) -> list[str]:
    mean = find_mean()
    undo.callback(setattr, models, "averaged", models.averaged)
    models.averaged = True
    models.base.keep_mode(undo)
    for model, table in zip(models.modules, mean.targets, strict=True):
        undo.callback(shards.reshard, model)
        for module in model.modules():
            for name, buffer in own_buffers(module).items():
                undo.callback(setattr, module, name, buffer)  # A forward pass may rebind it.
        for name, tensor in (layout.buffers(model) | table).items():
            undo.callback(tensor.copy_, tensor.detach().clone())
            if name in mean.values:
                tensor.copy_(mean.values[name])
    return mean.unaligned
