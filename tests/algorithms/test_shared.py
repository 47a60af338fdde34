"""Checks what SharedADC promises: its budget, its stability, and rows that stay put."""

from functools import partial

import networkx
import pytest
import torch
from torch import nn

import torch_adc
from tests.support.jobs import Point, build, flat, mlp, same, train
from tests.support.marks import soak
from torch_adc import compressors
from torch_adc.algorithms import SharedADC

SHAPE = 24, 48
_generator = torch.Generator().manual_seed(0)
TARGET = torch.randn(SHAPE, generator=_generator)
ROTATION = torch.linalg.qr(torch.randn(48, 48, generator=_generator)).Q
SPECTRA = {
    "one stiff direction": torch.tensor([1] + [0.02] * 47),
    "spread": torch.logspace(0, -2, 48),
    "all stiff": torch.ones(48),
}


def shared_model(replicas, optimizer):
    with optimizer.averaged():
        return [p.detach().clone() for p in replicas[0].parameters()]


def descend(base, spectrum, nodes=4, ratio=100, delay=1, steps=400, noise=1e-3, scale=1.0):
    """Fit a regression with correlated inputs, and return the loss over the initial loss."""
    root = ROTATION * SPECTRA[spectrum].sqrt() @ ROTATION.T
    model, algorithm = nn.ParameterList([torch.zeros(SHAPE)]), SharedADC(ratio, delay)
    replicas, optimizer = build(nodes, model=model, base=base, algorithm=algorithm)
    for _ in range(steps):
        for (x,) in replicas:
            errors = (x.detach() - scale * TARGET) @ root + scale * noise * torch.randn(SHAPE)
            x.grad = errors @ root
        optimizer.step()
    (x,) = shared_model(replicas, optimizer)
    return float(((x / scale - TARGET) @ root).square().sum() / (TARGET @ root).square().sum())


def sgd(share, momentum=0.9, nesterov=False):
    """Return SGD at a `share` of the largest rate at which one model of curvature 1 is stable."""
    limit = 2 * (1 + momentum) / (1 + 2 * momentum * nesterov)
    return partial(torch.optim.SGD, lr=share * limit, momentum=momentum, nesterov=nesterov)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spectrum", "base", "options"),
    [
        ("spread", sgd(0.8), {}),
        ("spread", sgd(0.1), {"nodes": 2, "ratio": 20}),
        ("all stiff", sgd(0.95), {"nodes": 3, "ratio": 10}),
        ("one stiff direction", sgd(0.95, 0), {"ratio": 200}),
        ("spread", sgd(0.8, nesterov=True), {"delay": 4}),
        *(
            soak(spectrum, sgd(share, momentum), {"ratio": ratio})
            for spectrum in SPECTRA
            for share in (0.1, 0.5, 0.95)
            for momentum in (0, 0.9)
            for ratio in (10, 200)
        ),
        soak("spread", sgd(0.5), {"nodes": 16, "ratio": 50}),
        soak("spread", sgd(0.01, 0.99), {"steps": 900}),
        soak("spread", sgd(0.8, 0.99), {"steps": 900}),
    ],
)
def test_sgd_converges_wherever_one_model_does(spectrum, base, options):
    assert descend(base, spectrum, **options) < 5e-3


@pytest.mark.slow
@pytest.mark.parametrize("scale", [1e-6, 1e4])
def test_adam_converges_at_any_scale(scale):
    base = partial(torch.optim.Adam, lr=0.02 * scale, eps=1e-8 * scale)
    assert descend(base, "spread", noise=0.1, scale=scale) < 5e-3


@pytest.mark.slow
def test_a_schedule_free_optimizer_converges():
    from schedulefree import AdamWScheduleFree

    model, base = nn.Sequential(nn.Linear(16, 16), nn.Linear(16, 16)), AdamWScheduleFree
    replicas, optimizer = build(2, model=model, base=partial(base, lr=0.05), algorithm=SharedADC(4))
    optimizer.train()
    for inputs in torch.randn(200, 2, 8, 16):
        optimizer.zero_grad()
        for replica, x in zip(replicas, inputs, strict=True):
            nn.functional.mse_loss(replica(x), x.flip(1) + 0.3 * torch.randn(8, 16)).backward()
        optimizer.step()
    with optimizer.averaged():
        optimizer.eval()
        assert nn.functional.mse_loss(replicas[0](x), x.flip(1)) < 0.02


def test_a_rate_at_which_one_model_diverges_raises_before_the_shared_model_overflows():
    with pytest.raises(FloatingPointError, match="lower learning rate"):
        descend(sgd(2, 0), "all stiff")


def test_sgd_s_own_rate_is_as_the_user_set_it_after_each_step():
    replicas, optimizer = build(4, "shared")
    seen = []
    optimizer._base.register_step_pre_hook(lambda base, *_: seen.append(base.param_groups[0]["lr"]))
    train(replicas, optimizer, 8)
    assert optimizer.param_groups[0]["lr"] == seen[0] == 0.05 and seen[-1] == pytest.approx(0.025)


@pytest.mark.parametrize("shape", [(300, 8), (40, 100), (600, 300), (50, 1), (4, 40, 64)])
def test_rows_that_no_node_touched_keep_their_bits(shape):
    start = torch.randn(shape)
    model, base = nn.ParameterList([start.clone()]), partial(torch.optim.Adam, lr=0.01)
    replicas, optimizer = build(3, model=model, base=base, algorithm=SharedADC(10))
    for _ in range(8):
        for node, (x,) in enumerate(replicas):
            x.grad = torch.zeros(shape)
            x.grad[node] = 1 + torch.rand(shape[1:])
        optimizer.step()
    (x,) = shared_model(replicas, optimizer)
    same(x[3:], start[3:])
    same(replicas[1][0].detach()[3:], start[3:])
    assert ((x - start)[:3].flatten(1).mean(1) < -0.01).all()


@pytest.mark.parametrize("shape", [(400, 16), (64, 300)])
@pytest.mark.parametrize(
    "base", [torch.optim.AdamW, partial(torch.optim.SGD, lr=0.01, momentum=0.9, weight_decay=0.01)]
)
def test_untouched_rows_keep_their_bits_under_weight_decay_too(shape, base):
    start = torch.randn(shape)
    model = nn.ParameterList([start.clone()])
    replicas, optimizer = build(2, model=model, base=base, algorithm=SharedADC(100))
    for _ in range(30):
        for (x,) in replicas:
            x.grad = torch.zeros_like(x)
            x.grad[:8] = torch.randn(8, shape[1])
        optimizer.step()
    (x,) = shared_model(replicas, optimizer)
    same(x[8:], start[8:])
    assert (x[:8] != start[:8]).all()


@pytest.mark.slow
@pytest.mark.parametrize("stacked", [False, True])
@pytest.mark.parametrize("base", [sgd(0.03, 0), partial(torch.optim.Adam, lr=0.02)])
def test_each_node_teaches_the_others_its_own_expert(base, stacked):
    targets = torch.randn(3, 32, 32) / 5
    model = nn.ParameterList([0 * targets] if stacked else list(0 * targets))
    replicas, optimizer = build(3, model=model, base=base, algorithm=SharedADC(100))
    for _ in range(200):
        for node, own in enumerate(replicas):
            if stacked:
                own[0].grad = torch.zeros_like(targets)
                own[0].grad[node] = own[0].detach()[node] - targets[node]
            else:
                own[node].grad = own[node].detach() - targets[node]
        optimizer.step()
    found = torch.stack(shared_model(replicas, optimizer)).view_as(targets)
    assert (found - targets).norm() < 0.15 * targets.norm()


@pytest.mark.parametrize(("nodes", "ratio", "delay"), [(2, 300, 1), (5, 100, 0), (9, 50, 4)])
def test_the_budget_holds_after_every_step_and_is_mostly_used(nodes, ratio, delay):
    model = nn.Sequential(nn.Linear(100, 200), nn.Linear(200, 30), nn.Linear(30, 300))
    replicas, optimizer = build(nodes, model=model, algorithm=SharedADC(ratio, delay))
    budget = 8 * flat([model]).numel() / ratio
    for step in range(1, 41):
        train(replicas, optimizer, 1)
        assert optimizer._driver.traffic.sent.max() <= step * budget
    used = optimizer.stats().bytes_sent / (40 * nodes * budget)
    assert used > (0.8 if delay < 2 else 0.3)  # A long delay also spaces the rounds.


def test_the_topology_is_complete_by_default_and_a_sparse_one_is_refused():
    replicas = torch_adc.replicate(mlp(), 5)
    base = torch.optim.SGD(replicas.parameters())
    wrap = partial(torch_adc.DecentralizedOptimizer, replicas, base, algorithm=SharedADC(5))
    assert wrap().topology.is_complete
    assert wrap(topology=networkx.complete_graph(5)).topology.is_complete
    with pytest.raises(ValueError, match="leave out topology=, or use LowRankADC"):
        wrap(topology="ring")
    with pytest.raises(ValueError, match="own compression"):
        wrap(compressor=compressors.Sign())


@pytest.mark.parametrize("bad", [{"ratio": 0.5}, {"ratio": "high"}, {"delay": -1}, {"delay": 1.5}])
def test_an_invalid_setting_is_named(bad):
    with pytest.raises(ValueError, match=f"{next(iter(bad))}="):
        SharedADC(**bad)


def test_a_model_too_small_for_its_ratio_warns_at_the_users_line():
    with pytest.warns(UserWarning, match="lower the ratio") as caught:
        train(*build(4, model=Point(5), algorithm=SharedADC()), 1)
    assert "torch_adc/" not in caught[0].filename
