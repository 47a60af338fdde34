"""Tests how `partition` splits a data set among nodes."""

import pytest
import torch
from torch.utils.data import Subset, TensorDataset

from tests.support.jobs import same
from torch_adc.data import partition

LABELS = torch.arange(1003) % 10
DATA = TensorDataset(torch.arange(1003), LABELS)


def skew(shards):
    return sum(LABELS[s.indices].bincount().max() / len(s) for s in shards) / len(shards)


@pytest.mark.parametrize("method", ["iid", "dirichlet", "sorted"])
def test_shards_are_disjoint_equal_and_reproducible(method):
    before = torch.get_rng_state()
    shards = [shard.indices for shard in partition(DATA, 8, method)]
    assert [len(shard) for shard in shards] == [125] * 8
    assert len({index for shard in shards for index in shard}) == 1000
    assert shards == [shard.indices for shard in partition(DATA, 8, method)]
    assert shards != [shard.indices for shard in partition(DATA, 8, method, seed=1)]
    whole = partition(DATA, 8, method, drop_last=False)
    assert sorted(index for shard in whole for index in shard.indices) == list(range(1003))
    same(torch.get_rng_state(), before)


def test_skew_follows_the_method():
    assert skew(partition(DATA, 10)) < 0.2
    assert skew(partition(DATA, 10, "dirichlet", alpha=100)) < 0.2
    assert skew(partition(DATA, 10, "dirichlet", alpha=0.05)) > 0.55
    assert skew(partition(DATA, 10, "sorted")) > 0.97


@pytest.mark.parametrize("dataset", [list(DATA), Subset(DATA, range(1003))])
def test_labels_are_found(dataset):
    expected = partition(range(1003), 4, "sorted", labels=LABELS)
    assert [s.indices for s in partition(dataset, 4, "sorted")] == [s.indices for s in expected]


@pytest.mark.parametrize(
    ("arguments", "options", "text"),
    [
        ((DATA, 2000), {}, "fewer nodes"),
        ((DATA, 0), {}, "n=0"),
        ((DATA, 2, "skewed"), {}, "unknown"),
        ((DATA, 2, "dirichlet"), {"alpha": 0}, "alpha=0"),
        ((DATA, 2, "sorted"), {"labels": [1, 2]}, "one for each"),
        ((range(9), 2, "sorted"), {}, "pass labels="),
    ],
)
def test_bad_input(arguments, options, text):
    with pytest.raises(ValueError, match=text):
        partition(*arguments, **options)
