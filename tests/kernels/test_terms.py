"""Compares LowRankADC's loops with their torch fallbacks, which sum in other orders."""

import numpy as np
import pytest
import torch

from tests.support.jobs import same
from tests.support.sketches import compressed, tiled
from torch_adc.compressors import sketch, ternary
from torch_adc.kernels import runtime, terms, tiles

SHAPES = (41, 92), (70, 3, 3, 5), (33, 64), (20, 20)


def both(monkeypatch, compute):
    in_loops = compute()
    monkeypatch.setattr(runtime, "USE_LOOPS", False)
    monkeypatch.setattr(tiles, "_CACHED", 1500)
    return in_loops, compute()


def some_terms(counts, dtype):
    tensors = [torch.randn(shape, dtype=dtype) for shape in SHAPES]
    tiling = tiled(tensors, (2, 3))
    parts = sketch.pack(compressed(tensors, counts, tiling=tiling), len(tensors))
    return sketch.unpack(parts, tiling, tensors[0])


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("others", [[1, 5, -1, 0], [0, 0, 0, 0]])
def test_the_loop_and_its_fallback_add_the_same_terms(monkeypatch, dtype, others):
    first, second = some_terms([7, -2, 0, 0], dtype), some_terms(others, dtype)
    start = [torch.randn(shape, dtype=dtype) for shape in SHAPES]

    def compute():
        kinds, shares = (dtype, dtype, torch.bfloat16), [(-0.5, 0.5), (0, 0.25), (0.5, 0.5)]
        sums = [[each.to(kind, copy=True) for each in start] for kind in kinds]
        targets = [terms.Target(each, *its) for each, its in zip(sums, shares, strict=True)]
        terms.add(tiled(start, (2, 3)), targets, first, second)
        return sums

    in_loops, in_torch = both(monkeypatch, compute)
    torch.testing.assert_close(in_loops, in_torch)
    assert not in_loops[0][0].equal(start[0]) and in_loops[0][3].equal(start[3])


def test_both_ends_of_a_link_round_their_outer_momentum_alike(monkeypatch):
    one, two = some_terms([7, -2, 3, 0], torch.float32), some_terms([4, 5, 0, 2], torch.float32)
    like = [torch.zeros(shape) for shape in SHAPES]

    def compute():
        ends = [[torch.ones(shape, dtype=torch.bfloat16) for shape in SHAPES] for _ in range(2)]
        for momentum, heard in zip(ends, [(one, two), (two, one)], strict=True):
            targets = [terms.Target(like, -0.5, 0.5), terms.Target(momentum, 0.5, 0.5)]
            terms.add(tiled(like, (2, 3)), targets, *heard)
        return ends

    for ends in both(monkeypatch, compute):
        same(*ends)


@pytest.mark.parametrize("shape", [(40, 90), (90, 40), (65, 65), (3, 100)])
@pytest.mark.parametrize("share", [0, 0.3, 0.75])
def test_the_search_finds_the_same_terms(monkeypatch, shape, share):
    matrices = torch.randn(4, *shape, dtype=torch.float64)
    matrices[1] **= 3
    matrices[2] = 0
    rank = max(int(share * min(shape)), 1)
    in_loops, in_torch = both(
        monkeypatch, lambda: ternary.factors(matrices.clone(), rank, None, precise=False)
    )
    assert np.array_equal(in_loops.symbols, in_torch.symbols)
    torch.testing.assert_close(in_loops[1:], in_torch[1:])
