"""Holds the models of this process's nodes, and which of their parameters are gossiped."""

import contextlib
from collections.abc import Iterator

from torch import Tensor, nn

from ..kernels.runtime import Array
from . import layout
from .base_optimizer import BaseOptimizer
from .frozen import FrozenChanges, with_scales
from .layout import Table
from .overwrites import OverwriteDetector
from .snapshot import Snapshot
from .vectors import Vectors


class LocalModels:
    """The models of the local nodes, with the base optimizer that trains them.

    Attributes:
        like: an empty tensor with the dtype and device of the algorithm's state.
        vectors: the parameters that are gossiped.
        frozen_changes: for each node, what finds changes to its other parameters.
        averaged: whether the models hold the mean of all nodes at present.
        updated: whether the base optimizer has stepped in the latest step, which it does not on a
            rank that is out of batches.
    """

    def __init__(self, modules: list[nn.Module], base: BaseOptimizer, like: Tensor) -> None:
        self.modules, self.base, self.like = modules, base, like
        self.overwrites, self.averaged, self.updated = OverwriteDetector(), False, False
        self.frozen_changes = [FrozenChanges() for _ in modules]
        self._snapshot = Snapshot(modules, base)
        self.select([[] for _ in modules])

    def tables(self) -> list[Table]:
        return [layout.parameters(module) for module in self.modules]

    def learned(self) -> list[Table]:
        """Return each node's parameters, except those that have always been frozen."""
        gossiped = set(map(id, self.vectors.every))
        return [
            {name: p for name, p in table.items() if p.requires_grad or id(p) in gossiped}
            for table in self.tables()
        ]

    def frozen(self) -> list[Table]:
        """Return each node's parameters that are not gossiped, with their quantization scales."""
        gossiped = set(map(id, self.vectors.every))
        return [
            with_scales(module, {name: p for name, p in table.items() if id(p) not in gossiped})
            for module, table in zip(self.modules, self.tables(), strict=True)
        ]

    def changed_frozen(self) -> Table:
        """Return the first node's frozen parameters that have changed since it was wrapped."""
        frozen = self.frozen()[0]
        return {name: frozen[name] for name in self.frozen_changes[0].changed(frozen)}

    def own_tensors(self) -> Table:
        """Return every tensor of the first node that may differ from another node's."""
        return self.learned()[0] | self.changed_frozen() | layout.buffers(self.modules[0])

    def rates(self) -> Array:
        """Return each gossiped tensor's learning rate, or 1 where the optimizer chooses its own."""
        return self.vectors.by_group([1.0 if rate is None else rate for rate in self.base.rates()])

    def require_own_parameters(self, call: str) -> None:
        if self.averaged:
            raise RuntimeError(f"{call} would act on the mean model: call it outside averaged()")

    @contextlib.contextmanager
    def changing(self) -> Iterator[None]:
        """Commit the block's changes to `vectors`, and move the base optimizer's copies too."""
        move_copies = self.base.track_copies(self.vectors)
        yield
        if move_copies:
            move_copies()
        self.vectors.commit()

    def select(self, tensors: list[list[Tensor]]) -> None:
        """Make these the gossiped parameters. The caller must fit the algorithm's state to them."""
        names = layout.names_of(tensors[0], layout.parameters(self.modules[0]))
        self.vectors = Vectors(names, tensors, self.base.groups(), self.like)
        self._complete = False

    def is_unchanged(self) -> bool:
        """Return whether the parameters are the same, at the same sizes, as at `confirm`."""
        return self._complete and self._snapshot.is_current() and self.vectors.inspect()

    def additions(self) -> Vectors:
        """Return the parameters that the base optimizer trains and that are not yet gossiped."""
        tables = self.tables()
        names = self._snapshot.additions(tables, self.vectors)
        return Vectors(names, [[table[name] for name in names] for table in tables], [], self.like)

    def confirm(self) -> None:
        """Record that `vectors` now has every parameter that the base optimizer trains."""
        if not self.vectors.names:
            raise RuntimeError("the models have no trained parameter left: build a new optimizer")
        self._snapshot, self._complete = Snapshot(self.modules, self.base), True

    def replace_base(self, base: BaseOptimizer) -> None:
        base.check(len(self.modules))
        layout.trained_names(self.tables(), set(map(id, base.parameters())))  # This checks them.
        self.base, self._snapshot = base, Snapshot(self.modules, base)
        self.select(self.vectors.tensors)
