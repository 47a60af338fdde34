"""Where the runtime treats broadcast rules, link rules and swarms differently."""

import contextlib
from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, Any, NamedTuple

from torch import Tensor

from ..kernels.runtime import Array
from .network.channel import Channel
from .network.neighborhood import Neighborhood
from .network.peers import Peers
from .parameters.vectors import Vectors
from .saved.record import NodeRecord
from .state import RuleState

if TYPE_CHECKING:
    from .job import Job


_UNGUARDED = contextlib.nullcontext()


class Mean(NamedTuple):
    """Of all nodes: their tensors, `consensus_error()`, and the matrices that have no mean."""

    table: dict[str, Tensor]
    error: float
    unaligned: list[str]


class LinkGauges(NamedTuple):
    """`round_trip` is in seconds, and `disagreement` the distance from the link's reference."""

    bytes_sent: int
    round_trip: float
    disagreement: float


class SwarmGauges(NamedTuple):
    """`links` go by the member at their other end."""

    me: str
    members: int
    links: dict[str, LinkGauges]


class Scheme(ABC):
    """Runs one rule. It keeps nothing of a job's that loading and reshaping replace.

    Attributes:
        minds_shapes: whether messages in flight are void once a parameter is viewed another way.
    """

    minds_shapes = False

    # Start-up and reshaping

    @abstractmethod
    def channel(self, place: Neighborhood, peers: Peers) -> Channel:
        """A new one."""

    @abstractmethod
    def rows(self, place: Neighborhood) -> int:
        """Of `RuleState.estimates`."""

    @abstractmethod
    def introduce(
        self, job: "Job", added: Vectors, values: Tensor, identical: bool
    ) -> tuple[Tensor, Array | None]:
        """The columns of `estimates` and of `jumps` for new parameters. Collective.

        Args:
            values: those parameters, with a row for each local node.
            identical: whether they are known to be equal on all nodes.
        """

    @abstractmethod
    def forget(self, job: "Job") -> None:
        """Give up all that only fits the present parameters. Later messages make up for it."""

    # A step

    @abstractmethod
    def changed_since_wrapping(self, job: "Job") -> Array | None:
        """As `Edits.jumps`, but exact: no update has hidden anything yet."""

    def note_jumps(self, job: "Job", jumps: Array) -> None:
        """`jumps` says which of each local node's tensors the user has overwritten."""
        job.state.note_jumps(jumps)

    @abstractmethod
    def before_update(self, job: "Job") -> None:
        """From here on, `job.note_jumps` must be called before anything is sent."""

    @abstractmethod
    def step(self, job: "Job") -> None: ...

    @abstractmethod
    def disagreement(self, job: "Job") -> float:
        """How far the local nodes are from what they know of their neighbours."""

    # Saved state

    @abstractmethod
    def export(self, job: "Job", row: int) -> dict[str, Any]:
        """The fields of a local node's record that depend on the kind of rule."""

    @abstractmethod
    def restore(
        self, job: "Job", saved: list[NodeRecord], state: RuleState, channel: Channel
    ) -> None:
        """Put those fields into a new state and channel, which are about to be the job's."""

    @abstractmethod
    def resume(self, job: "Job", layout: str) -> None:
        """After a load, get from the neighbours what records leave out. Collective."""

    def let_go(self, job: "Job") -> None:  # noqa: B027
        """Drop any reference to a state that a load has replaced."""

    # What only a swarm has

    def exclusive(self) -> contextlib.AbstractContextManager[Any]:
        """Held while the models or the job's state change, if another thread reads them."""
        return _UNGUARDED

    def after_step(self) -> None:  # noqa: B027
        """Called once nothing is half done, so it may warn."""

    def clock(self, job: "Job") -> int:
        """For `Stats.swarm_step`."""
        return job.state.step

    def mean(self, job: "Job") -> Mean | None:
        """None if collective calls have to find it."""
        return None

    def swarm(self) -> SwarmGauges | None:
        return None

    def close(self) -> None:  # noqa: B027
        """End any links of its own."""
