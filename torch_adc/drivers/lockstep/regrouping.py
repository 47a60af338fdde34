"""Lets the survivors of a failure agree on one shared model, and on who owns its tiles.

An owner may die after sending its move to only some ranks. So a round counts if any survivor has
applied it, and that survivor hands its moves on. All later rounds are dropped.
"""

import operator
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from ...errors import PeerError
from ...exchanges.shared import recovery
from ...exchanges.shared.exchange import SharedExchange
from .collectives import LinkedCall
from .dispatcher import GOSSIP_KINDS, Kind
from .peers import Peers


class _Report(NamedTuple):
    """`heard` is the step of a rank's latest applied round, and `lacking` has rounds' steps."""

    links: list[int]
    step: int
    heard: int
    lacking: list[int]


def regroup(exchange: SharedExchange, peers: Peers, ranks: Sequence[int]) -> list[int]:
    """Regroup with all reachable ranks, and return the links that this rank reported to them."""
    call, state = (
        LinkedCall("the recovery from a failure", peers, kind=Kind.REGROUP),
        exchange.state,
    )
    while True:
        mine = list(peers.live), state.step, state.heard, recovery.lacking_moves(state)
        # Gossip that is still on its way belongs to rounds that are dropped or handed on.
        gathered = call.gather(mine, skip=GOSSIP_KINDS)
        reports = {rank: _Report(*report) for rank, report in gathered.items()}
        links = {rank: report.links for rank, report in reports.items()}
        members, owners = _members_and_owners(links, peers.rank)
        heard, source = max((report.heard, -rank) for rank, report in reports.items())
        wanted = {step for each in reports.values() for step in each.lacking if step <= heard}
        if members != set(reports):
            for peer in set(peers.live) - members:
                peers.reject(peer, PeerError("too many links are lost for us to share one model"))
            continue
        if not wanted:
            break
        offer = recovery.applied_moves(state, wanted) if peers.rank == -source else []
        recovery.take_moves(state, moves := call.reduce(offer, operator.add))
        if not moves and set(call.gather(None)) == members:
            break  # The source is alive, so those rounds are of a state that a load has replaced.
    exchange.regroup(
        [node for node, rank in enumerate(ranks) if rank in members],
        [node for node, rank in enumerate(ranks) if rank in owners],
        start=max(report.step for report in reports.values()),
        kept=heard,
    )
    return mine[0]


def _members_and_owners(links: Mapping[int, list[int]], rank: int) -> tuple[set[int], set[int]]:
    """Return the ranks that go on together with `rank`, and those of them that reach all others.

    Only an owner needs a link to everyone, so one lost link costs no member. If no rank has all its
    links, the one with the most keeps its neighbours, and the rest form groups in the same way.
    """
    reach = {a: {a} | {b for b in links[a] if a in links.get(b, ())} for a in links}
    left = set(links)
    while True:
        members = max((reach[each] & left for each in sorted(left)), key=len)
        if rank in members:
            return members, {each for each in members if reach[each] >= members}
        left -= members
