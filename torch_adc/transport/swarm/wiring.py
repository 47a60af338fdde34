"""Whom a member should link to, and whom it can do without.

A new link costs a model, so links are made only where one is lacking, and are kept for long.
"""

import math
import random
from collections.abc import Set
from typing import NamedTuple

from ...wire.membership import MemberRecord
from .directory import Directory

MOST_LINKS = 6  # beyond which a member takes only urgent ones
_RING, _FEW = 4, 12  # members, up to which two links each are enough, and three
_MOST_LOST = 64  # addresses that are remembered
_SEARCHERS = 8  # about how many members of a swarm look for lost ones at a time

# In timeouts:
_SETTLED = 0.4  # the age of its newest link, from which a member drops others
_SEARCH = 0.2  # between two looks for lost members
_LONGEST_PAUSE = 20  # before a member that did not answer is dialled again
_REMEMBERED = 240  # how long a lost member is looked for


class Call(NamedTuple):
    """An address to dial. `insist` asks for a link even if this member lacks none."""

    address: str
    member: str | None = None
    insist: bool = False


def wanted(members: int) -> int:
    """Links for each. From three on, a random graph is well connected and has a short diameter."""
    return min(members - 1, 2 + (members > _RING) + (members > _FEW))


class Wiring:
    """Decides from the directory alone, so members need no agreement.

    Args:
        seeds: the addresses that the user named, which are never forgotten.
    """

    def __init__(
        self, directory: Directory, seeds: list[str], timeout: float, chance: random.Random
    ) -> None:
        self._directory, self._timeout, self._chance = directory, timeout, chance
        self._seeds: dict[str, str | None] = dict.fromkeys(seeds)  # who last answered there
        self._lost: dict[str, float] = {}  # by address, since when
        self._absent: set[str] = set()
        self._missed: list[str] = []  # neighbours that fell silent
        self._tries: dict[str, tuple[int, float]] = {}  # by member: how many, and when the next
        self._search_at = self._review_at = 0.0

    def answered(self, address: str, member: str) -> None:
        self._lost.pop(address, None)
        if address in self._seeds:
            self._seeds[address] = member

    def linked(self, member: str) -> None:
        self._tries.pop(member, None)

    def fell_silent(self, member: str) -> None:
        self._missed = [*self._missed[1 - MOST_LINKS :], member]

    def lacking(self, links: int) -> bool:
        return links < wanted(_FEW + 1) and links < max(wanted(len(self._directory.hops())), 1)

    def partner(self, busy: Set[str], now: float) -> Call | None:
        """Best is one that lacks a link too. Any is better than none, even one thought lost."""
        directory = self._directory
        cards = directory.present() if directory.own.links else tuple(directory.cards.values())
        free = [card for card in cards if self._can_dial(card, busy, now)]
        if not free:
            return None
        enough = wanted(len(cards))
        rank = [max(len(card.links), enough - 1) for card in free]
        least = min(rank)
        best = [card for card, its in zip(free, rank, strict=True) if its == least]
        return self._call(self._chance.choice(best), now)

    def _can_dial(self, card: MemberRecord, busy: Set[str], now: float) -> bool:
        rested = self._tries.get(card.id, (0, now))[1] <= now
        return bool(card.addresses) and rested and card.id not in busy

    def _call(self, card: MemberRecord, now: float, insist: bool = False) -> Call:
        """Its addresses are tried in turn, and each round of them waits twice as long."""
        tries = self._tries.get(card.id, (0, now))[0]
        pause = min(_SEARCH * 2.0 ** min(tries // len(card.addresses), 16), _LONGEST_PAUSE)
        self._tries[card.id] = tries + 1, now + pause * self._timeout
        return Call(card.addresses[tries % len(card.addresses)], card.id, insist)

    def surplus(self, newest: float, now: float) -> str | None:
        """A link that the graph can spare, if both its ends have too many, or this is full."""
        directory, links = self._directory, self._directory.own.links
        if len(links) <= 2 or now - newest < _SETTLED * self._timeout:
            return None
        neighbor = self._chance.choice(links)
        if len(links) > MOST_LINKS:
            return neighbor if directory.can_spare(neighbor) else None
        if neighbor < directory.me or neighbor not in directory.cards:  # only one end decides
            return None
        fewest = min(len(links), len(directory.cards[neighbor].links))
        if fewest <= wanted(len(directory.cards) // 4):  # enough to know, without a search
            return None
        spare = fewest > wanted(len(directory.hops())) and directory.can_spare(neighbor)
        return neighbor if spare else None

    def search(self, busy: Set[str], now: float) -> list[Call]:
        """Calls that may find a part of the swarm that was cut off, or bring it nearer."""
        if now < self._search_at:
            return []
        self._search_at = now + _SEARCH * self._timeout * self._chance.uniform(0.5, 1.5)
        directory = self._directory
        due = self._chance.random() * len(directory.cards) < _SEARCHERS or not directory.own.links
        if not due and not self._missed:
            return []
        hops, calls = directory.hops(), []
        shortcuts = [member for member in self._missed if member in hops]
        self._missed = [member for member in self._missed if member not in hops]
        if due:
            farthest = next(reversed(hops))
            shortcuts += [farthest] * (hops[farthest] > math.log2(len(hops)) + 1)
            seeds = [address for address, member in self._seeds.items() if member not in hops]
            lost = [*self._lost, *(each for card in directory.absent() for each in card.addresses)]
            calls += [Call(self._chance.choice(some)) for some in (seeds, lost) if some]
        for card in (directory.cards[member] for member in shortcuts if hops[member] > 2):
            calls += [self._call(card, now, True)] if self._can_dial(card, busy, now) else []
        return calls

    def review(self, now: float) -> list[str]:
        """Forget members that stay absent, but for their addresses. Returns `unknown` ones."""
        if now < self._review_at:
            return []
        self._review_at = now + self._timeout * self._chance.uniform(1, 2)
        directory, before, self._absent = self._directory, self._absent, set()
        for card in directory.absent():
            if card.id in before:
                del directory.cards[card.id]
                self._tries.pop(card.id, None)
                self._lost |= dict.fromkeys(card.addresses, now)
            else:
                self._absent.add(card.id)
        oldest = now - _REMEMBERED * self._timeout
        recent = [(address, since) for address, since in self._lost.items() if since > oldest]
        self._lost = dict(recent[-_MOST_LOST:])
        return directory.unknown()
