"""What an update rule works with. The runtime implements it."""

from abc import ABC, abstractmethod
from typing import Any, NamedTuple, NoReturn

import numpy as np
import torch
from torch import Tensor

from ..compressors import Compressor
from ..kernels import transfer
from ..kernels.mixing import Weights
from ..kernels.runtime import Array
from ..kernels.symbols import Sparse


class Message(NamedTuple):
    """What some consecutive nodes passed to `send_symbols`, a row each."""

    rows: slice  # theirs in a held tensor
    symbols: Sparse
    floats: Array | None


class Nodes(ABC):
    """The nodes of this process, as a rule sees them.

    A *local* tensor has a row for each node of this process. A *held* tensor has those rows first,
    and then one for each of their neighbours elsewhere. Columns are the trained parameters.

    Treat all rows of a held tensor alike, with elementwise operations: every holder of a row must
    compute the same bits. Write `a += s * b`, since `add_(b, alpha=s)`, `lerp` and `addcmul` round
    differently from place to place in a tensor.
    """

    # State

    @property
    @abstractmethod
    def x(self) -> Tensor:
        """Local. The parameters, with this step's update u. Assign it, or change it in place."""

    @x.setter
    @abstractmethod
    def x(self, value: Tensor) -> None: ...

    @property
    @abstractmethod
    def estimates(self) -> Tensor:
        """Held. Starts as the initial parameters, and is checkpointed."""

    @estimates.setter
    @abstractmethod
    def estimates(self, value: Tensor) -> None: ...

    @abstractmethod
    def memory(self, name: str, dtype: torch.dtype | None = None) -> Tensor:
        """Local. Starts as zeros, lasts between steps if changed in place, and is checkpointed."""

    @property
    @abstractmethod
    def scalars(self) -> dict[str, Array]:
        """For small NumPy arrays with a row for each local node. Checkpointed.

        It is emptied when the trained parameters change in number.
        """

    @property
    @abstractmethod
    def scratch(self) -> dict[str, Any]:
        """For what `before_update` hands to `step`. Not checkpointed."""

    # Facts

    @property
    @abstractmethod
    def step(self) -> int:
        """k, which is 1 in the first call of `step`."""

    @property
    @abstractmethod
    def compressor(self) -> Compressor:
        """The C that `send` applies."""

    @property
    @abstractmethod
    def offsets(self) -> Array:
        """A NumPy array. Parameter t has the columns `offsets[t]:offsets[t + 1]`."""

    @property
    @abstractmethod
    def eps(self) -> float:
        """The machine epsilon of the parameters' finest dtype."""

    @property
    @abstractmethod
    def rates(self) -> Array:
        """The learning rate of each local node's each parameter, as a NumPy array."""

    @property
    def lr(self) -> Tensor:
        """`spread(rates)`."""
        return self.spread(self.rates)

    def spread(self, values: Array) -> Tensor:
        """From an array like `rates`, a local tensor, or a scalar if all its values are equal."""
        values, like = np.array(values, np.float64), self.estimates
        if (values == values.flat[0]).all():
            return like.new_full((), values.flat[0])
        each, sizes = (transfer.upload(a, like.device) for a in (values, np.diff(self.offsets)))
        return each.to(like.dtype).repeat_interleave(sizes, 1, output_size=like.shape[1])

    # Mixing

    @property
    @abstractmethod
    def self_weight(self) -> Tensor:
        """W_ii, as a local column."""

    @property
    @abstractmethod
    def smallest_eigenvalue(self) -> float:
        """λ_N of W."""

    @abstractmethod
    def own(self, held: Tensor) -> Tensor:
        """Local. v_i, as a view."""

    @abstractmethod
    def pull(self, held: Tensor) -> Tensor:
        """Local. Σ_j W_ij (v_j − v_i)."""

    def mix(self, held: Tensor) -> Tensor:
        """Local. Σ_j W_ij v_j, the node's own row included."""
        return self.pull(held).add_(self.own(held))

    @abstractmethod
    def gossip(self, held: Tensor, *, keep_unsent: bool = False) -> Tensor:
        """x ← Σ_j W_ij v_j + (x − previous), which keeps u and any edits. Returns the new x.

        With `keep_unsent`, x also keeps previous − v_i, and so moves by just `pull(held)`.
        """

    @property
    @abstractmethod
    def previous(self) -> Tensor:
        """Local. x as the last `gossip` left it, or the node's estimate before the first."""

    # Messages

    @abstractmethod
    def send(self, z: Tensor, *, minus: Tensor | None = None, gain: float = 1.0) -> None:
        """Start sending C(gain·(z − minus)) from each local node to its neighbours.

        With `minus`, a parameter that the user has just overwritten bypasses C, whose noise would
        be as large as that jump.
        """

    @property
    @abstractmethod
    def in_flight(self) -> bool:
        """Whether a message awaits receiving. Not so at first, nor when parameters are added."""

    @abstractmethod
    def receive(self, *, absorb_jumps: bool = False) -> Tensor:
        """Held. Wait for what was sent, and return C(gain·(z − minus)) / gain.

        With `absorb_jumps`, what bypassed C is added to `estimates` at once, and left out of the
        result. That suits a rule that moves its estimates only part of the way.
        """

    @abstractmethod
    def update_estimates(self) -> None:
        """`estimates += receive()` if anything is in flight, without the temporary."""

    def exchange(self, z: Tensor) -> Tensor:
        """Held. `send` and then `receive`, which leaves the message no time to travel."""
        self.send(z)
        return self.receive()

    # For a rule that does its own rounding, or brings its own compiled loops

    @abstractmethod
    def send_symbols(
        self,
        symbols: Tensor | tuple[Array, Array, Array],
        floats: Tensor | Array | None = None,
        *,
        amplification: float = 1.0,
    ) -> None:
        """Start sending integers as they are, and a row of finite floats for each local node.

        `symbols` is a local tensor, or the arrays `(starts, columns, values)` of its non-zero
        entries: row i has those in `starts[i]:starts[i + 1]`, by ascending column. `amplification`
        is only shown in `stats()`.
        """

    @abstractmethod
    def receive_symbols(self) -> list[Message]:
        """Wait for what was sent, and return `(rows, symbols, floats)` for runs of held rows.

        `rows` is a slice, and the rest are NumPy arrays. `symbols` has the three arrays above, and
        `dense(size)` to make one of them. Rows of a lost neighbour are left out.
        """

    @abstractmethod
    def refuse(self, row: int, column: int) -> NoReturn:
        """Raise the usual error for a local value that is not finite, which `send` does itself."""

    @property
    @abstractmethod
    def weights(self) -> Weights:
        """W without its diagonal, as the arrays `(starts, rows, values)`.

        Local node i gives `values[k]` to held row `rows[k]`, for k in `starts[i]:starts[i + 1]`.
        """

    @property
    @abstractmethod
    def addresses(self) -> Array | None:
        """Where each local node's each parameter lies in memory, for this call of the rule only.

        A loop that works there saves the copy that `x` makes. It is None, and `x` must serve, once
        `x` was used, or unless all parameters are contiguous, on the CPU and of x's dtype.
        """
