"""Checks what LatticeADC promises beyond the conformance suite."""

import networkx
import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler

import torch_adc
from tests.support.digits import digits, learn
from tests.support.internals import state_of
from tests.support.jobs import Point, build, flat, train
from tests.support.marks import soak
from torch_adc import algorithms, compressors


@pytest.mark.slow
def test_digits_are_learned_on_a_hundredth_of_the_bytes():
    exact, _ = learn(digits(), algorithms.DGD())
    accuracy, optimizer = learn(digits(), algorithms.LatticeADC())
    _, coarse = learn(digits(), algorithms.LatticeADC(3))
    assert accuracy > exact - 0.7 > 89
    assert coarse.stats().compression_ratio > 2 * optimizer.stats().compression_ratio > 200


@pytest.mark.slow
def test_skew_is_noticed_and_corrected():
    exact, _ = learn(digits(), algorithms.DGD(), "sorted")
    corrected, optimizer = learn(digits(), algorithms.LatticeADC(), "sorted")
    uncorrected, _ = learn(digits(), algorithms.LatticeADC(drift_correction=False), "sorted")
    assert corrected > max(exact, uncorrected + 1)
    assert optimizer.stats().compression_ratio > 40


def noisy_quadratic(steps, nodes=4, schedule=lambda step: 1, size=2000, **options):
    """Return each step's bytes, and the distance to the optimum of 1 after every 100 steps."""
    replicas, optimizer = build(
        nodes,
        model=Point(size, torch.float32),
        base=lambda p: torch.optim.SGD(p, lr=0.02),
        algorithm=algorithms.LatticeADC(),
        **options,
    )
    scheduler, sent, distances = lr_scheduler.LambdaLR(optimizer, schedule), [0], []
    for step in range(1, steps + 1):
        for replica in replicas:
            replica.x.grad = replica.x.detach() - 1 + torch.randn(size)
        optimizer.step()
        scheduler.step()
        sent.append(optimizer.stats().bytes_sent)
        if step % 100 == 0:
            distances.append((flat(replicas) - 1).square().mean().sqrt())
    return torch.tensor(sent).diff().float(), torch.stack(distances)


@pytest.mark.slow
@pytest.mark.parametrize("steps", [4000, soak(50_000)])
def test_error_and_bytes_do_not_grow_at_a_constant_rate(steps):
    sent, distances = noisy_quadratic(steps, nodes=2, size=500, schedule=lambda step: 5)
    assert distances.max() < 1  # The nodes started at a distance of 1.
    for series in sent, distances:
        tenths = series.view(10, -1).mean(1)
        assert tenths[2:].max() < 1.05 * tenths[1]


@pytest.mark.slow
@pytest.mark.parametrize(
    "schedule",
    [
        lambda step: min(1, step / 100),
        lambda step: 0.1 ** (step // 300),
        lambda step: max(0, 1 - step / 600),
        lambda step: 1 - step % 200 / 199,
    ],
    ids=["warm-up from 0", "steps", "decay to 0 and stay", "restarts"],
)
def test_schedules_need_no_tuning(schedule):
    sent, distances = noisy_quadratic(800, schedule=schedule)
    assert distances[-1] < 0.25 and sent.mean() < 8 * 4 * 2000 / 50


@pytest.mark.slow
def test_a_matrix_that_barely_contracts_is_stable():
    w = (
        0.49 * networkx.to_numpy_array(networkx.cycle_graph(4))
        + 0.02 * torch.eye(4).double().numpy()
    )
    sent, distances = noisy_quadratic(800, topology=w)
    assert distances[-1] < 0.25 and sent.mean() < 8 * 4 * 2000 / 50


def test_a_tensor_that_one_node_alone_trains_costs_the_others_little():
    replicas, optimizer = build(3, model=Point(5000), algorithm=algorithms.LatticeADC())
    for _ in range(300):
        replicas[0].x.grad = replicas[0].x.detach() - 30 + torch.randn(5000).double()
        optimizer.step()
    assert flat(replicas).mean(1).min() > 28 and optimizer.stats().compression_ratio > 40


def test_the_network_mean_moves_by_the_updates_alone():
    replicas = torch_adc.replicate(Point(300), 5)
    base = torch.optim.SGD(replicas.parameters(), lr=0.1)
    optimizer = torch_adc.DecentralizedOptimizer(
        replicas, base, topology="star", algorithm=algorithms.LatticeADC(0.1)
    )
    total, bias = (
        torch.zeros(300).double(),
        2 * torch.randn(5, 300).double() * torch.arange(5)[:, None],
    )
    for _ in range(200):
        for replica, gradient in zip(replicas, flat(replicas) - bias, strict=True):
            replica.x.grad = gradient
            total -= 0.1 * gradient / 5
        optimizer.step()
    whole = flat(replicas) + state_of(optimizer).memory["hidden"]
    torch.testing.assert_close(whole.mean(0), total, rtol=0, atol=1e-10)


@pytest.mark.slow
def test_gossip_without_updates_stays_cheap_and_within_a_grid_step():
    replicas, optimizer = build(3, model=nn.Linear(50, 50), algorithm=algorithms.LatticeADC())
    train(replicas, optimizer, 30)
    optimizer.zero_grad()
    for _ in range(1500):
        optimizer.step()
    stats = optimizer.stats()
    assert stats.compression_ratio > 100
    assert flat(replicas).std(0).mean() < 0.5 / stats.amplification


def test_an_invalid_setting_is_named_in_the_error():
    with pytest.raises(ValueError, match="coarseness=0"):
        algorithms.LatticeADC(0)
    with pytest.raises(ValueError, match="own rounding"):
        build(2, "lattice", compressor=compressors.Sign())
