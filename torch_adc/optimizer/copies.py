"""Finds a base optimizer's own copies of the parameters, and moves them when gossip does.

Master weights, a schedule-free optimizer's z and MADGRAD's x0 overwrite the parameter in each step,
which would undo the mixing. If they move along with the parameter, the optimizer behaves as before
from a shifted origin. No interface declares such copies, so they are recognised by their values,
with their names as a hint.
"""

import collections
import re
import warnings
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..kernels.portable import wide
from ..parameters.vectors import Vectors, real
from .master_weights import MasterWeights, shaped_like, tensors_in

_NAMED_COPIES = {"master", "slow", "x0"}
_NEVER_WRITTEN_BACK = {"avg", "ema", "swa", "grad", "momentum", "p0", "kahan", "compensation"}
# State is a copy if it is within this fraction of the parameters' norm from them. Gradients and
# their moments are about a whole norm away.
_MAX_DISTANCE = 0.25
# A copy's cosine with the parameters stays well above this, despite rounding and one step of lag.
_MIN_COSINE = 0.9
# z moves at most this many times as far as the parameters. At 50, CHOCO's lagging estimates made it
# diverge.
_MAX_GAIN = 10.0
_HEAD = 256  # This many values of each tensor are compared.
# State that is still zero after this many steps counts as a copy of parameters that began at zero.
_ZERO_STEPS = 5

# This maps a base optimizer to a function that returns more tensors to include in the mean model.
extra_averaged: weakref.WeakKeyDictionary[Optimizer, Callable[[], dict[str, Tensor]]] = (
    weakref.WeakKeyDictionary()
)


class Copy(NamedTuple):
    """Says that `tensor` moves `gain` times as far as `Vectors.every[parameter]` does."""

    parameter: int
    tensor: Tensor
    gain: float = 1.0


def _beta(group: dict[str, Any]) -> float:
    return float(group["betas"][0] if "betas" in group else group.get("momentum", 0.9))


def _gain(key: str, group: dict[str, Any]) -> float:
    """Return how many times as far as the parameter the state under `key` has to move.

    A schedule-free optimizer's parameters are y = (1 − β) z + β x, and x takes a share c of each
    step of z. Gossip has to count as a step of z. If z and x moved equally, the nodes' y would
    agree, but on non-IID data their x, which is the result of training, would drift apart.
    """
    if not group.get("train_mode") or key not in ("z", "x"):
        return 1.0
    beta, k = _beta(group), max(group.get("k", 1), 1)
    share = 1 / k
    if group.get("weight_sum") and group.keys() >= {"r", "lr_max", "weight_lr_power"}:
        share = k ** group["r"] * group["lr_max"] ** group["weight_lr_power"] / group["weight_sum"]
    z_gain = min(1 / (1 - beta + beta * share), _MAX_GAIN)
    return float(z_gain if key == "z" else (1 - (1 - beta) * z_gain) / (beta or 1))


def largest_gain(group: dict[str, Any]) -> float:
    """Return the most times as far as a group's parameters that any copy of them moves."""
    return 1 / max(1 - _beta(group), 1 / _MAX_GAIN) if "train_mode" in group else 1.0


def _head(tensor: Tensor) -> Tensor:
    return wide(real(tensor.detach()).flatten()[:_HEAD]).clone()


class Copies:
    """Finds the copies in `state` by their key, and has `MasterWeights` find any others.

    Attributes:
        is_copy: for each key of the state that has been classified, whether it holds a copy.
    """

    def __init__(self, base: Optimizer, is_copy: dict[str, bool] | None = None) -> None:
        self.is_copy = dict(is_copy or {})
        self._base = base
        self._third_party = not type(base).__module__.startswith("torch.optim.")
        self._initial_values: list[Tensor] = []
        self._zero_steps: collections.Counter[str] = collections.Counter()
        self._masters = MasterWeights(base, [])
        self._vectors: Vectors | None = None

    def before_update(self, vectors: Vectors) -> None:
        if self._third_party and vectors is not self._vectors:
            parameters = vectors.every
            self._vectors, self._masters = vectors, MasterWeights(self._base, parameters)
            self._initial_values = list(map(_head, parameters))

    def track_copies(self, vectors: Vectors) -> Callable[[], None] | None:
        """Return a function that moves the copies as far as the parameters move from now on.

        Call this after the base optimizer's step. It returns None if there are no copies.
        """
        if not self._third_party:
            return None
        self.before_update(vectors)
        parameters = vectors.every
        copies = self._in_state(parameters) + [Copy(*each) for each in self._masters.find()]
        return partial(_shift, copies, vectors, vectors.flat().clone()) if copies else None

    def iterates(self, table: dict[str, Tensor]) -> dict[str, Tensor]:
        """Return the extra tensors to average, and the copies that schedule-free `eval()` uses."""
        found = extra_averaged.get(self._base, dict)()
        if not any("train_mode" in group for group in self._base.param_groups):
            return found
        return found | {
            f"{key} of {name}": value
            for name, p in table.items()
            for key, value in self._base.state.get(p, {}).items()
            if self.is_copy.get(key)
        }

    def evaluating(self, table: dict[str, Tensor]) -> dict[str, float]:
        groups = [group for group in self._base.param_groups if not group.get("train_mode", True)]
        betas = {id(p): _beta(group) for group in groups for p in group["params"]}
        return {name: betas[id(p)] for name, p in table.items() if id(p) in betas}

    def _in_state(self, parameters: list[Tensor]) -> list[Copy]:
        by_key = collections.defaultdict(list)
        for index, p in enumerate(parameters):
            for path, value in tensors_in(self._base.state.get(p), set()):
                key = ".".join(map(str, path))
                if self.is_copy.get(key, True) and (view := shaped_like(value, p)) is not None:
                    by_key[key].append((index, view))
        for key in by_key.keys() - self.is_copy.keys():
            if (is_copy := self._classify(key, by_key[key], parameters)) is not None:
                self.is_copy[key] = is_copy
        groups = {id(p): group for group in self._base.param_groups for p in group["params"]}
        return [
            Copy(index, value, _gain(key, groups.get(id(parameters[index]), {})))
            for key, pairs in by_key.items()
            if self.is_copy.get(key)
            for index, value in pairs
        ]

    def _classify(
        self, key: str, pairs: list[tuple[int, Tensor]], parameters: list[Tensor]
    ) -> bool | None:
        """Return whether the state under `key` is a copy, or None if it is too early to tell."""
        words = set(re.split(r"[\W_]", key.lower()))
        if words & _NEVER_WRITTEN_BACK:
            return False
        group = self._base.param_groups[0]
        if key == "z" and "weight_sum" in group and "train_mode" not in group:
            warnings.warn(
                f"{type(self._base).__name__} is schedule-free, but does not keep the point at "
                "which it takes gradients in the parameters, so gossip cannot average that point. "
                "Nodes with non-IID data will train badly: use the variant that has train() and "
                "eval()",
                stacklevel=1,
            )
        if words & _NAMED_COPIES or (key in ("x", "y", "z") and "train_mode" in group):
            return True
        state = torch.cat([_head(value) for _, value in pairs])
        now = torch.cat([_head(parameters[index]) for index, _ in pairs])
        if not now.any():
            return None
        at_start = torch.equal(
            state, torch.cat([self._initial_values[index] for index, _ in pairs])
        )
        if at_start and not state.any():
            self._zero_steps[key] += 1
            return True if self._zero_steps[key] >= _ZERO_STEPS else None
        if key == "z" and torch.cosine_similarity(state, now, 0) > _MIN_COSINE:
            return True  # The parameters follow z, perhaps from zero, as in MirrorMADGRAD.
        gradients = [parameters[index].grad for index, _ in pairs]
        if all(each is not None and not each.is_sparse for each in gradients):
            gradient = torch.cat([_head(each) for each in gradients if each is not None])
            # A gradient can resemble the parameters, as it does when the loss is ‖x‖² / 2.
            if (state - gradient).norm() <= (state - now).norm():
                return False
        return at_start or bool((state - now).norm() <= _MAX_DISTANCE * now.norm())


def _shift(copies: list[Copy], vectors: Vectors, before: Tensor) -> None:
    pieces = vectors.split(torch.sub(vectors.flat(), before, out=before))
    for index, copy, gain in copies:
        target = real(copy.detach())
        target += (gain * pieces[index]).view(target.shape).to(target.device)
