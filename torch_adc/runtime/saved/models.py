"""Loading a model's saved state in a way that can be undone."""

import contextlib
import copy
from collections import OrderedDict
from collections.abc import Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ... import shards
from ..base import Load
from ..parameters import layout

REBUILD = "build the model as it was, with the same pruning and parametrizations"


def prepare(model: nn.Module, saved: Mapping[str, Any]) -> Load:
    """Shapes are left to the model's own loading, as some modules resize their buffers there."""
    current, buffers = model.state_dict(), layout.buffers(model)

    def entries(state: Mapping[str, Any]) -> dict[str, Any]:
        plain = {layout.plain_name(key): value for key, value in state.items()}
        return {
            k: getattr(v, "dtype", None) if k in buffers else "present" for k, v in plain.items()
        }

    if fault := layout.difference(entries(saved), entries(current)):
        raise ValueError(
            f"the saved state is for another model: {fault[0]} is {fault[1]} there but "
            f"{fault[2]} here. To load it, {REBUILD}"
        )
    fitted = OrderedDict(
        (key, shards.spread_like(value, saved[layout.plain_name(key)]))
        for key, value in current.items()
    )
    vars(fitted).update(getattr(current, "__dict__", {}))  # the modules' versions
    return partial(_load, model, fitted)


def _load(model: nn.Module, state: dict[str, Any], undo: contextlib.ExitStack) -> None:
    undo.callback(_put_back, model, copy.deepcopy(model.state_dict()))
    try:
        model.load_state_dict(state)
    except RuntimeError as error:
        raise ValueError(f"the model refused its saved state: {error}") from error


@torch.no_grad()
def _put_back(model: nn.Module, state: dict[str, Any]) -> None:
    try:
        model.load_state_dict(state)
    except Exception:  # what failed the load fails again, and is about to be raised
        for key, tensor in model.state_dict().items():
            if isinstance(tensor, Tensor) and tensor.shape == state[key].shape:
                tensor.copy_(state[key])
