"""Works out from the members' roles who owns each share, and how far apart the rounds must be.

Members that know the same roles get the same results, and nothing depends on their always doing so.
"""

import functools
import math
import random
from collections import Counter
from collections.abc import Mapping, Sequence

from ....wire.membership import MemberRecord, Role
from ....wire.owner_messages import MOST_HEADER
from ..plan import Group

MOST_OWNERS = 32  # Each member keeps a link to each, so this bounds the links of all others.
MOST_HALVINGS = 3  # After so many, a listener owns nothing while another can.
_SPARE = 2  # Members also link to so many more listeners than there are shares.


def roles_in(records: Sequence[MemberRecord], run: int) -> dict[str, Role]:
    return {each.id: each.role for each in records if each.role and each.role.run == run}


def candidates(roles: Mapping[str, Role], listeners: Sequence[str], shares: int) -> list[str]:
    """Return the listeners to which all members keep a link, the most suitable first."""
    complaints = Counter(member for role in roles.values() for member in role.unreachable)

    def rank(member: str) -> tuple[bool, int, int, str]:
        role = roles[member]
        return not (role.has_model and role.reached), complaints[member], role.halvings, member

    return sorted(listeners, key=rank)[: min(MOST_OWNERS, shares + _SPARE)]


def weights(roles: Mapping[str, Role], candidates: Sequence[str]) -> dict[str, float]:
    """Return the candidates that can own shares, each with its relative part of them."""
    complaints = Counter(member for role in roles.values() for member in role.unreachable)
    ready = [each for each in candidates if roles[each].has_model and roles[each].reached]
    fewest = min((complaints[each] for each in ready), default=0)
    halvings = {each: roles[each].halvings for each in ready if complaints[each] == fewest}
    willing = {each: count for each, count in halvings.items() if count < MOST_HALVINGS}
    return {each: 0.5**count for each, count in (willing or halvings).items()}


@functools.lru_cache(4 * MOST_OWNERS)
def _scores(member: str, shares: int) -> list[float]:
    chance = random.Random(member)
    return [chance.random() for _ in range(shares)]


def assign(shares: int, weights: Mapping[str, float]) -> list[str]:
    """Return each share's owner, by rendezvous hashing with bounded loads.

    The highest-scoring pairs are matched first, so an owner that comes or goes moves few shares.
    """
    total = sum(weights.values())
    room = {member: math.ceil(shares * weight / total) for member, weight in weights.items()}
    pairs = [(s, n, member) for member in weights for n, s in enumerate(_scores(member, shares))]
    owners: dict[int, str] = {}
    for _, number, member in sorted(pairs, reverse=True):
        if number not in owners and room[member]:
            owners[number] = member
            room[member] -= 1
    return [owners[number] for number in range(shares)]


def _cost(group: Group) -> int:
    return group.nbytes + len(group.blocks) + MOST_HEADER


def bytes_of(member: str, groups: Sequence[Group], owners: Sequence[str], members: int) -> int:
    """Return the most that a member sends while each share has one round."""
    pairs = zip(groups, owners, strict=True)
    return sum(_cost(group) * (max(members - 1, 1) if o == member else 1) for group, o in pairs)


def bytes_in_a_period(groups: Sequence[Group], owners: Sequence[str], members: int) -> int:
    """Return what the busiest member sends while each share has one round.

    If fewer than half of the members own shares, although there are shares for more, this is what
    it would send if half did. The few owners then bear more, and training is not slowed for them.
    """
    members = max(members, 2)
    costs = list(map(_cost, groups))

    def busiest(owners: Sequence[object]) -> int:
        loads: Counter[object] = Counter()
        for owner, cost in zip(owners, costs, strict=True):
            loads[owner] += cost
        return sum(costs) + (members - 2) * max(loads.values())

    half = min(math.ceil(members / 2), MOST_OWNERS, len(groups))
    if len(set(owners)) >= half:
        return busiest(owners)
    return min(busiest(owners), busiest([number % half for number in range(len(groups))]))


def outvoted(roles: Mapping[str, Role], owners: set[str]) -> dict[str, str]:
    """Return the members that most owners accuse, each with the fault that most of those find.

    Nobody is outvoted unless more members remain. If over a quarter differ in the same way, they
    are taken to have other data.
    """
    faults: dict[str, Counter[str]] = {}
    for owner in sorted(owners & roles.keys()):
        for member, fault in dict(roles[owner].accused).items():
            faults.setdefault(member, Counter())[fault] += 1
    found = {
        member: votes.most_common(1)[0][0]
        for member, votes in faults.items()
        if member in roles and not roles[member].always_count and 2 * votes.total() > len(owners)
    }
    counts, trainers = Counter(found.values()), sum(not role.serves for role in roles.values())
    found = {m: fault for m, fault in found.items() if counts[fault] <= max(trainers // 4, 1)}
    return found if 2 * len(found) < trainers else {}
