"""Noticing that parameters were renamed, replaced, resized, removed, added or unfrozen."""

import operator
from itertools import chain
from typing import Any

from torch import Tensor, nn

from ...internals import own_children, own_parameters
from ..base import Base, Table, given
from . import layout
from .vectors import Vectors, real


class Roster:
    """The parameters of the models and of the base optimizer, as they were at one moment."""

    def __init__(self, models: list[nn.Module], base: Base) -> None:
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
        self._base, self._given = base, given(base)
        self._idle = [p for p in self._given if not layout.has_work(p)]

    def stands(self) -> bool:
        """Whether all are the same objects. Every step asks, so the loops stay out of Python."""
        now, members = given(self._base), map(operator.getitem, self._tables, self._keys)
        try:
            return (
                all(map(operator.is_, members, self._members))
                and len(now) == len(self._given)
                and all(map(operator.is_, now, self._given))
                and not (self._idle and any(map(layout.has_work, self._idle)))
            )
        except KeyError:
            return False

    def additions(self, tables: list[Table], gossiped: Vectors) -> list[str]:
        """The names of the parameters that the base optimizer now trains beyond `gossiped`."""
        now = set(map(id, given(self._base)))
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
        names = layout.trained_names(tables, self._base, ignoring=known | retired)
        for name in names:
            if len({table[name].shape for table in tables}) > 1:
                raise RuntimeError(
                    f"parameter {name} changed its size in some replicas only: change all alike"
                )
        return names


def successors(tables: list[Table], gossiped: Vectors) -> dict[int, list[Tensor]]:
    """For each gossiped tensor that every node still has, by number, what stands for it now.

    That is the same tensor under any name, as after pruning, or else a new one under its name.
    """
    present = layout.identities(tables)
    taken = set(map(id, gossiped.every))
    found = {}
    for number, name in enumerate(gossiped.names):
        size, heirs = gossiped.offsets[number + 1] - gossiped.offsets[number], []
        for table, row in zip(tables, gossiped.tensors, strict=True):
            old, new = row[number], table.get(name)
            heir = old if id(old) in present else None if id(new) in taken else new
            if heir is not None and layout.can_be_gossiped(heir) and real(heir).numel() == size:
                heirs.append(heir)
        if len(heirs) == len(tables):
            found[number] = heirs
    return found
