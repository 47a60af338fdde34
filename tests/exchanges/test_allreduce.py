"""Tests the tree all-reduce that both drivers use, with its messages in any order."""

import operator

from hypothesis import given
from hypothesis import strategies as st

from torch_adc.exchanges.allreduce import TreeAllReduce


def reduced(parents, random, lost=None):
    """Return each participant's result. All that `lost` sends to its parent arrives as None."""
    trees = [
        TreeAllReduce({n}, operator.or_, parent, [k for k, p in enumerate(parents) if p == n])
        for n, parent in enumerate(parents)
    ]
    while senders := [n for n, tree in enumerate(trees) if tree.outbox]:
        sender = random.choice(senders)
        links, value = trees[sender].outbox.pop(0)
        for link in links:
            if link == parents[sender]:
                trees[link].add(sender, None if sender == lost else value)
            else:
                trees[link].finish(value)
    assert all(tree.done for tree in trees)
    return [tree.value for tree in trees]


TREES = st.lists(st.integers(0), min_size=1, max_size=9).map(
    lambda draws: [None, *(draw % n for n, draw in enumerate(draws, 1))]
)


@given(TREES, st.randoms())
def test_all_get_the_combination_of_all_values(parents, random):
    assert reduced(parents, random) == [set(range(len(parents)))] * len(parents)


@given(TREES, st.randoms())
def test_a_lost_part_fails_it_for_all(parents, random):
    lost = random.randrange(1, len(parents))
    assert reduced(parents, random, lost) == [None] * len(parents)
