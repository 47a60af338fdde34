"""Adapts a torch optimizer to the interface that the drivers use."""

import contextlib
import math
import numbers
from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..parameters.base_optimizer import Load
from ..parameters.layout import Table
from ..parameters.vectors import Vectors
from . import base_state, wrappers
from .copies import Copies, largest_gain


def parameter_device(optimizer: Any) -> torch.device:
    """Return the device of the parameters, preferring an accelerator. Any object may be passed."""
    devices = (
        p.device for group in getattr(optimizer, "param_groups", ()) for p in group["params"]
    )
    return next((each for each in devices if each.type != "cpu"), torch.device("cpu"))


def _walk(steps: float, momentum: float, dampening: float) -> float:
    """Return the standard deviation of a sum of SGD's steps, at rate 1 on noise of variance 1."""
    b = min(momentum, 0.9999)
    sums = steps * (1 + b) / (1 - b) - 2 * b * (1 - b**steps) / (1 - b) ** 2
    return math.sqrt(sums / (1 - b * b)) * (1 - dampening if momentum else 1)


class TorchBase:
    """Implements `BaseOptimizer`. Until `check` has passed, `optimizer` may be any object."""

    def __init__(self, optimizer: Optimizer, process_group: Any, is_wrapper: bool) -> None:
        self.optimizer, self.kind = optimizer, type(optimizer).__name__
        self._process_group, self._is_wrapper = process_group, is_wrapper
        self._copies = Copies(optimizer)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_process_group": None}

    def check(self, nodes: int) -> None:
        if not isinstance(self.optimizer, Optimizer) or self._is_wrapper:
            raise TypeError(
                f"optimizer is a {self.kind}: pass a plain torch optimizer, such as "
                "torch.optim.SGD(model.parameters(), lr=0.1)"
            )
        if isinstance(self.optimizer, torch.optim.LBFGS) and nodes > 1:
            raise ValueError(
                "LBFGS treats all its parameters as one problem, which would couple the replicas: "
                "run one node a process, or use another optimizer"
            )
        wrappers.refuse_sharded_base(self.optimizer, self._process_group)
        wrappers.refuse_shards_across_nodes(self.parameters(), self._process_group)

    def groups(self) -> list[list[Tensor]]:
        return [group["params"] for group in self.optimizer.param_groups]

    def parameters(self) -> list[Tensor]:
        return list(chain.from_iterable(self.groups()))

    def rates(self) -> list[float | None]:
        rates = (group.get("lr") for group in self.optimizer.param_groups)
        return [None if rate is None else float(rate) for rate in rates]

    def momenta(self) -> list[float]:
        # A schedule-free optimizer's setting of that name is a weight of interpolation.
        groups = self.optimizer.param_groups
        found = (None if "train_mode" in group else group.get("momentum") for group in groups)
        return [float(each) if isinstance(each, numbers.Real) else 0.0 for each in found]

    def _is_sgd(self, group: dict[str, Any]) -> bool:
        """Recognize SGD by a setting that only it has, as it may be an inner optimizer."""
        return ("dampening" in group or "SGD" in self.kind) and group.get("lr") is not None

    def walks(self, steps: float) -> list[float]:
        return [
            float(group["lr"]) * _walk(steps, momentum, group.get("dampening", 0))
            if self._is_sgd(group)
            else math.nan
            for group, momentum in zip(self.optimizer.param_groups, self.momenta(), strict=True)
        ]

    def copy_gains(self) -> list[float]:
        return list(map(largest_gain, self.optimizer.param_groups))

    def decays(self) -> list[float]:
        return [
            float(group.get("lr") or 0) * float(decay) / max(1 - momentum, 1e-4)
            if isinstance(decay := group.get("weight_decay"), numbers.Real) and decay
            else 0.0
            for group, momentum in zip(self.optimizer.param_groups, self.momenta(), strict=True)
        ]

    @contextlib.contextmanager
    def slowed(self, factor: float) -> Iterator[None]:
        with contextlib.ExitStack() as undo:
            for group in filter(self._is_sgd, self.optimizer.param_groups) if factor != 1 else ():
                undo.callback(group.update, lr=group["lr"])
                group["lr"] = group["lr"] / factor
            yield

    @property
    def copy_keys(self) -> dict[str, bool]:
        return self._copies.is_copy

    def set_copy_keys(self, keys: dict[str, bool], undo: contextlib.ExitStack) -> None:
        undo.callback(setattr, self, "_copies", self._copies)
        self._copies = Copies(self.optimizer, keys)

    def before_update(self, vectors: Vectors) -> None:
        self._copies.before_update(vectors)

    def track_copies(self, vectors: Vectors) -> Callable[[], None] | None:
        return self._copies.track_copies(vectors)

    def iterates(self, table: Table) -> Table:
        return self._copies.iterates(table)

    def evaluating(self, table: Table) -> dict[str, float]:
        return self._copies.evaluating(table)

    def keep_mode(self, undo: contextlib.ExitStack) -> None:
        for group in self.optimizer.param_groups:
            if "train_mode" in group:
                undo.callback(group.update, train_mode=group["train_mode"])

    def export(self, tables: list[Table], rates: list[float | None] | None) -> list[dict[str, Any]]:
        return base_state.split(self.optimizer, tables, rates)

    def prepare(self, tables: list[Table], parts: list[dict[str, Any]]) -> Load:
        return partial(self._load_copy, base_state.join(self.optimizer, tables, parts))

    def _load_copy(self, whole: Any, undo: contextlib.ExitStack) -> None:
        base_state.load(self.optimizer, base_state.copied(whole), undo)
