"""Finds master weights that a base optimizer keeps in attributes other than its `state`."""

import collections
import inspect
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from .. import shards

# The search follows this many levels of attributes and containers, which is enough to reach the
# groups of an inner optimizer.
_DEPTH = 5

Path = tuple[Any, ...]


def shaped_like(value: Any, parameter: Tensor) -> Tensor | None:
    """Return `value` in the parameter's shape if it could be a copy, even a flat one, or None."""
    value, parameter = shards.local(value), shards.local(parameter)
    if not isinstance(value, Tensor) or value.layout != torch.strided:
        return None
    inexact = value.is_complex() if parameter.is_complex() else value.is_floating_point()
    if not inexact or value.data_ptr() == parameter.data_ptr():
        return None
    if value.shape == parameter.shape:
        return value
    is_flat = value.shape == (parameter.numel(),) and value.is_contiguous()
    return value.detach().view(parameter.shape) if is_flat else None


def tensors_in(value: Any, seen: set[int], path: Path = ()) -> Iterator[tuple[Path, Tensor]]:
    """Yield the path and the tensor for each tensor inside `value` whose id is not in `seen`."""
    if id(value) in seen or len(path) > _DEPTH:
        return
    seen.add(id(value))
    if isinstance(value, Tensor):
        yield path, value
    elif isinstance(value, dict | list | tuple):
        for place, (key, item) in enumerate(
            value.items() if isinstance(value, dict) else enumerate(value)
        ):
            yield from tensors_in(item, seen, (*path, key if isinstance(key, str) else place))
    elif not (callable(value) or inspect.ismodule(value)):
        yield from tensors_in(getattr(value, "__dict__", ()), seen, path)


class MasterWeights:
    """Recognises a master weight by its being equal to exactly one parameter right after a step."""

    def __init__(self, base: Optimizer, parameters: list[Tensor]) -> None:
        self._base, self._parameters = base, parameters
        self._owners: dict[Path, int] = {}
        self._steps = 0

    def find(self) -> list[tuple[int, Tensor]]:
        """Return each master weight with its parameter's index. Call this after every step."""
        self._steps += 1
        # Nodes that start equal take time to differ, so the search repeats at steps 1, 2, 4 and so
        # on.
        searching = self._steps.bit_count() == 1
        if not searching and not self._owners:
            return []
        tensors = dict(self._attributes())
        if searching:
            self._match(tensors)
        views = (
            (i, shaped_like(tensors.get(path), self._parameters[i]))
            for path, i in self._owners.items()
        )
        return [(index, view) for index, view in views if view is not None]

    def _match(self, tensors: dict[Path, Tensor]) -> None:
        by_size = collections.defaultdict(list)
        for index, p in enumerate(map(shards.local, self._parameters)):
            by_size[p.numel()].append((index, p))
        for path, tensor in tensors.items():
            views = ((i, p, shaped_like(tensor, p)) for i, p in by_size[tensor.numel()])
            equal = [i for i, p, view in views if view is not None and torch.equal(view.to(p), p)]
            if len(equal) == 1 and tensor.any():
                self._owners[path] = equal[0]

    def _attributes(self) -> Iterator[tuple[Path, Tensor]]:
        """Yield the optimizer's tensors, and the pieces of any that is as long as a whole group."""
        groups = [group["params"] for group in self._base.param_groups]
        sizes = [[p.numel() for p in group] for group in groups]
        seen = {id(self._base), id(self._base.state), *(id(p) for group in groups for p in group)}
        for path, tensor in tensors_in(vars(self._base), seen):
            yield path, shards.local(tensor)
            for number, parts in enumerate(sizes):
                if len(parts) > 1 and tensor.shape == (sum(parts),):
                    for place, piece in enumerate(tensor.detach().split(parts)):
                        yield (*path, number, place), piece
