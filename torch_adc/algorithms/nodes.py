"""Defines `Nodes`, the interface through which a broadcast algorithm works."""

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
    """Holds what some consecutive nodes passed to `send_symbols`, with a row for each node."""

    rows: slice  # These are the senders' rows in a held tensor.
    symbols: Sparse
    floats: Array | None


class Nodes(ABC):
    """Gives a broadcast algorithm the parameters, state and messages of this process's nodes.

    A *local* tensor has a row for each node of this process. A *held* tensor has those rows first,
    and then a row for each of their neighbours in other processes. The columns are the values of
    the trained parameters. W is the topology's mixing matrix, and C is the compressor.

    Treat all rows of a held tensor alike, with elementwise operations, because every process that
    holds a row must compute the same bits. Write `a += s * b`, since `add_(b, alpha=s)`, `lerp` and
    `addcmul` round differently from place to place in a tensor.
    """

    # The following members hold state.

    @property
    @abstractmethod
    def x(self) -> Tensor:
        """Return the parameters as a local tensor, including this step's update u.

        Assign to it, or change it in place.
        """

    @x.setter
    @abstractmethod
    def x(self, value: Tensor) -> None: ...

    @property
    @abstractmethod
    def estimates(self) -> Tensor:
        """Return a held tensor that starts as the initial parameters, and is checkpointed."""

    @estimates.setter
    @abstractmethod
    def estimates(self, value: Tensor) -> None: ...

    @abstractmethod
    def memory(self, name: str, dtype: torch.dtype | None = None) -> Tensor:
        """Return a local tensor that starts as zeros, and is checkpointed. Change it in place."""

    @property
    @abstractmethod
    def scalars(self) -> dict[str, Array]:
        """Return a checkpointed dictionary for small NumPy arrays with a row for each local node.

        It is emptied when the number of trained parameters changes.
        """

    @property
    @abstractmethod
    def scratch(self) -> dict[str, Any]:
        """Return a dictionary for what `before_update` hands to `step`. It is not checkpointed."""

    # The following members describe the job and the step.

    @property
    @abstractmethod
    def step(self) -> int:
        """Return the step number k, which is 1 in the first call of `step`."""

    @property
    @abstractmethod
    def compressor(self) -> Compressor:
        """Return the compressor C that `send` applies."""

    @property
    @abstractmethod
    def offsets(self) -> Array:
        """Return a NumPy array by which parameter t has the columns `offsets[t]:offsets[t + 1]`."""

    @property
    @abstractmethod
    def eps(self) -> float:
        """Return the machine epsilon of the parameters' most precise dtype."""

    @property
    @abstractmethod
    def rates(self) -> Array:
        """Return learning rates as a NumPy array, indexed by local node and then by parameter."""

    @property
    def lr(self) -> Tensor:
        """Return the learning rate of every value, which is `spread(rates)`."""
        return self.spread(self.rates)

    def spread(self, values: Array) -> Tensor:
        """Expand an array shaped like `rates` to a local tensor, or a scalar if it is constant."""
        values, like = np.array(values, np.float64), self.estimates
        if (values == values.flat[0]).all():
            return like.new_full((), values.flat[0])
        each, sizes = (transfer.upload(a, like.device) for a in (values, np.diff(self.offsets)))
        return each.to(like.dtype).repeat_interleave(sizes, 1, output_size=like.shape[1])

    # The following members average over neighbours.

    @property
    @abstractmethod
    def self_weight(self) -> Tensor:
        """Return each local node's weight for itself, W_ii, as a column."""

    @property
    @abstractmethod
    def smallest_eigenvalue(self) -> float:
        """Return λ_N, the smallest eigenvalue of W."""

    @abstractmethod
    def own(self, held: Tensor) -> Tensor:
        """Return the local rows of a held tensor, as a view."""

    @abstractmethod
    def pull(self, held: Tensor) -> Tensor:
        """Return the local tensor Σ_j W_ij (v_j − v_i), for a held tensor v."""

    def mix(self, held: Tensor) -> Tensor:
        """Return the local tensor Σ_j W_ij v_j, which includes the node's own row of v."""
        return self.pull(held).add_(self.own(held))

    @abstractmethod
    def gossip(self, held: Tensor, *, keep_unsent: bool = False) -> Tensor:
        """Set x to Σ_j W_ij v_j + (x − previous) for a held tensor v, and return the new x.

        The second term keeps the update u and any edits by the user. With `keep_unsent`, x also
        keeps previous − v_i, and so moves by just `pull(held)`.
        """

    @property
    @abstractmethod
    def previous(self) -> Tensor:
        """Return x as the last `gossip` left it, or the local estimates before the first one."""

    # The following members send and receive through the compressor.

    @abstractmethod
    def send(self, z: Tensor, *, minus: Tensor | None = None, gain: float = 1.0) -> None:
        """Start sending C(gain·(z − minus)) from each local node to its neighbours.

        With `minus`, a parameter that the user has just overwritten is sent uncompressed, because
        the noise of C would be as large as that change.
        """

    @property
    @abstractmethod
    def in_flight(self) -> bool:
        """Return whether a message has been sent and not yet received.

        It is False in the first step, and after parameters are added.
        """

    @abstractmethod
    def receive(self, *, absorb_jumps: bool = False) -> Tensor:
        """Wait for the messages, and return C(gain·(z − minus)) / gain as a held tensor.

        With `absorb_jumps`, the changes of overwritten parameters are added to `estimates` at once,
        and left out of the result. That suits an algorithm that moves its estimates only part of
        the way.
        """

    @abstractmethod
    def update_estimates(self) -> None:
        """Add `receive()` to `estimates` if a message is in flight, without a temporary tensor."""

    def exchange(self, z: Tensor) -> Tensor:
        """Send z, wait for the neighbours' messages at once, and return them as a held tensor."""
        self.send(z)
        return self.receive()

    # The following members serve algorithms with their own rounding or compiled loops.

    @abstractmethod
    def send_symbols(
        self,
        symbols: Tensor | tuple[Array, Array, Array],
        floats: Tensor | Array | None = None,
        *,
        amplification: float = 1.0,
    ) -> None:
        """Start sending integers as they are, with a row of finite floats for each local node.

        `symbols` is a local tensor, or the arrays `(starts, columns, values)` of its non-zero
        entries: row i has those in `starts[i]:starts[i + 1]`, by ascending column. `amplification`
        is only shown in `stats()`.
        """

    @abstractmethod
    def receive_symbols(self) -> list[Message]:
        """Wait for the messages, and return `(rows, symbols, floats)` for each run of held rows.

        `rows` is a slice, and `floats` is a NumPy array. `symbols` has the arrays `starts`,
        `columns` and `values` that `send_symbols` describes, and `dense(size)` makes a matrix of
        them. The rows of a lost neighbour are left out.
        """

    @abstractmethod
    def refuse(self, row: int, column: int) -> NoReturn:
        """Raise FloatingPointError from `step()`, naming the node and parameter of a local value.

        Call it when that value is not finite. `send` makes this check itself.
        """

    @property
    @abstractmethod
    def weights(self) -> Weights:
        """Return W without its diagonal, as the sparse arrays `(starts, rows, values)`.

        Local node i gives the weight `values[k]` to held row `rows[k]`, for k in
        `starts[i]:starts[i + 1]`.
        """

    @property
    @abstractmethod
    def addresses(self) -> Array | None:
        """Return the memory address of each local node's parameters, valid during this call only.

        A compiled loop that works at those addresses avoids the copy that `x` makes. The result is
        None once `x` has been used, or unless all parameters are contiguous, on the CPU and in the
        dtype of `x`. Use `x` in that case.
        """
