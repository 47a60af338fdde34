"""Tests the rules that all members of a swarm apply alike: shares, owners and branches."""

import math
from collections import Counter

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_adc.exchanges.shared.plan import fixed_shares
from torch_adc.exchanges.shared.swarm import ownership
from torch_adc.exchanges.shared.swarm.copies import prevails
from torch_adc.wire.membership import Role
from torch_adc.wire.owner_messages import Head

READY = Role(1, has_model=True, reached=True)
SHAPES = st.lists(st.lists(st.integers(1, 150), max_size=2).map(torch.Size), min_size=1, max_size=9)
HEADS = st.builds(Head, *(st.integers(0, most) for most in (9, 9, 60, 3, 60)))


@given(SHAPES)
def test_the_shares_hold_every_value_once(shapes):
    counts = [torch.zeros(shape) for shape in shapes]
    for group in fixed_shares(shapes):
        for region in group.blocks:
            region.of(counts[region.tensor]).add_(1)
    assert all(each.eq(1).all() for each in counts)


@pytest.mark.parametrize(
    ("size", "shares"), [(600, 1), (64_000, 12), (10**6, 24), (16 * 10**6, 48), (10**9, 96)]
)
def test_the_shares_are_of_about_one_size(size, shares):
    sizes = [group.nbytes for group in fixed_shares([torch.Size([size // 200, 200])])]
    assert len(sizes) == shares and max(sizes) < 1.1 * min(sizes)


@pytest.mark.parametrize("count", [2, 5, 12, 32])
def test_loads_are_even_and_a_departure_moves_few_shares(count):
    weights = {f"{n:012x}": 1.0 for n in range(count)}
    before = ownership.assign(96, weights)
    assert max(Counter(before).values()) == math.ceil(96 / count)
    after = ownership.assign(96, dict(list(weights.items())[1:]))
    assert sum(map(str.__ne__, before, after)) <= 96 / count + 96 / 5


def test_a_large_swarm_has_few_owners_and_they_keep_to_the_budget():
    roles = {f"{n:012x}": READY for n in range(256)}
    candidates = ownership.candidates(roles, list(roles), 96)
    owners = ownership.assign(96, ownership.weights(roles, candidates))
    groups = fixed_shares([torch.Size([10**6, 1000])])
    assert len(set(owners)) == len(candidates) == 32
    ones = sum(group.nbytes for group in groups)
    assert ownership.bytes_in_a_period(groups, owners, 256) == pytest.approx(
        ones * (1 + 254 / 32), 0.01
    )


def test_only_listeners_that_are_ready_reachable_and_willing_own_shares():
    roles = {
        "a": READY,
        "b": READY._replace(halvings=1),
        "c": READY._replace(halvings=3),
        "d": READY._replace(has_model=False),
        "e": READY._replace(reached=False),
        "f": READY,
        "behind NAT": READY._replace(unreachable=("f",)),
    }
    assert ownership.weights(roles, ownership.candidates(roles, "abcdef", 96)) == {"a": 1, "b": 0.5}
    assert ownership.weights(roles, "cd") == {"c": 0.125}


def test_it_takes_most_owners_to_outvote_and_over_a_quarter_cannot_be():
    def outvoted(*findings):
        roles = dict.fromkeys("abcde", READY)
        for owner, accused in zip("abc", findings, strict=False):
            roles[owner] = READY._replace(accused=tuple((each, "unlike") for each in accused))
        return set(ownership.outvoted(roles, set("abc")))

    assert [outvoted("e"), outvoted("e", "de"), outvoted("de", "de")] == [set(), {"e"}, set()]


@given(HEADS, HEADS)
def test_two_copies_never_replace_each_other(one, other):
    assert not (prevails(one, other) and prevails(other, one))


def test_more_work_wins_unless_two_branches_are_close():
    lowest = Head(9, 1, 1100, leader=1, since=0)
    assert prevails(lowest, Head(9, 2, 1120, leader=2, since=1000))
    assert prevails(Head(9, 2, 1200, leader=2, since=1000), lowest)
    assert prevails(Head(9, 2, 1120, leader=2, since=1110), lowest)  # It is its continuation.
    assert prevails(lowest._replace(leader=5), Head(1, 2, 1090))  # That is a save.
