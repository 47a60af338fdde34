"""A base optimizer's own copies of the parameters, which gossip has to move as well.

Master weights, a schedule-free z and MADGRAD's x0 are written back over the parameter in each step,
which would undo the mixing. Moved along with it, they are the same optimizer at a shifted origin.
No interface declares them, so they are recognised by their values, with names as a help.
"""

import collections
import inspect
import re
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.optim import Optimizer

from ..runtime.parameters.vectors import Vectors, real

_NAMED_COPIES = {"master", "slow", "x0"}
_NEVER_WRITTEN_BACK = {"avg", "ema", "swa", "grad", "momentum", "p0", "kahan", "compensation"}
_NEAR = 0.25  # of the parameters' norm
_PARALLEL = 0.9
_MOST_GAIN = 10.0  # of z over the parameters. At 50, CHOCO's lagging estimates made it diverge.
_HEAD = 256  # values of each tensor that are compared
_ZERO_STEPS = 5  # after which state that is still zero is taken for a copy of a start at zero
_DEPTH = 5  # of attributes and containers searched

_Path = tuple[Any, ...]


class Copy(NamedTuple):
    """`tensor` moves `gain` times as far as the parameter with this index over all nodes."""

    parameter: int
    tensor: Tensor
    gain: float = 1.0


def _gain(key: str, group: dict[str, Any]) -> float:
    """Schedule-free parameters are y = (1 − β) z + β x, and x takes a share c of each step of z.

    Gossip has to count as a step of z. If z and x moved alike, the nodes' y would agree, while
    under skew their x, which is the result, would drift apart.
    """
    if not group.get("train_mode") or key not in ("z", "x"):
        return 1.0
    beta = group["betas"][0] if "betas" in group else group.get("momentum", 0.9)
    k = max(group.get("k", 1), 1)
    share = 1 / k
    if group.get("weight_sum") and group.keys() >= {"r", "lr_max", "weight_lr_power"}:
        share = k ** group["r"] * group["lr_max"] ** group["weight_lr_power"] / group["weight_sum"]
    of_z = min(1 / (1 - beta + beta * share), _MOST_GAIN)
    return float(of_z if key == "z" else (1 - (1 - beta) * of_z) / (beta or 1))


def _head(tensor: Tensor) -> Tensor:
    return real(tensor.detach()).flatten()[:_HEAD].to("cpu", torch.float64, copy=True)


def _is_like(value: Any, parameter: Tensor) -> bool:
    if not isinstance(value, Tensor) or value.layout != torch.strided:
        return False
    inexact = value.is_complex() if parameter.is_complex() else value.is_floating_point()
    return inexact and value.shape == parameter.shape and value.data_ptr() != parameter.data_ptr()


class Copies:
    """Finds the copies in `state` by their key, and those in other attributes by their path.

    Attributes:
        verdicts: for each key of the state judged so far, whether it holds a copy.
    """

    def __init__(self, base: Optimizer, verdicts: dict[str, bool] | None = None) -> None:
        self.verdicts = dict(verdicts or {})
        self._base = base
        self._foreign = not type(base).__module__.startswith("torch.optim.")
        self._starts: list[Tensor] = []
        self._zero_for: collections.Counter[str] = collections.Counter()
        self._owners: dict[_Path, Tensor] = {}
        self._vectors: Vectors | None = None
        self._searches = 0

    def before_update(self, vectors: Vectors) -> None:
        if self._foreign and vectors is not self._vectors:
            self._vectors, self._owners, self._searches = vectors, {}, 0
            self._starts = [_head(p) for row in vectors.tensors for p in row]

    def follower(self, vectors: Vectors) -> Callable[[], None] | None:
        """Call after the update. What it returns moves the copies as gossip moved the rest."""
        if not self._foreign:
            return None
        self.before_update(vectors)
        parameters = [p for row in vectors.tensors for p in row]
        copies = self._in_state(parameters) + self._elsewhere(parameters)
        return partial(_shift, copies, vectors, vectors.flat().clone()) if copies else None

    def iterates(self, table: dict[str, Tensor]) -> dict[str, Tensor]:
        """A node's copies from which a schedule-free `eval()` computes the weights."""
        if "train_mode" not in self._base.param_groups[0]:
            return {}
        return {
            f"{key} of {name}": value
            for name, p in table.items()
            for key, value in self._base.state.get(p, {}).items()
            if self.verdicts.get(key)
        }

    def _in_state(self, parameters: list[Tensor]) -> list[Copy]:
        by_key = collections.defaultdict(list)
        for index, p in enumerate(parameters):
            state = self._base.state.get(p)
            for key, value in state.items() if isinstance(state, dict) else ():
                if isinstance(key, str) and self.verdicts.get(key, True) and _is_like(value, p):
                    by_key[key].append((index, value))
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

    def _elsewhere(self, parameters: list[Tensor]) -> list[Copy]:
        """Only master weights count here, which equal their parameter right after a step."""
        self._searches += 1
        searching = self._searches.bit_count() == 1  # nodes that start alike take time to differ
        if not searching and not self._owners:
            return []
        tensors = dict(self._attributes())
        if searching:
            self._match(tensors, parameters)
        index = {id(p): number for number, p in enumerate(parameters)}
        return [
            Copy(index[id(p)], tensors[path])
            for path, p in self._owners.items()
            if _is_like(tensors.get(path), p)
        ]

    def _match(self, tensors: dict[_Path, Tensor], parameters: list[Tensor]) -> None:
        by_shape = collections.defaultdict(list)
        for p in parameters:
            by_shape[p.shape].append(p)
        for path, tensor in tensors.items():
            equal = [
                p
                for p in by_shape[tensor.shape]
                if _is_like(tensor, p) and torch.equal(tensor.to(p), p)
            ]
            if len(equal) == 1 and tensor.any():
                self._owners[path] = equal[0]

    def _attributes(self) -> Iterator[tuple[_Path, Tensor]]:
        """Each tensor outside `state`. One as long as a whole group is also cut to its shapes."""
        groups = [group["params"] for group in self._base.param_groups]
        sizes = [[p.numel() for p in group] for group in groups]
        seen = {id(self._base), id(self._base.state), *(id(p) for group in groups for p in group)}
        for path, tensor in _tensors(vars(self._base), (), seen):
            yield path, tensor
            for number, group in enumerate(groups):
                if len(group) > 1 and tensor.shape == (sum(sizes[number]),):
                    for place, piece in enumerate(tensor.detach().split(sizes[number])):
                        yield (*path, number, place), piece.view(group[place].shape)


def _tensors(value: Any, path: _Path, seen: set[int]) -> Iterator[tuple[_Path, Tensor]]:
    if id(value) in seen or len(path) > _DEPTH:
        return
    seen.add(id(value))
    if isinstance(value, Tensor):
        yield path, value
    elif isinstance(value, dict | list | tuple):
        for place, item in enumerate(value.values() if isinstance(value, dict) else value):
            yield from _tensors(item, (*path, place), seen)
    elif not (callable(value) or inspect.ismodule(value)):
        yield from _tensors(getattr(value, "__dict__", ()), path, seen)


def _shift(copies: list[Copy], vectors: Vectors, before: Tensor) -> None:
    pieces = vectors.split(torch.sub(vectors.flat(), before, out=before))
    for index, copy, gain in copies:
        target = real(copy.detach())
        target += (gain * pieces[index]).view(target.shape).to(target.device)
