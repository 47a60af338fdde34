"""Decides which direct links a member dials. They carry data, and are not part of the graph."""

from collections.abc import Collection, Iterator, Set

from .connections import Connection, Stage, Target
from .directory import Directory


class DirectLinks:
    """Keeps a link to each wanted member. A link of the graph serves as well, whoever dialled it.

    Args:
        pause: the least seconds between two dials of one member.
    """

    def __init__(self, directory: Directory, pause: float) -> None:
        self.wanted: Set[str] = frozenset()
        self._directory, self._pause = directory, pause
        self._dialled_at: dict[str, float] = {}

    def to_dial(self, connections: Collection[Connection], now: float) -> Iterator[Target]:
        """Yield all addresses of each wanted member that has no link and is not being dialled."""
        self._dialled_at = {m: at for m, at in self._dialled_at.items() if now - at < self._pause}
        busy = {each.member for each in connections if each.stage is Stage.LINKED}
        busy |= {each.target.member or "" for each in connections if each.target and each.direct}
        for member in sorted(self.wanted - busy - {self._directory.me, *self._dialled_at}):
            if record := self._directory.records.get(member):
                self._dialled_at[member] = now
                yield from (Target(address, member, direct=True) for address in record.addresses)

    def is_surplus(self, connection: Connection, connections: Collection[Connection]) -> bool:
        """All of a member's addresses are dialled at once, and the first to answer is kept."""
        others = (each for each in connections if each.member == connection.member)
        taken = any(e.stage is Stage.LINKED or (e.direct and e is not connection) for e in others)
        return taken or not connection.target or connection.member != connection.target.member

    def is_needed(self, connection: Connection) -> bool:
        """The end that dialled closes a link, unless the other end may be relying on it."""
        return not connection.target or not self.wanted.isdisjoint(
            (connection.member, self._directory.me)
        )
