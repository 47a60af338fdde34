"""Where a base optimizer's state dict is in torch's layout.

Most are in it as a whole. An optimizer that steps several inner ones nests their state dicts.
"""

import contextlib
import copy
from collections.abc import Iterator
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

_DEPTH = 4  # of attributes and containers: enough for a dict of optimizers in a wrapped wrapper

Path = tuple[Any, ...]  # the keys that lead to a place in a state dict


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


def is_torchs(packed: Any, optimizer: Optimizer) -> bool:
    """Whether `packed` has the layout that torch would give the state dict of `optimizer`."""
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
    """torch's `state_dict()` fails on the state of a parameter that has left the groups."""
    given = {id(p) for group in optimizer.param_groups for p in group["params"]}
    state = getattr(optimizer, "state", {})
    for key in [key for key in state if isinstance(key, Tensor) and id(key) not in given]:
        del state[key]


def examine(base: Optimizer) -> tuple[Any, dict[Path, Optimizer]]:
    """Returns its state dict, and whose each part in torch's layout is, the outermost first."""
    made: list[tuple[Optimizer, Any]] = []

    def note(optimizer: Optimizer, packed: dict[str, Any]) -> None:
        made.append((optimizer, packed.get("param_groups")))

    with contextlib.ExitStack() as hooks:
        for optimizer in _optimizers_in(base):
            if optimizer is base:
                _drop_stale_state(base)
                continue
            with contextlib.suppress(AttributeError):  # it never ran Optimizer.__init__
                hooks.enter_context(optimizer.register_state_dict_post_hook(note))
        whole = base.state_dict()
    makers = {id(groups): optimizer for optimizer, groups in made}

    def sections(value: Any, path: Path) -> Iterator[tuple[Path, Optimizer]]:
        maker = makers.get(id(value.get("param_groups"))) if isinstance(value, dict) else None
        if not path and is_torchs(value, base):
            yield path, base
        elif maker is not None and is_torchs(value, maker):
            yield path, maker
        for key, item in _items(value) if makers else ():
            yield from sections(item, (*path, key))

    return whole, dict(sections(whole, ()))


def at(whole: Any, path: Path) -> Any:
    """Returns None if there is no such place."""
    for key in path:
        whole = dict(_items(whole)).get(key)
    return whole


def replaced(whole: Any, path: Path, value: Any) -> Any:
    """Returns `whole` with `value` at `path`, and changes nothing."""
    if not path:
        return value
    changed = list(whole) if isinstance(whole, tuple) else copy.copy(whole)
    changed[path[0]] = replaced(whole[path[0]], path[1:], value)
    return tuple(changed) if isinstance(whole, tuple) else changed
