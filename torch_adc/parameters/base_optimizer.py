"""The interface of the base optimizer, which makes each node's local update."""

import contextlib
from collections.abc import Callable
from typing import Any, Protocol

from torch import Tensor

from .layout import Table
from .vectors import Vectors

Load = Callable[[contextlib.ExitStack], None]  # A load adds to the stack what would undo it.


class BaseOptimizer(Protocol):
    """`optimizer.base.TorchBase` implements this for torch's optimizers.

    Some optimizers keep copies of the parameters in their state, as schedule-free ones do. Those
    copies have to move whenever gossip moves the parameters.

    Attributes:
        kind: the name of its class, which a checkpoint must match.
        copy_keys: for each key of its state that was examined, whether it holds such a copy.
    """

    kind: str

    @property
    def copy_keys(self) -> dict[str, bool]: ...

    def check(self, nodes: int) -> None:
        """Raise if the optimizer cannot train so many local nodes."""

    def groups(self) -> list[list[Tensor]]: ...

    def parameters(self) -> list[Tensor]: ...

    def rates(self) -> list[float | None]:
        """Return each group's learning rate, or None where the optimizer chooses its own."""

    def momenta(self) -> list[float]:
        """Return each group's heavy-ball momentum, or 0 where it has none."""

    def walks(self, steps: float) -> list[float]:
        """Return how far each group gets in so many steps on independent gradients of norm 1.

        It is NaN for a group that is not under SGD, whose steps are not proportional to gradients.
        """

    def copy_gains(self) -> list[float]:
        """Return the most times as far as each group's parameters that `track_copies` moves one."""

    def decays(self) -> list[float]:
        """Return the fraction by which weight decay shrinks each group in a step."""

    def slowed(self, factor: float) -> contextlib.AbstractContextManager[None]:
        """Divide the learning rates of the groups under SGD by `factor`, during a block."""

    def before_update(self, vectors: Vectors) -> None: ...

    def track_copies(self, vectors: Vectors) -> Callable[[], None] | None:
        """Return a function that moves any copies as far as the parameters move from now on."""

    def iterates(self, table: Table) -> Table:
        """Return the copies that have to be averaged together with the parameters."""

    def evaluating(self, table: Table) -> dict[str, float]:
        """Return β for each parameter that holds a schedule-free x in place of (1 − β) z + β x."""

    def keep_mode(self, undo: contextlib.ExitStack) -> None:
        """Make `undo` restore the present choice between training and evaluation weights."""

    def export(self, tables: list[Table], rates: list[float | None] | None) -> list[dict[str, Any]]:
        """Return each node's state by parameter name. Any `rates` replace the present ones."""

    def prepare(self, tables: list[Table], parts: list[dict[str, Any]]) -> Load:
        """Check that the results of `export` fit, and return a function that loads them."""

    def set_copy_keys(self, keys: dict[str, bool], undo: contextlib.ExitStack) -> None: ...
