"""Checks what LowRankADC promises beyond the conformance suite."""

import math
from functools import partial

import networkx
import pytest
import torch
from torch import nn

from tests.support.digits import digits, learn
from tests.support.internals import estimates, state_of
from tests.support.jobs import Point, build, flat, mlp, same, train
from tests.support.marks import soak
from tests.support.sketches import expanded
from torch_adc import DecentralizedOptimizer, compressors
from torch_adc.algorithms import DGD, LowRankADC
from torch_adc.kernels.whitening import whitened
from torch_adc.wire import link_messages

RING, LOLLIPOP = networkx.cycle_graph(4), networkx.lollipop_graph(3, 2)


def mixed():
    torch.manual_seed(0)
    return nn.ModuleList(
        [nn.Embedding(90, 24), nn.Conv2d(8, 16, 3), nn.LayerNorm(24), Point(1, None)]
    )


def bytes_by_node(optimizer):
    return torch.tensor(optimizer._driver.traffic.sent)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("model", "ratio", "topology", "nodes"),
    [
        (mixed, 4, "ring", 2),
        (mixed, 100, "ring", 3),
        (mixed, 300, "star", 4),
        (mixed, 1000, "complete", 6),
        (mlp, 300, "ring", 4),
        # A prime size cannot be reshaped to a matrix.
        (partial(Point, 20_011, None), 300, "ring", 2),
    ],
)
def test_each_node_keeps_its_budget_at_every_step_and_uses_it(model, ratio, topology, nodes):
    replicas, optimizer = build(
        nodes, model=model(), algorithm=LowRankADC(ratio), topology=topology
    )
    a_step, steps = 8 * flat(replicas).shape[1] / ratio, 40 if ratio < 300 else 150
    for step in range(1, steps + 1):
        train(replicas, optimizer, 1)
        assert bytes_by_node(optimizer).max() <= step * a_step
    assert bytes_by_node(optimizer).min() > 0.8 * steps * a_step
    links = len(optimizer.topology.edges.sources)
    assert optimizer.stats().bytes_uncompressed == steps * links * 4 * flat(replicas).shape[1]


@pytest.mark.slow
def test_a_budget_that_goes_unused_is_not_spent_in_one_burst():
    replicas, optimizer = build(2, model=mixed(), algorithm=LowRankADC(100))
    for _ in range(100):
        optimizer.step()
    before = bytes_by_node(optimizer)
    train(replicas, optimizer, 1)
    assert (bytes_by_node(optimizer) - before).max() < 4 * 8 * flat(replicas).shape[1] / 100


@pytest.mark.parametrize(("ratio", "delay"), [(20, 0), (20, 1), (200, 1)])
def test_a_turn_follows_the_equations(ratio, delay, monkeypatch):
    messages, encode = [], link_messages.encode
    monkeypatch.setattr(link_messages, "encode", lambda *a: messages.append(a[0]) or encode(*a))
    model = nn.Linear(60, 50, bias=False).double()
    replicas, optimizer = build(2, model=model, algorithm=LowRankADC(ratio, delay))
    while not messages:
        train(replicas, optimizer, 1)
    alone = build(2, model=model, algorithm=LowRankADC(ratio, delay=1))
    x, start = train(*alone, optimizer.stats().step), flat([model])
    like = [model.weight.detach()]
    q = torch.stack([expanded(m.parts, like)[0].flatten() for m in messages[:2]])
    assert ((x - start - q).norm(dim=1) < (x - start).norm(dim=1)).all()
    optimizer.zero_grad()
    for _ in range(delay):
        same(flat(replicas), x)
        optimizer.step()
    torch.testing.assert_close(flat(replicas), x + (q.flip(0) - q) / 2)
    if ratio == 200:  # At the lower ratio, the next turn has already begun.
        torch.testing.assert_close(
            estimates(state_of(optimizer)), (start + q.mean(0)).expand(2, -1)
        )


def test_the_mean_moves_along_the_whitened_outer_momentum():
    model, base = nn.Linear(60, 50, bias=False).double(), partial(torch.optim.SGD, lr=0.1)
    replicas, optimizer = build(2, model=model, base=base, algorithm=LowRankADC(200))
    x = train(replicas, optimizer, 16)  # The turn of step 16 is now in flight.
    moves = state_of(optimizer).ends[0, 1].memory["moves"].view(50, 60)
    wanted = 1.5 * (1 - math.exp(-16 / 55)) * whitened(moves).flatten()
    for node in replicas:
        node.weight.grad = torch.ones_like(node.weight)
    optimizer.step()
    assert wanted.norm() > 1e-3
    torch.testing.assert_close(flat(replicas).mean(0), x.mean(0) - 0.1 + wanted)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("graph", "ratio", "delay"),
    [
        (RING, 10, 1),
        (RING, 10, 6),
        (LOLLIPOP, 150, 1),
        soak(RING, 10, 0),
        soak(RING, 150, 1),
        *(soak(LOLLIPOP, 10, delay) for delay in (0, 1, 6)),
    ],
)
def test_without_updates_nodes_meet_at_their_mean(graph, ratio, delay):
    options = {"algorithm": LowRankADC(ratio, delay), "topology": graph}
    model, base = nn.Linear(12, 12).double(), partial(torch.optim.SGD, lr=1)
    replicas, optimizer = build(len(graph), model=model, base=base, **options)
    x = train(replicas, optimizer, 1)
    optimizer.zero_grad()
    for _ in range(250):
        optimizer.step()
        if delay < 2:  # At longer delays, a part of the mean is in flight.
            torch.testing.assert_close(flat(replicas).mean(0), x.mean(0))
    assert (flat(replicas) - x.mean(0)).norm() < 0.2 * (x - x.mean(0)).norm()


def test_different_initial_weights_are_sent_in_full_once_and_counted_as_start_up():
    models = [mlp(seed=seed) for seed in range(4)]
    mean, base = flat(models).mean(0), torch.optim.SGD(nn.ModuleList(models).parameters())
    optimizer = DecentralizedOptimizer(models, base, algorithm=LowRankADC(20), sync_init=False)
    for _ in range(3):
        optimizer.step()
    torch.testing.assert_close(flat(models), mean.expand(4, -1))
    assert 1 < optimizer.stats().startup_bytes / (8 * mean.nbytes) < 1.02
    assert optimizer.stats().bytes_sent < 3 * 4 * 2 * mean.nbytes / 20


@pytest.mark.slow
@pytest.mark.parametrize(
    ("ratio", "delay", "lr"),
    [
        soak(300, 1, 1),
        (300, 16, 1),
        (30, 2, 1),
        *(soak(300, delay, 1) for delay in (2, 4)),
        *(soak(30, delay, 1) for delay in (1, 4, 16)),
        soak(5, 1, 0.5),
    ],
)
def test_stiff_and_flat_directions_stay_stable_under_momentum(ratio, delay, lr):
    curvature = torch.logspace(-2.5, 0, 48)[:, None].expand(48, 64)
    base = partial(torch.optim.SGD, lr=lr, momentum=0.9)
    model = nn.ParameterList([torch.ones(48, 64)])
    replicas, optimizer = build(4, model=model, base=base, algorithm=LowRankADC(ratio, delay))
    generator = torch.Generator().manual_seed(0)
    for _ in range(600):
        for (x,) in replicas:
            x.grad = curvature * x.detach() + 1e-3 * torch.randn(48, 64, generator=generator)
        optimizer.step()
    assert flat(replicas).square().mean().sqrt() < 0.05


def test_the_number_of_threads_does_not_change_the_bits():
    results, threads = [], torch.get_num_threads()
    for count in 1, 3:
        torch.set_num_threads(count)
        torch.manual_seed(0)
        base = partial(torch.optim.SGD, lr=0.5)
        results.append(train(*build(2, "low-rank", nn.Linear(3001, 37), base), 4))
        assert torch.get_num_threads() == count
    torch.set_num_threads(threads)
    same(*results)


@pytest.mark.slow
def test_real_digits_are_learned_on_a_thousandth_of_the_bytes():
    accuracy, optimizer = learn(digits(), LowRankADC(1000))
    assert accuracy > learn(digits(), DGD())[0] - 1.5 > 88
    assert optimizer.stats().compression_ratio > 1000


def test_a_model_too_small_for_its_ratio_gives_a_warning():
    with pytest.warns(UserWarning, match=r"only every \d+ steps.*lower the ratio"):
        train(*build(2, model=Point(3), algorithm=LowRankADC()), 1)


@pytest.mark.parametrize(
    ("make", "text"),
    [
        (lambda: LowRankADC(0.5), "ratio=0.5"),
        (lambda: LowRankADC(float("inf")), "ratio=inf"),
        (lambda: LowRankADC(delay=-1), "delay=-1"),
        (lambda: LowRankADC(delay=1.5), "delay=1.5"),
        (lambda: build(2, "low-rank", compressor=compressors.Sign()), "leave that out"),
    ],
)
def test_an_invalid_setting_is_named_in_the_error(make, text):
    with pytest.raises(ValueError, match=text):
        make()


@pytest.mark.parametrize(
    ("ratio", "topology", "nodes", "interval"),
    [
        (200, "ring", 2, 4),
        (200, "ring", 4, 4),
        (200, "ring", 5, 6),
        (200, "torus", 16, 4),
        (20, "ring", 2, 1),
        (20, "ring", 4, 2),
    ],
)
def test_a_link_gets_its_turns_in_time_on_any_graph(ratio, topology, nodes, interval):
    replicas, optimizer = build(
        nodes, model=nn.Linear(200, 200), algorithm=LowRankADC(ratio), topology=topology
    )
    train(replicas, optimizer, 1)
    assert optimizer._driver._schedule.interval == interval
