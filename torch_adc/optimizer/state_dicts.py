"""Builds and loads state dicts, which hold the base optimizer's state and the nodes' records."""

import functools
from typing import Any

from torch.optim import Optimizer

from ..drivers.base import Driver
from ..drivers.record import NodeRecord
from . import base_layouts, base_state

# A state that cannot take a "nodes" key, such as a list, is nested under this key.
_NESTED_KEY = "base_optimizer"


def export(driver: Driver, base: Optimizer) -> dict[str, Any]:
    nodes = driver.consolidated or driver.sealed(whole=False)
    whole = base_layouts.find_sections(base)[0]
    if not isinstance(whole, dict) or "nodes" in whole or whole.keys() == {_NESTED_KEY}:
        whole = {_NESTED_KEY: whole}
    return whole | {"nodes": nodes}


def _base_part(state_dict: dict[str, Any]) -> Any:
    whole = {key: value for key, value in state_dict.items() if key != "nodes"}
    return whole[_NESTED_KEY] if whole.keys() == {_NESTED_KEY} else whole


def load(driver: Driver, base: Optimizer, state_dict: dict[str, Any]) -> None:
    """Load the output of `export`, or change nothing."""
    records, local = state_dict["nodes"], driver.placement.local

    @functools.cache  # Opening a record hashes all of it.
    def opened(node: int) -> NodeRecord:
        return NodeRecord.open(records[node], node, f"the state of node {node}")

    for node in list(records)[:1]:
        driver.store.check(opened(node))
    if missing := [node for node in local if node not in records]:
        raise ValueError(
            f"this is the state of nodes {list(records)}, and node {missing[0]} needs its own: "
            "save and load one state_dict() a rank, or use save_checkpoint"
        )
    saved = list(map(opened, local))
    finish, whole = driver.prepare_load(saved), saved[0].model is not None
    if not whole and list(records) != list(local):
        raise ValueError(
            f"this state_dict() has nodes {list(records)} and this process has nodes "
            f"{list(local)}: use save_checkpoint to move nodes between processes"
        )
    with driver.transaction() as undo:
        if not whole:
            base_state.load(base, _base_part(state_dict), undo)
            current = driver.sealed(whole=False)
            if all(current[node]["digest"] == records[node]["digest"] for node in local):
                # The state is unchanged, as in Accelerate's round trip, so the neighbours need not
                # be involved.
                return
        finish(undo)


def warm_start(driver: Driver, base: Optimizer, state_dict: dict[str, Any]) -> None:
    """Load a state of the base optimizer alone, or change nothing."""
    with driver.transaction() as undo:
        base_state.load(base, state_dict, undo, keep_dtypes=False)
