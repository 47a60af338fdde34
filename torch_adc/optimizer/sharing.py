"""Lets several base optimizers and models share one driver, since a swarm's member has only one."""

import contextlib
import itertools
from collections.abc import Callable, Iterator
from typing import Any, cast

from torch import Tensor
from torch.optim import Optimizer

from .. import interrupts
from . import copies
from .base import TorchBase
from .optimizer import DecentralizedOptimizer, driver_of


class _Several(Optimizer):
    """Presents the groups and state of several optimizers as those of one. It is never stepped.

    Checkpoints store the name of this class, so it must not change.
    """

    def __init__(self, parts: list[Optimizer]) -> None:
        self.__setstate__({"parts": parts, "defaults": {}})

    parts: list[Optimizer]

    @property
    def param_groups(self) -> list[dict[str, Any]]:  # type: ignore[override]
        """Return all groups. A parameter that two optimizers train is only in the first one's."""
        groups, seen = [], set[int]()
        for group in (group for part in self.parts for group in part.param_groups):
            new = [p for p in group["params"] if id(p) not in seen]
            groups.append(group if len(new) == len(group["params"]) else group | {"params": new})
            seen.update(map(id, new))
        return groups

    @property
    def state(self) -> dict[Tensor, Any]:  # type: ignore[override]
        return {p: state for part in reversed(self.parts) for p, state in part.state.items()}

    def state_dict(self) -> dict[str, Any]:
        numbers = itertools.count()
        groups = [
            {"lr": group.get("lr"), "params": [next(numbers) for _ in group["params"]]}
            for group in self.param_groups
        ]
        return {"state": {}, "param_groups": groups, "parts": [p.state_dict() for p in self.parts]}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        for part, state in zip(self.parts, state_dict["parts"], strict=True):
            part.load_state_dict(state)


def combine(bases: list[Optimizer]) -> Optimizer:
    """Return one base optimizer that represents all of `bases` to a driver."""
    return bases[0] if len(bases) == 1 else _Several(bases)


@interrupts.deferred
def replace_base(owner: DecentralizedOptimizer, base: Optimizer) -> None:
    """Give a running optimizer a new base optimizer for the same model."""
    driver = driver_of(owner)
    with driver.lock:
        driver.models.replace_base(TorchBase(base, None, False))
    owner.__setstate__({"_base": base})


@contextlib.contextmanager
def also_averaging(
    owner: DecentralizedOptimizer, tensors: Callable[[], dict[str, Tensor]]
) -> Iterator[None]:
    """Include `tensors()` in the mean model during the block. Any thread may call `tensors`."""
    base = cast(TorchBase, driver_of(owner).models.base).optimizer
    copies.extra_averaged[base] = tensors
    try:
        yield
    finally:
        del copies.extra_averaged[base]


def wrap_each(
    owner: DecentralizedOptimizer, bases: list[Optimizer]
) -> list[DecentralizedOptimizer]:
    """Return an optimizer for each of `bases`, where `owner` was built on `combine(bases)`.

    Each steps its own base optimizer, and then gossips all parameters over `owner`'s links.
    """
    if len(bases) == 1:
        return [owner]
    optimizers = [DecentralizedOptimizer.__new__(DecentralizedOptimizer) for _ in bases]
    for optimizer, base in zip(optimizers, bases, strict=True):
        # The driver closes when its owner is collected, so each optimizer keeps the owner alive.
        optimizer.__setstate__(owner.__getstate__() | {"_base": base, "_owner": owner})
    return optimizers
