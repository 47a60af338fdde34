"""All that the runtime asks of a swarm: links that come and go, and a shared clock."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol


class Member(NamedTuple):
    """One of `Swarm.members()`."""

    id: str
    address: str | None
    neighbor: bool


class Health(NamedTuple):
    """Of a link, in seconds.

    Attributes:
        round_trip, least_round_trip: the latest, and the least of late. 0 until one is known.
        resting: how long the other end has said that it takes no step.
    """

    round_trip: float = 0.0
    least_round_trip: float = 0.0
    resting: float = 0.0


@dataclass
class Clock:
    """The swarm's progress, in steps of its fastest member.

    A step counts from where the clock stood at the last one. So only steps that followed each other
    in time add up, and the clock is no faster for having more members.

    Attributes:
        stepped_to: its reading at this member's last step. The training thread writes it.
        heard: the highest reading of any other member. The network's thread writes it.
        run: the ID of the run that it counts, or 0. Another run's clock is not heard.
        epoch: the steps in an epoch of the run, or 0 if nobody has said. A trainer sets its own
            before it enters, and a member that takes over weights takes over the giver's.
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


class OtherTerms(Exception):
    """The swarm at an address trains something else."""

    def __init__(self, address: str, terms: Any, own: Any) -> None:
        self.address, self.terms, self.own = address, terms, own


class MeshListener(Protocol):
    """Called from the network's thread, in order for each link. It must not block."""

    def on_link(self, link: int, member: str) -> None: ...

    def on_data(self, link: int, data: bytes | memoryview) -> None: ...

    def on_end(self, link: int) -> None: ...


class Mesh(ABC):
    """One member's links. On each, messages arrive whole, once and in order until it ends.

    Any thread may call it, and only `wait` and `close` block. A link's number is never used again.

    Attributes:
        id: this member's, in hexadecimal digits. A restarted member has a new one.
        timeout: seconds for which a member may be silent.
        watched: whether a person may be waiting at a terminal.
        bytes_sent: all so far, with framing and encryption.
    """

    id: str
    timeout: float
    clock: Clock
    watched: bool
    bytes_sent: int

    @abstractmethod
    def enter(self, terms: dict[str, Any], longest: int, listener: MeshListener) -> None:
        """Begin to look for members with equal `terms`, whose messages have at most that length."""

    @abstractmethod
    def founded(self) -> bool | None:
        """Whether this member began a swarm or joined one, or None if it is too early to say.

        Raises:
            PeerError, OtherTerms: it can do neither.
        """

    @abstractmethod
    def members(self) -> list[Member]: ...

    @abstractmethod
    def send(self, link: int, data: bytes) -> None:
        """Nothing happens if the link has ended."""

    @abstractmethod
    def drop(self, link: int) -> None: ...

    @abstractmethod
    def health(self, link: int) -> Health: ...

    @abstractmethod
    def arriving(self, link: int) -> tuple[int, int]:
        """How many bytes of a long message have come, and how many it has. Zeros if none."""

    @abstractmethod
    def now(self) -> float:
        """Seconds, on a clock that never goes back."""

    @abstractmethod
    def wait(self, seconds: float) -> None:
        """Let the network work, for at most so long."""

    @abstractmethod
    def defer(self, work: Callable[[], None]) -> None:
        """Do something slow beside training and the network, after all that was deferred before."""

    @abstractmethod
    def close(self) -> None:
        """Leave, once live neighbours have all that was sent."""
