"""A base optimizer's own copies of the parameters, which gossip has to move as well.

Master weights, a schedule-free z and MADGRAD's x0 are written back over the parameter in each step,
which would undo the mixing. Moved along with it, they are the same optimizer at a shifted origin.
No interface declares them, so they are recognised by their values, with names as a help.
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
from .masters import Masters, shaped_like, tensors_in

_NAMED_COPIES = {"master", "slow", "x0"}
_NEVER_WRITTEN_BACK = {"avg", "ema", "swa", "grad", "momentum", "p0", "kahan", "compensation"}
_NEAR = 0.25  # of the parameters' norm. Gradients and their moments are about a whole norm away.
_PARALLEL = 0.9  # a cosine that rounding and one step's lag stay well above
_MOST_GAIN = 10.0  # of z over the parameters. At 50, CHOCO's lagging estimates made it diverge.
_HEAD = 256  # values of each tensor that are compared
_ZERO_STEPS = 5  # after which state that is still zero is taken for a copy of a start at zero

# For a base optimizer: what returns more tensors, by name, that belong in the mean of all nodes.
companions: weakref.WeakKeyDictionary[Optimizer, Callable[[], dict[str, Tensor]]] = (
    weakref.WeakKeyDictionary()
)


class Copy(NamedTuple):
    """`tensor` moves `gain` times as far as the parameter with this index over all nodes."""

    parameter: int
    tensor: Tensor
    gain: float = 1.0


def _beta(group: dict[str, Any]) -> float:
    return float(group["betas"][0] if "betas" in group else group.get("momentum", 0.9))


def _gain(key: str, group: dict[str, Any]) -> float:
    """Schedule-free parameters are y = (1 − β) z + β x, and x takes a share c of each step of z.

    Gossip has to count as a step of z. If z and x moved alike, the nodes' y would agree, while
    under skew their x, which is the result, would drift apart.
    """
    if not group.get("train_mode") or key not in ("z", "x"):
        return 1.0
    beta, k = _beta(group), max(group.get("k", 1), 1)
    share = 1 / k
    if group.get("weight_sum") and group.keys() >= {"r", "lr_max", "weight_lr_power"}:
        share = k ** group["r"] * group["lr_max"] ** group["weight_lr_power"] / group["weight_sum"]
    of_z = min(1 / (1 - beta + beta * share), _MOST_GAIN)
    return float(of_z if key == "z" else (1 - (1 - beta) * of_z) / (beta or 1))


def _head(tensor: Tensor) -> Tensor:
    return wide(real(tensor.detach()).flatten()[:_HEAD]).clone()


class Copies:
    """Finds the copies in `state` by their key, and has `Masters` find any others.

    Attributes:
        verdicts: for each key of the state judged so far, whether it holds a copy.
    """

    def __init__(self, base: Optimizer, verdicts: dict[str, bool] | None = None) -> None:
        self.verdicts = dict(verdicts or {})
        self._base = base
        self._foreign = not type(base).__module__.startswith("torch.optim.")
        self._starts: list[Tensor] = []
        self._zero_for: collections.Counter[str] = collections.Counter()
        self._masters = Masters(base, [])
        self._vectors: Vectors | None = None

    def before_update(self, vectors: Vectors) -> None:
        if self._foreign and vectors is not self._vectors:
            parameters = vectors.every
            self._vectors, self._masters = vectors, Masters(self._base, parameters)
            self._starts = list(map(_head, parameters))

    def follower(self, vectors: Vectors) -> Callable[[], None] | None:
        """Call after the update. What it returns moves the copies as gossip moved the rest."""
        if not self._foreign:
            return None
        self.before_update(vectors)
        parameters = vectors.every
        copies = self._in_state(parameters) + [Copy(*each) for each in self._masters.find()]
        return partial(_shift, copies, vectors, vectors.flat().clone()) if copies else None

    def iterates(self, table: dict[str, Tensor]) -> dict[str, Tensor]:
        """A node's companions, and the copies that a schedule-free `eval()` works from."""
        found = companions.get(self._base, dict)()
        if not any("train_mode" in group for group in self._base.param_groups):
            return found
        return found | {
            f"{key} of {name}": value
            for name, p in table.items()
            for key, value in self._base.state.get(p, {}).items()
            if self.verdicts.get(key)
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
                if self.verdicts.get(key, True) and (view := shaped_like(value, p)) is not None:
                    by_key[key].append((index, view))
        for key in by_key.keys() - self.verdicts.keys():
            if (verdict := self._judge(key, by_key[key], parameters)) is not None:
                self.verdicts[key] = verdict
        groups = {id(p): group for group in self._base.param_groups for p in group["params"]}
        return [
            Copy(index, value, _gain(key, groups.get(id(parameters[index]), {})))
            for key, pairs in by_key.items()
            if self.verdicts.get(key)
            for index, value in pairs
        ]

    def _judge(
        self, key: str, pairs: list[tuple[int, Tensor]], parameters: list[Tensor]
    ) -> bool | None:
        """None if it is too early to tell."""
        words = set(re.split(r"[\W_]", key.lower()))
        if words & _NEVER_WRITTEN_BACK:
            return False
        group = self._base.param_groups[0]
        if key == "z" and "weight_sum" in group and "train_mode" not in group:
            warnings.warn(
                f"{type(self._base).__name__} is schedule-free, and hides from gossip the point at "
                "which it takes gradients. Nodes with unlike data will train badly: use the "
                "variant that has train() and eval()",
                stacklevel=1,
            )
        if words & _NAMED_COPIES or (key in ("x", "y", "z") and "train_mode" in group):
            return True
        state = torch.cat([_head(value) for _, value in pairs])
        now = torch.cat([_head(parameters[index]) for index, _ in pairs])
        if not now.any():
            return None
        at_start = torch.equal(state, torch.cat([self._starts[index] for index, _ in pairs]))
        if at_start and not state.any():
            self._zero_for[key] += 1
            return True if self._zero_for[key] >= _ZERO_STEPS else None
        if key == "z" and torch.cosine_similarity(state, now, 0) > _PARALLEL:
            return True  # the parameters trail it, as in MirrorMADGRAD, perhaps from zero
        gradients = [parameters[index].grad for index, _ in pairs]
        if all(each is not None and not each.is_sparse for each in gradients):
            gradient = torch.cat([_head(each) for each in gradients if each is not None])
            if (state - gradient).norm() <= (state - now).norm():  # as when the loss is ‖x‖² / 2
                return False
        return at_start or bool((state - now).norm() <= _NEAR * now.norm())


def _shift(copies: list[Copy], vectors: Vectors, before: Tensor) -> None:
    pieces = vectors.split(torch.sub(vectors.flat(), before, out=before))
    for index, copy, gain in copies:
        target = real(copy.detach())
        target += (gain * pieces[index]).view(target.shape).to(target.device)
