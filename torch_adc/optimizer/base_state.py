"""Splits the base optimizer's state by node and keys it by name, so that nodes can be regrouped.

Only the parts in torch's standard layout can be split. The rest of a state dict is kept as it is.
"""

import contextlib
import copy
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from .. import shards
from ..internals import tree_map
from ..parameters import layout, plain
from ..parameters.layout import Table
from . import base_layouts
from .base_layouts import Path, parameter_ids

_PARAMETER_KEYS = ("params", "param_names")
_STANDARD_KEYS = {"state", "param_groups"}

Part = dict[str, Any]  # A part is the "optimizer" entry of one node's record.


def _group_members(
    base: Optimizer, tables: list[Table], whole: dict[str, Any]
) -> list[list[tuple[int, int, str]]]:
    """Return, for each group, the index in `whole`, local node and name of each model parameter."""
    found = {id(p): (row, name) for row, table in enumerate(tables) for name, p in table.items()}
    return [
        [
            (index, *found[id(p)])
            for index, p in zip(packed["params"], group["params"], strict=True)
            if id(p) in found
        ]
        for group, packed in zip(base.param_groups, whole["param_groups"], strict=True)
    ]


def _empty_state(base: Optimizer) -> dict[str, Any]:
    """Return an empty standard state dict, so that any layout's parts name their parameters."""
    groups = [{"params": range(len(group["params"]))} for group in base.param_groups]
    return {"state": {}, "param_groups": groups}


def split(base: Optimizer, tables: list[Table], rates: list[float | None] | None) -> list[Part]:
    """Return the base optimizer's state as one part for each local node.

    State that belongs to no parameter, such as MADGRAD's step count, goes into every part. If it
    holds floating-point arrays or is the whole state, it may concern any local node, and goes only
    into the first part.
    """
    rest, sections = base_layouts.find_sections(base)
    rate_of = dict(zip(map(id, base.param_groups), rates or (), strict=False))
    ours = layout.identities(tables)  # An inner optimizer may step copies, which have no names.
    sections = {path: o for path, o in sections.items() if o is base or parameter_ids(o) <= ours}
    parts: list[Part] = [
        part | {"own layout": True} for part in _split(base, _empty_state(base), tables, {})
    ]
    for path, optimizer in sections.items():
        packed = base_layouts.at(rest, path)
        for row, piece in enumerate(_split(optimizer, packed, tables, rate_of)):
            if path:
                parts[row].setdefault("inner", {})[repr(path)] = piece
            else:
                parts[row] = piece
        rest = base_layouts.replaced(rest, path, _global_state(packed))
    if sections and not any(t.ndim and not _is_integral(t) for t in plain.tensors(rest).values()):
        return [part | {"shared": rest} for part in parts]
    return [
        part | {"shared": None if row else rest, "place": [row, len(parts)]}
        for row, part in enumerate(parts)
    ]


def _is_integral(tensor: Tensor) -> bool:
    """Return whether a tensor holds integers, as a random generator's shareable state does."""
    return not (tensor.is_floating_point() or tensor.is_complex())


def _global_state(packed: dict[str, Any]) -> dict[str, Any]:
    indices = {index for group in packed["param_groups"] for index in group["params"]}
    loose = {key: value for key, value in packed["state"].items() if key not in indices}
    rest = {key: value for key, value in packed.items() if key not in _STANDARD_KEYS}
    return rest | {"state": loose} if loose else rest


def _split(
    base: Optimizer, whole: dict[str, Any], tables: list[Table], rate_of: dict[int, float | None]
) -> list[Part]:
    parts: list[Part] = [{"state": {}, "groups": {}, "group_of": {}} for _ in tables]
    for number, members in enumerate(_group_members(base, tables, whole)):
        group = whole["param_groups"][number]
        options = {key: value for key, value in group.items() if key not in _PARAMETER_KEYS}
        if (rate := rate_of.get(id(base.param_groups[number]))) is not None:
            own = options["lr"]
            options["lr"] = own.new_tensor(rate) if isinstance(own, Tensor) else rate
        for index, row, name in members:
            parts[row]["groups"][number] = options
            parts[row]["group_of"][name] = number
            if index in whole["state"]:
                parts[row]["state"][name] = _local(whole["state"][index], tables[row][name], name)
    return parts


def _local(state: dict[str, Any], parameter: Tensor, name: str) -> dict[str, Any]:
    if not shards.is_sharded(parameter):
        return state
    for key, value in state.items():
        if shards.is_sharded(value) and value.shape != parameter.shape:
            raise TypeError(
                f"the base optimizer's {key} of {name} is sharded, and not as that parameter is, "
                "so it could not be loaded: save each rank's state_dict(), or use AdamW or SGD"
            )
    return shards.local_parts(state)


def join(base: Optimizer, tables: list[Table], parts: list[Part]) -> Any:
    """Return a state dict for `base`, built from the parts that `split` gave for its nodes."""
    current, sections = base_layouts.find_sections(base)
    for row, part in enumerate(parts):
        if part.get("place", [row, len(parts)]) != [row, len(parts)]:
            raise ValueError(
                f"the state dict of {type(base).__name__} has a layout of its own, which cannot be "
                f"split by node: resume with the same {part['place'][1]} nodes in each process"
            )
    saved = {key for part in parts for key in part.get("inner", ())}
    if parts[0].get("own layout"):
        _join(base, _empty_state(base), tables, parts, {})  # This checks the parameters' names.
    else:
        saved.add(repr(()))
    if not saved <= set(map(repr, sections)):
        raise ValueError(
            f"the saved state dict of {type(base).__name__} has another layout than its present "
            "one: build it as it was, with as many nodes in each process"
        )
    whole = parts[0].get("shared", {})
    for path, optimizer in sections.items():
        if repr(path) in saved:
            pieces = [part["inner"].get(repr(path), {}) for part in parts] if path else parts
            packed, rest = base_layouts.at(current, path), base_layouts.at(whole, path)
            whole = base_layouts.replaced(
                whole, path, _join(optimizer, packed, tables, pieces, rest)
            )
    return whole


def _join(
    base: Optimizer,
    whole: dict[str, Any],
    tables: list[Table],
    parts: list[Part],
    shared: dict[str, Any],
) -> dict[str, Any]:
    groups = _group_members(base, tables, whole)
    here = {(row, name) for members in groups for _, row, name in members}
    saved = {(row, name) for row, part in enumerate(parts) for name in part.get("group_of", ())}
    if mismatched := sorted(here ^ saved):
        raise ValueError(
            f"parameter {mismatched[0][1]} is in only one of the saved and the present base "
            "optimizer: repeat any add_param_group calls before loading"
        )
    whole = whole | shared | {"state": dict(shared.get("state", {}))}
    whole["param_groups"] = list(map(dict, whole["param_groups"]))
    for group, members in zip(whole["param_groups"], groups, strict=True):
        for index, row, name in members:
            options = parts[row]["groups"][parts[row]["group_of"][name]]
            if index != members[0][0] and options.get("lr") != group.get("lr"):
                raise ValueError(
                    f"parameter {name} was saved with another learning rate than the rest of its "
                    "present group: group the parameters as they were"
                )
            group.update(options)
            if name in parts[row]["state"]:
                state, parameter = parts[row]["state"][name], tables[row][name]
                if shards.is_sharded(parameter):
                    state = {key: shards.shard_like(parameter, v) for key, v in state.items()}
                whole["state"][index] = state
    return whole


def copied(whole: Any) -> Any:
    """Return a deep copy, but share tensor wrappers: torchao's 8-bit state cannot be cloned."""
    wrappers = filter(plain.is_wrapper, plain.tensors(whole).values())
    return copy.deepcopy(whole, {id(each): each for each in wrappers})


def load(base: Optimizer, whole: Any, undo: contextlib.ExitStack, keep_dtypes: bool = True) -> None:
    before, sections = base_layouts.find_sections(base)
    if () not in sections or before.keys() != _STANDARD_KEYS:
        before = copied(before)  # A custom `load_state_dict` may write into these tensors.
    undo.callback(_load, base, before, sections)
    # Tensors that were read in inference mode could never be updated outside it.
    whole = tree_map(
        lambda t: t.clone() if isinstance(t, Tensor) and t.is_inference() else t, whole
    )
    _load(base, whole, sections if keep_dtypes else {})


def _load(base: Optimizer, whole: Any, exact: dict[Path, Optimizer]) -> None:
    base.load_state_dict(whole)
    for path, optimizer in exact.items():
        if base_layouts.has_standard_layout(packed := base_layouts.at(whole, path), optimizer):
            _restore_dtypes(optimizer, packed)


def _restore_dtypes(base: Optimizer, whole: dict[str, Any]) -> None:
    """Undo torch's cast of state to the parameter's dtype, which rounds float32 master weights."""
    for group, packed in zip(base.param_groups, whole["param_groups"], strict=True):
        for p, index in zip(group["params"], packed["params"], strict=True):
            for key, saved in whole["state"].get(index, {}).items():
                loaded, dtype = base.state.get(p, {}).get(key), getattr(saved, "dtype", None)
                if isinstance(loaded, Tensor) and dtype not in (None, loaded.dtype):
                    base.state[p][key] = saved.to(loaded.device, copy=True)
