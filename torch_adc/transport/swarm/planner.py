"""Chooses which members to link to, and which links to drop.

A new link costs the transfer of a model, so links are made only where needed, and are kept long.
"""

import math
import random
from collections.abc import Set

from ...wire.membership import MemberRecord
from .connections import Target
from .directory import Directory

MAX_LINKS = 6  # A member with so many links grants only urgent requests.
_RING, _FEW = 4, 12  # Up to so many members, each needs two links and three links respectively.
_MAX_LOST = 64  # So many addresses of lost members are remembered.
_SEARCHERS = 8  # About so many members of a swarm look for lost ones at a time.

# The following durations are multiples of the timeout.
_SETTLED = 0.4  # A member drops no link until its newest one is so old.
_SEARCH = 0.2  # This is the mean time between two searches for lost members.
_MAX_BACKOFF = 20  # A member that did not answer is dialled again after at most this long.
_REMEMBERED = 240  # A lost member is looked for this long.


def target_degree(members: int) -> int:
    """From three links a member on, a random graph is well connected and has a short diameter."""
    return min(members - 1, 2 + (members > _RING) + (members > _FEW))


class LinkPlanner:
    """It decides from the directory alone, so members need not agree. It never forgets a seed."""

    def __init__(self, directory: Directory, seeds: list[str], timeout: float) -> None:
        self._directory, self._timeout = directory, timeout
        self._random = random.Random(directory.me)
        self._seeds: dict[str, str | None] = dict.fromkeys(seeds)  # It says who last answered.
        self._lost: dict[str, float] = {}  # It says when each address was lost.
        self._absent: set[str] = set()
        self._silent: list[str] = []  # These former neighbours timed out.
        self._tries: dict[str, tuple[int, float]] = {}  # It counts dials, and times the next one.
        self._search_at = self._prune_at = 0.0

    def answered(self, address: str, member: str) -> None:
        self._lost.pop(address, None)
        if address in self._seeds:
            self._seeds[address] = member

    def linked(self, member: str) -> None:
        self._tries.pop(member, None)

    def timed_out(self, member: str) -> None:
        self._silent = [*self._silent[1 - MAX_LINKS :], member]

    def needs_link(self, links: int) -> bool:
        if links >= target_degree(_FEW + 1):  # This spares a search of the graph.
            return False
        return links < max(target_degree(len(self._directory.hops())), 1)

    def new_neighbor(self, busy: Set[str], now: float) -> Target | None:
        """Prefer a member that also needs a link. With no link at all, try even an absent one."""
        directory = self._directory
        records = directory.present() if directory.own.links else tuple(directory.records.values())
        if not (free := [each for each in records if self._can_dial(each, busy, now)]):
            return None
        fewest = max(min(len(each.links) for each in free), target_degree(len(records)) - 1)
        best = [each for each in free if len(each.links) <= fewest]
        return self._target(self._random.choice(best), now)

    def _can_dial(self, record: MemberRecord, busy: Set[str], now: float) -> bool:
        due = self._tries.get(record.id, (0, now))[1] <= now
        return bool(record.addresses) and due and record.id not in busy

    def _target(self, record: MemberRecord, now: float, forced: bool = False) -> Target:
        """Try the member's addresses in turn, and double the backoff after each pass."""
        tries = self._tries.get(record.id, (0, now))[0]
        passes, index = divmod(tries, len(record.addresses))
        backoff = min(_SEARCH * 2.0 ** min(passes, 16), _MAX_BACKOFF)
        self._tries[record.id] = tries + 1, now + backoff * self._timeout
        return Target(record.addresses[index], record.id, forced)

    def surplus_neighbor(self, newest_link_at: float, now: float) -> str | None:
        """Choose a redundant link to drop, if both ends have too many or this one is overfull."""
        directory, links = self._directory, self._directory.own.links
        if len(links) <= 2 or now - newest_link_at < _SETTLED * self._timeout:
            return None
        neighbor = self._random.choice(links)
        if len(links) <= MAX_LINKS:
            if neighbor < directory.me or neighbor not in directory.records:  # One end decides.
                return None
            degree = min(len(links), len(directory.records[neighbor].links))
            at_least = target_degree(len(directory.records) // 4)  # This often spares a search.
            if degree <= at_least or degree <= target_degree(len(directory.hops())):
                return None
        return neighbor if directory.is_redundant(neighbor) else None

    def search(self, busy: Set[str], now: float) -> list[Target]:
        """Return addresses that may lead to a part of the swarm that is cut off or far away."""
        if now < self._search_at:
            return []
        self._search_at = now + _SEARCH * self._timeout * self._random.uniform(0.5, 1.5)
        directory = self._directory
        due = self._random.random() * len(directory.records) < _SEARCHERS or not directory.own.links
        if not due and not self._silent:
            return []
        hops, targets = directory.hops(), []
        shortcuts = [member for member in self._silent if member in hops]
        self._silent = [member for member in self._silent if member not in hops]
        if due:
            farthest = next(reversed(hops))
            shortcuts += [farthest] * (hops[farthest] > math.log2(len(hops)) + 1)
            seeds = [address for address, member in self._seeds.items() if member not in hops]
            lost = [*self._lost, *(each for gone in directory.absent() for each in gone.addresses)]
            targets += [Target(self._random.choice(some)) for some in (seeds, lost) if some]
        for member in shortcuts:
            if hops[member] > 2 and self._can_dial(record := directory.records[member], busy, now):
                targets.append(self._target(record, now, forced=True))
        return targets

    def prune(self, now: float) -> list[str]:
        """Keep only the addresses of members that stay absent. Return whose records are missing."""
        if now < self._prune_at:
            return []
        self._prune_at = now + self._timeout * self._random.uniform(1, 2)
        directory, before, self._absent = self._directory, self._absent, set()
        for record in directory.absent():
            if record.id in before:
                del directory.records[record.id]
                self._tries.pop(record.id, None)
                self._lost |= dict.fromkeys(record.addresses, now)
            else:
                self._absent.add(record.id)
        oldest = now - _REMEMBERED * self._timeout
        recent = [(address, since) for address, since in self._lost.items() if since > oldest]
        self._lost = dict(recent[-_MAX_LOST:])
        return directory.unknown()
