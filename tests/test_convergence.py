"""The rules reach what their theory promises."""

import pytest
import torch

import torch_adc
from torch_adc import algorithms, compressors

from .support.jobs import Point, flat

# The four-node problem of Zhang et al.: f_i(x) = a_i (x − b_i)², least at 0.06.
A = torch.tensor([[-4.0], [2], [2], [5]], dtype=torch.float64)
B = torch.tensor([[0], [0.2], [-0.3], [0.1]], dtype=torch.float64)
W = torch.tensor([[1, 1, 1, 1], [1, 3, 0, 0], [1, 0, 3, 0], [1, 0, 0, 3]]).double() / 4


def solve(algorithm, steps, lr, eta=0.0, a=A, b=B, topology=W, size=50, compressor=None):
    """Each of the `size` coordinates is a trial of its own."""
    replicas = torch_adc.replicate(Point(size), len(a))
    base = torch.optim.SGD(replicas.parameters(), lr)
    optimizer = torch_adc.DecentralizedOptimizer(
        replicas, base, topology=topology, algorithm=algorithm, compressor=compressor
    )
    scheduler = torch_adc.DiminishingLR(optimizer, eta)
    for _ in range(steps):
        for replica, gradient in zip(replicas, 2 * a * (flat(replicas) - b), strict=True):
            replica.x.grad = gradient
        optimizer.step()
        scheduler.step()
    return flat(replicas), optimizer


def test_adc_reaches_the_fixed_point_of_dgd_and_direct_compression_does_not():
    fixed = torch.linalg.solve(torch.eye(4) - W + 0.02 * A.flatten().diag(), 0.02 * A * B)
    assert fixed.flatten().tolist() == pytest.approx(
        [0.06117455, 0.08032289, 0.01135737, 0.07226754]
    )
    assert (solve(algorithms.DGD(), 1000, 0.01)[0] - fixed).abs().max() < 1e-7
    assert (solve(algorithms.ADC(), 3000, 0.01)[0] - fixed).abs().mean() < 1e-3
    assert (solve(algorithms.NaiveCompressedDGD(), 3000, 0.01)[0] - fixed).abs().mean() > 0.1


def test_consensus_error_scales_with_the_step():
    errors = [solve(algorithms.ADC(), 4000, lr)[1].consensus_error() for lr in (0.004, 0.002)]
    assert errors[0] / errors[1] == pytest.approx(2, rel=0.1)


def test_consensus_error_vanishes_with_a_diminishing_step():
    errors = [solve(algorithms.ADC(), k, 0.02, 0.5)[1].consensus_error() for k in (400, 6400)]
    assert errors[1] < errors[0] / 3.5  # 1 / √k gives 4


@pytest.mark.parametrize("compressor", [None, compressors.TernGrad(), compressors.RandomK(0.5)])
def test_lead_reaches_the_exact_optimum_where_dgd_stalls(compressor):
    a, b = torch.rand(6, 12).double() + 0.5, 3 * torch.randn(6, 12).double()
    optimum = (a * b).sum(0) / a.sum(0)
    problem = {"a": a, "b": b, "topology": "ring", "size": 12}
    x, optimizer = solve(algorithms.LEAD(0.5), 600, 0.1, compressor=compressor, **problem)
    assert (x - optimum).abs().max() < 1e-8
    assert optimizer.stats().compression_ratio > 1.2
    assert (solve(algorithms.DGD(), 600, 0.1, **problem)[0] - optimum).abs().max() > 0.1


def test_lead_without_compression_is_nids():
    """Li, Shi and Yan's recursion has no dual variable, and so checks ours from outside."""
    half = (torch.eye(4) + W) / 2
    before = torch.zeros(4, 1).double()
    x = half @ (before - 0.01 * 2 * A * (before - B))
    for _ in range(39):
        before, x = x, half @ (2 * x - before - 0.01 * 2 * A * (x - before))
    ours, _ = solve(algorithms.LEAD(1), 40, 0.01, size=1, compressor=compressors.Identity())
    torch.testing.assert_close(ours, x, rtol=0, atol=1e-12)
