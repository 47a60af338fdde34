"""The base optimizer's state, split by node and keyed by name, so that nodes can be regrouped."""

import contextlib
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

from .. import shards
from ..internals import tree_map
from ..runtime.base import Table

_LISTS = ("params", "param_names")


def _members(
    base: Optimizer, tables: list[Table], whole: dict[str, Any]
) -> list[list[tuple[int, int, str]]]:
    """Each group's parameters that are in a model: their index in `whole`, row and name."""
    found = {id(p): (row, name) for row, table in enumerate(tables) for name, p in table.items()}
    return [
        [
            (index, *found[id(p)])
            for index, p in zip(packed["params"], group["params"], strict=True)
            if id(p) in found
        ]
        for group, packed in zip(base.param_groups, whole["param_groups"], strict=True)
    ]


def state_dict(base: Optimizer) -> dict[str, Any]:
    """torch's own fails on the state of a parameter that has left the groups, so drop that."""
    given = {id(p) for group in base.param_groups for p in group["params"]}
    for key in [key for key in base.state if isinstance(key, Tensor) and id(key) not in given]:
        del base.state[key]
    return base.state_dict()


def split(
    base: Optimizer, tables: list[Table], rates: list[float | None] | None
) -> list[dict[str, Any]]:
    """What belongs to no parameter, such as MADGRAD's step count, goes with every node."""
    whole = state_dict(base)
    shared = {key: value for key, value in whole.items() if key not in ("state", "param_groups")}
    if loose := {key: value for key, value in whole["state"].items() if isinstance(key, str)}:
        shared["state"] = loose
    parts: list[dict[str, Any]] = [
        {"state": {}, "groups": {}, "group_of": {}, "shared": shared} for _ in tables
    ]
    for number, members in enumerate(_members(base, tables, whole)):
        group = whole["param_groups"][number]
        options = {key: value for key, value in group.items() if key not in _LISTS}
        if rates and (rate := rates[number]) is not None:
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


def join(base: Optimizer, tables: list[Table], parts: list[dict[str, Any]]) -> dict[str, Any]:
    """A state dict for `base`, from the output of `split` for its nodes."""
    whole, shared = state_dict(base), parts[0].get("shared", {})
    groups = _members(base, tables, whole)
    here = {(row, name) for members in groups for _, row, name in members}
    saved = {(row, name) for row, part in enumerate(parts) for name in part["group_of"]}
    if odd := sorted(here ^ saved):
        raise ValueError(
            f"parameter {odd[0][1]} is in only one of the saved and the present base optimizer: "
            "repeat any add_param_group calls before loading"
        )
    whole = whole | shared | {"state": dict(shared.get("state", {}))}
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
                    state = {key: shards.spread_like(parameter, v) for key, v in state.items()}
                whole["state"][index] = state
    return whole


def load(
    base: Optimizer, whole: dict[str, Any], undo: contextlib.ExitStack, keep_dtypes: bool = True
) -> None:
    undo.callback(_load, base, state_dict(base), True)
    # Tensors that were read in inference mode could never be updated outside it.
    whole = tree_map(
        lambda t: t.clone() if isinstance(t, Tensor) and t.is_inference() else t, whole
    )
    _load(base, whole, keep_dtypes)


def _load(base: Optimizer, whole: dict[str, Any], keep_dtypes: bool) -> None:
    """torch casts state to its parameter's dtype, which would round float32 master weights."""
    base.load_state_dict(whole)
    if keep_dtypes:
        for group, packed in zip(base.param_groups, whole["param_groups"], strict=True):
            for p, index in zip(group["params"], packed["params"], strict=True):
                for key, saved in whole["state"].get(index, {}).items():
                    loaded = base.state.get(p, {}).get(key)
                    if isinstance(loaded, Tensor) and loaded.dtype != getattr(
                        saved, "dtype", loaded.dtype
                    ):
                        base.state[p][key] = saved.to(loaded.device, copy=True)
