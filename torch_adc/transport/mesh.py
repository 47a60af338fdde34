"""Defines what a swarm offers to training: links that come and go, and a shared clock."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence, Set
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Protocol

from ..wire.membership import MemberRecord, Role, Status


class Member(NamedTuple):
    """This describes one member in the list that `Swarm.members()` returns."""

    id: str
    address: str | None
    neighbor: bool
    name: str


class Health(NamedTuple):
    """This describes a link, in seconds. Both round trips are 0 until one has been measured."""

    round_trip: float = 0.0  # This is the latest measurement.
    least_round_trip: float = 0.0  # This is the least of the recent measurements.
    idle_seconds: float = 0.0  # The other end's heartbeats have shown no new step for this long.


@dataclass
class Clock:
    """This counts the swarm's progress, in steps of its fastest member.

    A step counts from where the clock stood at the last one. So only steps that followed each other
    in time add up, and the clock is no faster for having more members.

    Attributes:
        stepped_to: its reading at this member's last step. The training thread writes it.
        heard: the highest reading of any other member. The network thread writes it.
        run: the ID of the run that it counts, or 0. Clocks of other runs are ignored.
        epoch: the steps in an epoch of the run, or 0 if nobody has said. A trainer sets its own
            before it joins, and a member that adopts another's weights adopts its epoch too.
    """

    stepped_to: int = 0
    heard: int = 0
    run: int = 0
    epoch: int = 0

    @property
    def now(self) -> int:
        return max(self.stepped_to, self.heard)

    def step(self, at_least: int) -> None:
        self.stepped_to = max(self.stepped_to + 1, self.heard, at_least)

    def hear(self, reading: int) -> None:
        self.heard = max(self.heard, reading)


@dataclass
class Progress:
    """A driver keeps this up to date, and the network thread makes the member's reports from it.

    Attributes:
        steps, work, loss: as in `wire.membership.Report`.
        step_seconds, stepped_at: the mean duration of the latest steps, and the time of the last.
        problems: whether the member has each problem, by its keyword.
    """

    steps: int = 0
    work: float = 0.0
    loss: float | None = None
    step_seconds: float = 0.0
    stepped_at: float = 0.0
    problems: dict[str, bool] = field(default_factory=dict)


class ConfigMismatch(Exception):
    """The swarm at an address has another configuration, such as another model."""

    def __init__(self, address: str, theirs: Any, own: Any) -> None:
        self.address, self.theirs, self.own = address, theirs, own


class MeshListener(Protocol):
    """The network thread calls these methods, in order for each link. They must not block."""

    def on_link(self, link: int, member: str) -> None: ...

    def on_visitor(self, link: int) -> None:
        """Take a connection of a process that is no member. It then behaves like a link."""

    def on_data(self, link: int, data: bytes | memoryview) -> None: ...

    def on_end(self, link: int) -> None: ...


class RoleListener(MeshListener, Protocol):
    """A member that publishes a role, or asks for direct links, needs these methods too."""

    def on_direct_link(self, link: int, member: str) -> None:
        """Take a link that is not part of the graph. It then behaves like any other."""

    def on_tick(self, members: Sequence[MemberRecord]) -> None:
        """Take the present members several times a heartbeat. Until they change, it is one list."""


class Mesh(ABC):
    """This holds one member's links, on which messages arrive whole, once and in order.

    Any thread may call it, and only `wait` and `close` block. A link's number is never used again.

    Attributes:
        id: this member's ID, in hexadecimal digits. A restarted member has a new one.
        timeout: seconds for which a member may be silent.
        watched: whether a person may be waiting at a terminal.
        bytes_sent: the bytes sent so far, with framing and encryption.
        reached: whether another member has ever dialled a link to this one.
        always_count: whether the user wants this member's updates counted whatever they look like.
        serves: whether this member is a server, which waits for others however long they take.
        before_leaving: is called by `close`, while the links still work.
    """

    id: str
    name: str
    progress: Progress
    before_leaving: Callable[[], None] | None = None
    timeout: float
    clock: Clock
    watched: bool
    bytes_sent: int
    reached = always_count = serves = False

    @abstractmethod
    def enter(self, config: dict[str, Any], longest: int, listener: MeshListener) -> None:
        """Look for members with an equal `config`. No message may exceed `longest`."""

    @abstractmethod
    def founded(self) -> bool | None:
        """Return True if this member founded a swarm, False if it joined one, or None as yet.

        Raises:
            PeerError, ConfigMismatch: the member can neither found a swarm nor join one.
        """

    @abstractmethod
    def members(self) -> list[Member]: ...

    @abstractmethod
    def status(self) -> Status:
        """Return what the present members have last reported."""

    @abstractmethod
    def describe(self, member: str) -> str:
        """Return a member's name and ID, for a log."""

    @abstractmethod
    def bandwidth(self, enough: float) -> float:
        """Return the bytes a second that this member can send, or 0 until that is known.

        From now on it is measured as far as `enough`, which costs bytes unless that is 0.
        """

    @abstractmethod
    def publish(self, role: Role) -> None:
        """Make `role` a part of this member's record, which all members get."""

    @abstractmethod
    def link_to(self, members: Set[str]) -> None:
        """Keep a link to each of these listeners, in place of those that were named before."""

    @abstractmethod
    def send(self, link: int, data: bytes) -> None:
        """Queue a message, or do nothing if the link has closed."""

    @abstractmethod
    def drop(self, link: int) -> None: ...

    @abstractmethod
    def health(self, link: int) -> Health: ...

    @abstractmethod
    def silence(self, link: int) -> float:
        """Return the seconds since anything arrived on a link, or 0 if it has closed."""

    @abstractmethod
    def is_sending(self, link: int) -> bool:
        """Return whether a long message is on its way on a link."""

    @abstractmethod
    def arriving(self, link: int) -> tuple[int, int]:
        """Return the bytes received and the length of a long message, or zeros if none is open."""

    @abstractmethod
    def now(self) -> float:
        """Return the time in seconds, on a clock that never goes back."""

    @abstractmethod
    def wait(self, seconds: float) -> None:
        """Let the network work, for at most so long."""

    @abstractmethod
    def defer(self, work: Callable[[], None]) -> None:
        """Queue slow work for the worker thread, which runs it in order beside training."""

    @abstractmethod
    def close(self) -> None:
        """Leave the swarm, once live neighbours have received all that was sent."""
