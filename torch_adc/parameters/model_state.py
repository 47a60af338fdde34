"""Exports a model's state for a checkpoint, and loads it in a way that can be undone.

A model need not load all that it saves: a 4-bit layer lists its scales, and then refuses them. So
what the model has after its own loading is compared with the save, and put right where it differs.
"""

import contextlib
import copy
from collections import OrderedDict
from collections.abc import Collection, Mapping
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from .. import shards
from ..wire import records, safe_serialization
from . import layout, plain
from .base_optimizer import Load

REBUILD = "build the model as it was, with the same pruning and parametrizations"

State = Mapping[str, Any]


def _is_extra(key: str) -> bool:
    """Return whether a key is a module's extra state, which need not load back unchanged."""
    return key.endswith("_extra_state")


def state(model: nn.Module) -> dict[str, Any]:
    entries = layout.plain_state(model)
    return {key: value if _is_extra(key) else plain.of(value) for key, value in entries.items()}


def _own_tensors(model: nn.Module) -> dict[str, Tensor]:
    table = layout.parameters(model) | layout.buffers(model)
    return table | {
        f"{name}.{attribute}": inner
        for name, tensor in table.items()
        if not plain.is_wrapper(tensor)
        for attribute, inner in plain.attributes(tensor).items()
    }


def _digest(value: Any) -> str:
    return records.digest(safe_serialization.flatten(plain.of(value))[0])


def unlisted(model: nn.Module, listed: State, trained: Collection[str]) -> dict[str, Any]:
    """Return what the state dict omits or rounds. For a frozen parameter that is a digest."""

    def addresses(value: Any) -> set[int]:
        found = plain.tensors(value).values()
        return {each.data_ptr() for each in found if each.layout == torch.strided}

    def form(value: Any) -> list[Any]:
        return [(each.shape, each.dtype) for each in plain.tensors(value).values()]

    covered, found = addresses(listed), {}
    for name, tensor in _own_tensors(model).items():
        value = plain.of(tensor)
        if form(value) != form(listed.get(name)) and not addresses(value) <= covered:
            is_frozen = isinstance(tensor, nn.Parameter) and not tensor.requires_grad
            is_omitted = is_frozen and name not in listed and name not in trained
            found[name] = _digest(tensor) if is_omitted else value
    return found


def prepare(model: nn.Module, saved: State, beside: State) -> Load:
    """Check that a state fits the model, and return a function that loads it.

    `saved` and `beside` are the results of `state` and `unlisted`.
    Shapes are left to the model's own loading, as some modules resize their buffers there.
    """
    buffers = layout.buffers(model)

    def entries(state: State) -> dict[str, Any]:
        return {
            k: getattr(v, "dtype", None) if k in buffers else "present" for k, v in state.items()
        }

    if fault := layout.difference(entries(saved), entries(state(model))):
        raise ValueError(
            f"the saved state is for another model: {fault[0]} is {fault[1]} there but "
            f"{fault[2]} here. To load it, {REBUILD}"
        )
    return partial(_load, model, saved, beside)


def _load(model: nn.Module, saved: State, beside: State, undo: contextlib.ExitStack) -> None:
    own = _own_tensors(model)
    # A string is the digest of a frozen parameter. A tensor that the model lacks was a cache.
    values = {name: v for name, v in beside.items() if name in own and not isinstance(v, str)}
    unlike = _with_other_digests(model, beside)
    before = state(model), {name: plain.of(own[name]) for name in values}
    undo.callback(_restore, model, *copy.deepcopy(before))
    try:
        refused = _load_state_dict(model, saved)
    except RuntimeError as error:
        raise ValueError(f"the model refused its saved state: {error}") from error
    wrong = _correct(model, saved, values, refused)
    if wrong := wrong or _with_other_digests(model, {name: beside[name] for name in unlike}):
        raise ValueError(
            f"the saved state is for another model: its {wrong[0]} differs from this model's, and "
            "cannot be loaded. Build the model from the same pretrained weights, and quantize it "
            "in the same way"
        )


def _with_other_digests(model: nn.Module, beside: State) -> list[str]:
    own = _own_tensors(model)
    digests = {name: value for name, value in beside.items() if isinstance(value, str)}
    return [name for name, digest in digests.items() if _digest(own.get(name)) != digest]


def _load_state_dict(model: nn.Module, saved: State) -> list[str]:
    """Have the model load what it can, and return the keys that it refused."""
    current = model.state_dict()
    fitted: dict[str, Any] = OrderedDict()
    vars(fitted).update(getattr(current, "__dict__", {}))  # This keeps the modules' versions.
    refused = []
    for key, value in current.items():
        if plain.is_wrapper(value) and not _is_extra(key):
            refused.append(key)
        elif isinstance(value, torch.ScriptObject):
            refused.append(key)
            fitted[key] = value
        else:
            fitted[key] = shards.shard_like(value, saved[layout.plain_name(key)])
    try:
        model.load_state_dict(fitted)  # Some models override it, and take no `strict`.
    except RuntimeError:
        refused += getattr(model.load_state_dict(fitted, strict=False), "unexpected_keys", ())
    return list(map(layout.plain_name, refused))


def _correct(model: nn.Module, saved: State, values: State, refused: list[str]) -> list[str]:
    """Overwrite what the model's own loading left wrong, and return what is still wrong."""

    def correct(wanted: State, look: Any) -> list[str]:
        present = look()
        odd = [key for key, value in wanted.items() if not plain.equal(present.get(key), value)]
        for key in odd:
            plain.overwrite(present.get(key), wanted[key])
        present = look() if odd else {}
        return [k for k in odd if not plain.equal(present.get(k), wanted[k], but_for_rounding=True)]

    checked = {
        key: value
        for key, value in saved.items()
        if not _is_extra(key) and (key in refused or plain.tensors(value))
    }
    wrong = correct(checked, partial(state, model))
    return wrong + correct(values, lambda: {k: plain.of(v) for k, v in _own_tensors(model).items()})


def _restore(model: nn.Module, saved: State, values: State) -> None:
    with contextlib.suppress(Exception):  # The error that failed the load is raised instead.
        _load_state_dict(model, saved)
    _correct(model, saved, values, [])
