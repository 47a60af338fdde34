"""The base optimizer's state, split by node and keyed by name, so that nodes can be regrouped."""

from typing import Any

from torch import Tensor
from torch.optim import Optimizer

_Tables = list[dict[str, Tensor]]
_LISTS = ("params", "param_names")


def _owners(base: Optimizer, tables: _Tables) -> list[list[tuple[int, str]]]:
    """The row and name of each parameter of each group."""
    found = {id(p): (row, name) for row, table in enumerate(tables) for name, p in table.items()}
    return [[found[id(p)] for p in group["params"]] for group in base.param_groups]


def split(base: Optimizer, tables: _Tables) -> list[dict[str, Any]]:
    whole = base.state_dict()
    parts: list[dict[str, Any]] = [{"state": {}, "groups": {}, "group_of": {}} for _ in tables]
    for number, owners in enumerate(_owners(base, tables)):
        group = whole["param_groups"][number]
        options = {key: value for key, value in group.items() if key not in _LISTS}
        for index, (row, name) in zip(group["params"], owners, strict=True):
            parts[row]["groups"][number] = options
            parts[row]["group_of"][name] = number
            if index in whole["state"]:
                parts[row]["state"][name] = whole["state"][index]
    return parts


def join(base: Optimizer, tables: _Tables, parts: list[dict[str, Any]]) -> dict[str, Any]:
    """A state dict for `base`, from the output of `split` for its nodes."""
    owners = _owners(base, tables)
    here = {owner for group in owners for owner in group}
    saved = {(row, name) for row, part in enumerate(parts) for name in part["group_of"]}
    if odd := sorted(here ^ saved):
        raise ValueError(
            f"parameter {odd[0][1]} is in only one of the saved and the present base optimizer: "
            "repeat any add_param_group calls before loading"
        )
    whole = base.state_dict()
    whole["state"] = {}
    for group, members in zip(whole["param_groups"], owners, strict=True):
        for index, (row, name) in zip(group["params"], members, strict=True):
            options = parts[row]["groups"][parts[row]["group_of"][name]]
            if index != group["params"][0] and options.get("lr") != group.get("lr"):
                raise ValueError(
                    f"parameter {name} was saved with another learning rate than the rest of its "
                    "present group: group the parameters as they were"
                )
            group.update(options)
            if name in parts[row]["state"]:
                whole["state"][index] = parts[row]["state"][name]
    return whole
