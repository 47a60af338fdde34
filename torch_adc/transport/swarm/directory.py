"""Keeps every member's record, and so the swarm's graph as one member knows it."""

from collections.abc import Iterable, Set

from ...wire.membership import MemberRecord, Role


class Directory:
    """A link counts once both ends list it, and a member is present while links lead to it.

    So nobody has to declare a member dead: it is enough that its neighbours no longer list it.
    """

    def __init__(self, me: str, name: str, addresses: tuple[str, ...]) -> None:
        self.me, self.records = me, {me: MemberRecord(me, 0, addresses, (), None, name)}
        # A change replaces this cache, so another thread can never fill it with a stale search.
        self._hops: dict[str, int] = {}

    @property
    def own(self) -> MemberRecord:
        return self.records[self.me]

    def update_own(self, addresses: Iterable[str], links: Iterable[str], role: Role | None) -> bool:
        """Set this member's own record, and return whether it changed."""
        listed = tuple(addresses), tuple(sorted(links))
        new = MemberRecord(self.me, self.own.version + 1, *listed, role, self.own.label)
        if new[2:] != self.own[2:]:
            self.records[self.me], self._hops = new, {}
        return self.own is new

    def merge(self, records: Iterable[MemberRecord]) -> list[str]:
        """Keep the records that are newer than the known ones, and return their members."""
        changed = []
        for record in records:
            known = self.records.get(record.id)
            if (known is None or known.version < record.version) and record.id != self.me:
                self.records[record.id], self._hops = record, {}
                changed.append(record.id)
        return changed

    def hops(self) -> dict[str, int]:
        """Return how many links away each present member is, nearest first."""
        if not (cache := self._hops):
            cache |= {member: len(path) for member, path in self._paths(frozenset()).items()}
        return cache

    def present(self) -> tuple[MemberRecord, ...]:
        return tuple(filter(None, map(self.records.get, self.hops())))

    def absent(self) -> list[MemberRecord]:
        present = self.hops()
        return [record for record in self.records.values() if record.id not in present]

    def unknown(self) -> list[str]:
        """Return the members that others list as neighbours, but whose records have not come."""
        return sorted(
            {each for record in self.present() for each in record.links} - {*self.records}
        )

    def is_redundant(self, neighbor: str) -> bool:
        """Return whether two other paths, with no member in common, lead to a neighbour."""
        first = self._paths(frozenset(), neighbor).get(neighbor)
        return first is not None and neighbor in self._paths(set(first[1:]), neighbor)

    def _paths(self, avoided: Set[str], goal: str | None = None) -> dict[str, tuple[str, ...]]:
        """Search breadth first, and return the members that lie before each one that is reached.

        The search stops at `goal`, and does not use the direct link to it.
        """
        paths: dict[str, tuple[str, ...]] = {self.me: ()}
        queue = [self.own]
        for member, _, _, links, *_ in queue:
            path = (*paths[member], member)
            for other in links:
                if other in paths or other in avoided or (other == goal and member == self.me):
                    continue
                if (record := self.records.get(other)) and member in record.links:
                    paths[other] = path
                    queue.append(record)
            if goal in paths:
                break
        return paths
