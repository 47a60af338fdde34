"""Checks that the algorithms converge as their theory says."""

import pytest
import torch

import torch_adc
from tests.support.jobs import Point, flat
from tests.support.marks import soak
from torch_adc import algorithms, compressors

pytestmark = pytest.mark.slow

# This is the problem of Zhang et al.: f_i(x) = a_i (x − b_i)², with the optimum 0.06.
A = torch.tensor([[-4.0], [2], [2], [5]], dtype=torch.float64)
B = torch.tensor([[0], [0.2], [-0.3], [0.1]], dtype=torch.float64)
W = torch.tensor([[1, 1, 1, 1], [1, 3, 0, 0], [1, 0, 3, 0], [1, 0, 0, 3]]).double() / 4
PAPER_COMPRESSOR = compressors.RandomRounding()


def solve(
    algorithm, steps, lr, eta=0.0, a=A, b=B, topology=W, size=50, compressor=None, schedule=None
):
    """Minimize a quadratic, with each of the `size` coordinates as an independent trial."""
    replicas = torch_adc.replicate(Point(size), len(a))
    base = torch.optim.SGD(replicas.parameters(), lr)
    optimizer = torch_adc.DecentralizedOptimizer(
        replicas, base, topology=topology, algorithm=algorithm, compressor=compressor
    )
    scheduler = torch_adc.DiminishingLR(optimizer, eta)
    if schedule:
        scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, schedule)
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
    assert (solve(algorithms.ADC(), 1000, 0.01)[0] - fixed).abs().max() < 1e-7
    assert (
        solve(algorithms.ADC(), 3000, 0.01, compressor=PAPER_COMPRESSOR)[0] - fixed
    ).abs().mean() < 1e-3
    assert (solve(algorithms.NaiveCompressedDGD(), 1000, 0.01)[0] - fixed).abs().mean() > 0.1


@pytest.mark.parametrize(
    ("compressor", "steps"), [(None, 1500), soak(None, 4000), soak(PAPER_COMPRESSOR, 4000)]
)
def test_consensus_error_scales_with_the_step(compressor, steps):
    runs = (solve(algorithms.ADC(), steps, lr, compressor=compressor) for lr in (0.004, 0.002))
    errors = [optimizer.consensus_error() for _, optimizer in runs]
    assert errors[0] / errors[1] == pytest.approx(2, rel=0.1)


def test_consensus_error_vanishes_with_a_diminishing_step():
    runs = (solve(algorithms.ADC(), k, 0.02, 0.5, compressor=PAPER_COMPRESSOR) for k in (200, 3200))
    errors = [optimizer.consensus_error() for _, optimizer in runs]
    assert errors[1] < errors[0] / 3.5  # A decay as 1 / √k would give 4.


@pytest.mark.parametrize(
    "compressor", [None, soak(compressors.TernGrad()), soak(compressors.RandomK(0.5))]
)
def test_lead_reaches_the_exact_optimum_where_dgd_stalls(compressor):
    a, b = torch.rand(6, 12).double() + 0.5, 3 * torch.randn(6, 12).double()
    optimum = (a * b).sum(0) / a.sum(0)
    problem = {"a": a, "b": b, "topology": "ring", "size": 12}
    x, optimizer = solve(algorithms.LEAD(0.5), 600, 0.1, compressor=compressor, **problem)
    assert (x - optimum).abs().max() < 1e-8
    assert optimizer.stats().compression_ratio > 1.2
    assert (solve(algorithms.DGD(), 600, 0.1, **problem)[0] - optimum).abs().max() > 0.1


class Undeclared(compressors.RandomK):
    relative_variance = torch_adc.Compressor.relative_variance


def heterogeneous_problem(nodes, size=300):
    """Return a problem in which every node has a different optimum, and the joint optimum."""
    b = 1 + torch.randn(nodes, size).double()
    return {"a": torch.full_like(b, 0.5), "b": b, "size": size}, b.mean(0)


@pytest.mark.parametrize(
    ("compressor", "topology"),
    [
        (compressors.RandomK(0.7), "complete"),
        (compressors.RandomK(0.1), "ring"),
        (Undeclared(0.2), "complete"),
        soak(compressors.RandomK(0.7), "ring"),
        soak(compressors.RandomK(0.1), "complete"),
        soak(Undeclared(0.2), "ring"),
        *(
            soak(compressor, topology)
            for compressor in (
                compressors.RandomK(0.5),
                compressors.TernGrad(),
                compressors.QSGD(2),
            )
            for topology in ("ring", "complete")
        ),
    ],
    ids=str,
)
def test_lead_converges_with_high_variance_compressors(compressor, topology):
    problem, optimum = heterogeneous_problem(5)
    x, _ = solve(algorithms.LEAD(), 600, 0.05, topology=topology, compressor=compressor, **problem)
    assert (x - optimum).norm(dim=1).max() < 0.01 * optimum.norm()


@pytest.mark.parametrize(
    "schedule",
    [
        lambda step: 1e-7 if 10 <= step < 20 else 1,
        lambda step: 1e-9 if step < 5 else 1,
        lambda step: min(1, step / 10),
        lambda step: 1 if step % 7 else 1e-4,
    ],
    ids=["dip", "jump", "warm-up", "jitter"],
)
def test_lead_stays_near_the_optimum_when_the_rate_falls_and_rises(schedule):
    problem, optimum = heterogeneous_problem(4)
    for steps, bound in (25, 1), (250, 1e-6):
        x, _ = solve(algorithms.LEAD(), steps, 0.1, topology="ring", schedule=schedule, **problem)
        assert (x - optimum).norm(dim=1).max() < bound * optimum.norm()


def test_ecd_approaches_the_fixed_point_of_dgd():
    fixed = torch.linalg.solve(torch.eye(4) - W + 0.02 * A.flatten().diag(), 0.02 * A * B)
    runs = (
        solve(algorithms.ECD(), k, 0.01, compressor=compressors.RandomRounding(0.1))
        for k in (400, 6400)
    )
    early, late = ((x - fixed).abs().mean() for x, _ in runs)
    assert late < min(early / 3, 0.01)  # The estimates' noise falls as 1 / √k, which gives 4.


def test_qdgd_approaches_the_optimum_as_its_steps_shrink():
    """With the authors' steps for δ = 0.4, the squared error falls as T^−δ."""
    problem, optimum = heterogeneous_problem(4, 100)
    errors = []
    for steps in 100, 3200:
        epsilon, alpha = 8 * steps**-0.6, 0.3 * steps**-0.2
        x, _ = solve(algorithms.QDGD(epsilon), steps, alpha * epsilon, topology="ring", **problem)
        errors.append((x - optimum).square().mean())
    assert errors[1] < min(errors[0] / 3.5, 0.02)  # The theory gives 32^δ = 4.


def test_lead_without_compression_is_nids():
    """Li, Shi and Yan's recursion has no dual variable, and so checks ours from outside."""
    half = (torch.eye(4) + W) / 2
    before = torch.zeros(4, 1).double()
    x = half @ (before - 0.01 * 2 * A * (before - B))
    for _ in range(39):
        before, x = x, half @ (2 * x - before - 0.01 * 2 * A * (x - before))
    ours, _ = solve(algorithms.LEAD(1), 40, 0.01, size=1, compressor=compressors.Identity())
    torch.testing.assert_close(ours, x, rtol=0, atol=1e-12)
