"""What the runtime needs of the optimizer that makes the local updates."""

import contextlib
from collections.abc import Callable
from itertools import chain
from typing import TYPE_CHECKING, Any, Protocol

from torch import Tensor

if TYPE_CHECKING:
    from .parameters.vectors import Vectors

Table = dict[str, Tensor]  # a node's tensors by name
Load = Callable[[contextlib.ExitStack], None]  # notes in its argument how it is undone


class Base(Protocol):
    """`optimizer.base` has it for torch's optimizers, with all their quirks.

    Attributes:
        kind: its name, which a checkpoint must match.
        copy_keys: which keys of its state are known to hold copies of the parameters, or not to.
    """

    kind: str

    @property
    def copy_keys(self) -> dict[str, bool]: ...

    def check(self, nodes: int) -> None:
        """Raise if it cannot serve so many local nodes."""

    def groups(self) -> list[list[Tensor]]: ...

    def rates(self) -> list[float | None]:
        """Of each group, or None where it sets its own."""

    def momenta(self) -> list[float]:
        """Return each group's heavy-ball momentum, or 0 where it has none."""

    def before_update(self, vectors: "Vectors") -> None: ...

    def follower(self, vectors: "Vectors") -> Callable[[], None] | None:
        """If it keeps copies of the parameters: what moves them as far as those move from now."""

    def iterates(self, table: Table) -> Table:
        """The copies that belong in a node's mean model."""

    def evaluating(self, table: Table) -> dict[str, float]:
        """Return β for each parameter that holds a schedule-free x in place of (1 − β) z + β x."""

    def keep_mode(self, undo: contextlib.ExitStack) -> None:
        """Note how to go back to its present choice between training and evaluation weights."""

    def export(self, tables: list[Table], rates: list[float | None] | None) -> list[dict[str, Any]]:
        """Its state, split by node and keyed by name, with `rates` in place of its own if given."""

    def prepare(self, tables: list[Table], parts: list[dict[str, Any]]) -> Load:
        """Check that exported parts fit. Returns what loads them."""

    def set_copy_keys(self, keys: dict[str, bool], undo: contextlib.ExitStack) -> None: ...


def given(base: Base) -> list[Tensor]:
    return list(chain.from_iterable(base.groups()))
