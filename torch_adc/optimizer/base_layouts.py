"""Finds the parts of a base optimizer's state dict that have torch's standard layout.

For most optimizers that is the whole state dict. An optimizer that steps several inner optimizers
nests their state dicts in its own.
"""

import contextlib
import copy
from collections.abc import Iterator
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

# The search follows this many levels of attributes and containers, which is enough for a dict of
# optimizers inside two wrappers.
_DEPTH = 4

Path = tuple[Any, ...]  # A path lists the keys that lead to a value in a state dict.


def parameter_ids(optimizer: Optimizer) -> set[int]:
    return {id(p) for group in optimizer.param_groups for p in group["params"]}


def _items(value: Any) -> list[tuple[Any, Any]]:
    if isinstance(value, dict):
        return list(value.items())
    return list(enumerate(value)) if type(value) in (list, tuple) else []


def _optimizers_in(value: Any, depth: int = _DEPTH) -> Iterator[Optimizer]:
    if isinstance(value, Optimizer):
        yield value
        value = {k: v for k, v in vars(value).items() if k not in ("state", "param_groups")}
    for _, item in _items(value) if depth else ():
        yield from _optimizers_in(item, depth - 1)


def has_standard_layout(packed: Any, optimizer: Optimizer) -> bool:
    """Return whether `packed` has the layout that torch would give `optimizer`'s state dict."""
    try:
        groups, state = [group["params"] for group in packed["param_groups"]], packed["state"]
        indices = {index for group in groups for index in group}
        return (
            list(map(len, groups)) == [len(group["params"]) for group in optimizer.param_groups]
            and len(indices) == sum(map(len, groups))
            and all(
                isinstance(value, dict) if key in indices else isinstance(key, str)
                for key, value in state.items()
            )
        )
    except (LookupError, TypeError, AttributeError):
        return False


def _drop_stale_state(optimizer: Optimizer) -> None:
    """Drop the state of parameters that have left the groups, on which `state_dict()` fails."""
    given, state = parameter_ids(optimizer), getattr(optimizer, "state", {})
    for key in [key for key in state if isinstance(key, Tensor) and id(key) not in given]:
        del state[key]


def find_sections(base: Optimizer) -> tuple[Any, dict[Path, Optimizer]]:
    """Return the state dict, and the optimizer of each part that has the standard layout.

    The parts are keyed by their paths, and the outermost comes first.
    """
    produced: list[tuple[Optimizer, Any]] = []

    def record(optimizer: Optimizer, packed: dict[str, Any]) -> None:
        produced.append((optimizer, packed.get("param_groups")))

    with contextlib.ExitStack() as hooks:
        for optimizer in _optimizers_in(base):
            if optimizer is base:
                _drop_stale_state(base)
                continue
            with contextlib.suppress(AttributeError):  # It may have skipped Optimizer.__init__.
                hooks.enter_context(optimizer.register_state_dict_post_hook(record))
        whole = base.state_dict()
    owners = {id(groups): optimizer for optimizer, groups in produced}

    def sections(value: Any, path: Path) -> Iterator[tuple[Path, Optimizer]]:
        owner = owners.get(id(value.get("param_groups"))) if isinstance(value, dict) else None
        if not path and has_standard_layout(value, base):
            yield path, base
        elif owner is not None and has_standard_layout(value, owner):
            yield path, owner
        for key, item in _items(value) if owners else ():
            yield from sections(item, (*path, key))

    return whole, dict(sections(whole, ()))


def at(whole: Any, path: Path) -> Any:
    """Return the value at `path`, or None if there is none."""
    for key in path:
        whole = dict(_items(whole)).get(key)
    return whole


def replaced(whole: Any, path: Path, value: Any) -> Any:
    """Return a copy of `whole` that has `value` at `path`."""
    if not path:
        return value
    changed = list(whole) if isinstance(whole, tuple) else copy.copy(whole)
    changed[path[0]] = replaced(whole[path[0]], path[1:], value)
    return tuple(changed) if isinstance(whole, tuple) else changed
