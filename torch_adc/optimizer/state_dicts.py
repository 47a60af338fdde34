"""torch's form of an optimizer's state: the base optimizer's, with the nodes' records added."""

import functools
from typing import Any

from torch.optim import Optimizer

from ..drivers.base import Driver
from ..drivers.record import NodeRecord
from . import base_layouts, base_state

_APART = "base_optimizer"  # the key of a state that cannot take ours, such as a list


def export(driver: Driver, base: Optimizer) -> dict[str, Any]:
    nodes = driver.consolidated or driver.sealed(whole=False)
    whole = base_layouts.examine(base)[0]
    if not isinstance(whole, dict) or "nodes" in whole or whole.keys() == {_APART}:
        whole = {_APART: whole}
    return whole | {"nodes": nodes}


def _of_base(state_dict: dict[str, Any]) -> Any:
    whole = {key: value for key, value in state_dict.items() if key != "nodes"}
    return whole[_APART] if whole.keys() == {_APART} else whole


def load(driver: Driver, base: Optimizer, state_dict: dict[str, Any]) -> None:
    """Load the output of `export`, or change nothing."""
    held, local = state_dict["nodes"], driver.placement.local

    @functools.cache  # opening hashes the whole record
    def opened(node: int) -> NodeRecord:
        return NodeRecord.open(held[node], node, f"the state of node {node}")

    for node in list(held)[:1]:
        driver.store.check(opened(node))
    if missing := [node for node in local if node not in held]:
        raise ValueError(
            f"this is the state of nodes {list(held)}, and node {missing[0]} needs its own: save "
            "and load one state_dict() a rank, or use save_checkpoint"
        )
    saved = list(map(opened, local))
    finish, whole = driver.prepare_load(saved), saved[0].model is not None
    if not whole and list(held) != list(local):
        raise ValueError(
            f"this state_dict() has nodes {list(held)} and this process has nodes "
            f"{list(local)}: use save_checkpoint to arrange nodes anew"
        )
    with driver.transaction() as undo:
        if not whole:
            base_state.load(base, _of_base(state_dict), undo)
            current = driver.sealed(whole=False)
            if all(current[node]["digest"] == held[node]["digest"] for node in local):
                return  # a round trip, as Accelerate makes, need not involve the neighbours
        finish(undo)


def warm_start(driver: Driver, base: Optimizer, state_dict: dict[str, Any]) -> None:
    """Load a state of the base optimizer alone, or change nothing."""
    with driver.transaction() as undo:
        base_state.load(base, state_dict, undo, keep_dtypes=False)
