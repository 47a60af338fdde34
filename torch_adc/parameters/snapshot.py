"""Notices that parameters were renamed, replaced, resized, removed, added or unfrozen."""

import operator
from itertools import chain
from typing import Any

from torch import Tensor, nn

from ..internals import own_children, own_parameters
from . import layout
from .base_optimizer import BaseOptimizer
from .layout import Table
from .vectors import Vectors, real


class Snapshot:
    """Remembers which parameter objects the models and the base optimizer had at one moment."""

    def __init__(self, models: list[nn.Module], base: BaseOptimizer) -> None:
        entries = [
            (table, key, member)
            for model in models
            for module in model.modules()
            for table in (own_parameters(module), own_children(module))
            for key, member in table.items()
            if member is not None
        ]
        self._tables: list[Any] = [table for table, _, _ in entries]
        self._keys = [key for _, key, _ in entries]
        self._members = [member for _, _, member in entries]
        self._base, self._given = base, base.parameters()
        self._frozen = [p for p in self._given if not layout.is_trainable(p)]

    def is_current(self) -> bool:
        """Return whether nothing has changed. Every step asks, so the loops stay out of Python."""
        now, members = self._base.parameters(), map(operator.getitem, self._tables, self._keys)
        try:
            return (
                all(map(operator.is_, members, self._members))
                and len(now) == len(self._given)
                and all(map(operator.is_, now, self._given))
                and not (self._frozen and any(map(layout.is_trainable, self._frozen)))
            )
        except KeyError:
            return False

    def additions(self, tables: list[Table], gossiped: Vectors) -> list[str]:
        """Return the names of the parameters that are now trained but not in `gossiped`."""
        now = set(map(id, self._base.parameters()))
        retired = (now & set(map(id, self._given))) - layout.identities(tables)
        familiar = now | set(map(id, self._members))
        for name, p in chain.from_iterable(table.items() for table in tables) if retired else ():
            if p.requires_grad and id(p) not in familiar:
                raise RuntimeError(
                    f"parameter {name} was replaced, and the base optimizer still trains the old "
                    "one: give it the new one with add_param_group. To change values only, use "
                    "copy_(), or load_state_dict() without assign=True"
                )
        known = set(map(id, gossiped.every))
        names = layout.trained_names(tables, now - known - retired)
        for name in names:
            if len({table[name].shape for table in tables}) > 1:
                raise RuntimeError(
                    f"parameter {name} changed its size in some replicas only: change all alike"
                )
        return names


def successors(tables: list[Table], gossiped: Vectors) -> dict[int, list[Tensor]]:
    """Map the number of each gossiped tensor that all nodes still have to its present objects.

    That is the same tensor under any name, as after pruning, or else a new one under its name.
    """
    present = layout.identities(tables)
    taken = set(map(id, gossiped.every))
    found = {}
    for number, name in enumerate(gossiped.names):
        size, objects = gossiped.offsets[number + 1] - gossiped.offsets[number], []
        for table, row in zip(tables, gossiped.tensors, strict=True):
            old, new = row[number], table.get(name)
            now = old if id(old) in present else None if id(new) in taken else new
            if now is not None and layout.can_be_gossiped(now) and real(now).numel() == size:
                objects.append(now)
        if len(objects) == len(tables):
            found[number] = objects
    return found
