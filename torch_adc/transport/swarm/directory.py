"""Every member's card, and so the whole graph as one member knows it."""

from collections.abc import Iterable, Iterator, Set

from ...wire.membership import MemberRecord


class Directory:
    """A link counts once both ends list it, and a member while a chain of links leads to it.

    So nobody has to declare another dead: it is enough that its neighbours no longer list it.
    """

    def __init__(self, me: str, addresses: tuple[str, ...]) -> None:
        self.me = me
        self.cards = {me: MemberRecord(me, 0, addresses, ())}
        self._hops: dict[str, int] | None = None

    @property
    def own(self) -> MemberRecord:
        return self.cards[self.me]

    def revise(self, addresses: Iterable[str], links: Iterable[str]) -> bool:
        """Change this member's own card. Returns whether that made a difference."""
        old = self.own
        new = MemberRecord(self.me, old.version + 1, tuple(addresses), tuple(sorted(links)))
        if new[2:] != old[2:]:
            self.cards[self.me], self._hops = new, None
        return self.own is new

    def merge(self, cards: Iterable[MemberRecord]) -> list[str]:
        """Returns whose were news."""
        news = []
        for card in cards:
            known = self.cards.get(card.id)
            if (known is None or known.version < card.version) and card.id != self.me:
                self.cards[card.id], self._hops = card, None
                news.append(card.id)
        return news

    def hops(self) -> dict[str, int]:
        """How many links away each member is, nearest first."""
        if self._hops is None:
            self._hops = {}
            for member, before in self._search(frozenset(), None):
                self._hops[member] = self._hops.get(before, -1) + 1
        return self._hops

    def present(self) -> tuple[MemberRecord, ...]:
        return tuple(self.cards[member] for member in self.hops())

    def absent(self) -> list[MemberRecord]:
        present = self.hops()
        return [card for card in self.cards.values() if card.id not in present]

    def unknown(self) -> list[str]:
        """Members that others list, and whose cards have not come."""
        listed = (member for card in self.present() for member in card.links)
        return sorted({member for member in listed if member not in self.cards})

    def can_spare(self, neighbor: str) -> bool:
        """Whether two other ways lead to a neighbour, with no member in common."""
        used: set[str] = set()
        for _ in range(2):
            parents = {}
            for member, before in self._search(used, neighbor):
                parents[member] = before
                if member == neighbor:
                    break
            else:
                return False
            while (member := parents[member]) != self.me:
                used.add(member)
        return True

    def _search(self, avoided: Set[str], not_directly: str | None) -> Iterator[tuple[str, str]]:
        """Breadth first: each member, and the one before it."""
        yield self.me, ""
        cards, seen, queue = self.cards, {self.me, *avoided}, [self.me]
        for member in queue:
            for other in cards[member].links:
                if other in seen or other not in cards or member not in cards[other].links:
                    continue
                if other != not_directly or member != self.me:
                    seen.add(other)
                    queue.append(other)
                    yield other, member
