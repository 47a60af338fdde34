"""Checks that ADC's default grids suit any model, and that older runs keep the paper's grid."""

import math
from functools import partial
from pathlib import Path

import networkx
import pytest
import torch
from torch import nn
from torch.optim import SGD, Adam

import torch_adc
from tests.support.jobs import Point, build, flat, mlp, same, train
from tests.support.marks import soak
from tests.support.processes import launch
from torch_adc import algorithms, compressors, load_checkpoint, save_checkpoint

RELEASED_CHECKPOINT = Path(__file__).parents[1] / "fixtures" / "format-1" / "adc"
STEPS = 150


class Halves(nn.Module):
    """Starts as a linear map of zeros, and scales each half of its inputs by its own unit."""

    def __init__(self, units, dtype):
        super().__init__()
        self.units = units
        self.weights = nn.ParameterList(torch.zeros(24, 32, dtype=dtype) for _ in units)

    def forward(self, x):
        parts = zip(x.chunk(2, -1), self.units, self.weights, strict=True)
        return sum((unit * part).to(w.dtype) @ w for part, unit, w in parts)


def fit(algorithm, base, units=(1, 1), dtype=torch.float32, schedule=lambda step: 1, noise=0.1):
    """Return the worst node's loss and the compression ratio. The rates compensate for `units`."""
    generator = torch.Generator().manual_seed(0)
    draw = partial(torch.randn, generator=generator, dtype=torch.float64)
    truth = draw(48, 32) / 7

    def loss(model, rows):
        x = draw(rows, 48)
        return (model(x) - x @ truth - noise * draw(rows, 32)).square().mean()

    replicas = torch_adc.replicate(Halves(units, dtype), 3)
    kind, rate, power = base
    groups = [
        {"params": [model.weights[half] for model in replicas], "lr": rate / unit**power}
        for half, unit in enumerate(units)
    ]
    optimizer = torch_adc.DecentralizedOptimizer(replicas, kind(groups), algorithm=algorithm)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, schedule)
    for _ in range(STEPS):
        optimizer.zero_grad()
        sum(loss(model, 32) for model in replicas).backward()
        optimizer.step()
        scheduler.step()
    return max(loss(model, 500).item() for model in replicas), optimizer.stats().compression_ratio


def warm_up_and_decay(step):
    return min(step / 20, (1 + math.cos(math.pi * step / STEPS)) / 2)


PLAIN, MOMENTUM = (SGD, 1.0, 2), (partial(SGD, momentum=0.9), 0.3, 2)
ADAM = partial(Adam, eps=1e-20), 0.02, 1
PROBLEMS = {
    "tiny weights": (PLAIN, (1e12, 1e12)),
    "huge weights": (PLAIN, (1e-12, 1e-12)),
    "beyond float32": (PLAIN, (1e100, 1e-100), torch.float64),
    "differently scaled tensors": (MOMENTUM, (1e4, 1e-4), torch.float32, warm_up_and_decay),
    "adam": (ADAM, (1e3, 1), torch.float32, warm_up_and_decay),
    "sudden decay": (PLAIN, (300, 300), torch.float32, lambda step: 2 if step < 80 else 0.01),
    "no noise": (PLAIN, (300, 300), torch.float32, lambda step: 1, 0),
    "bfloat16": (PLAIN, (300, 1), torch.bfloat16),
    "float16": (PLAIN, (30, 1), torch.float16),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_a_regression_ends_as_under_dgd_in_any_units(name):
    (loss, ratio), (baseline, _) = (
        fit(algorithm, *PROBLEMS[name]) for algorithm in (None, algorithms.DGD())
    )
    assert loss < 1.05 * baseline < 0.02
    assert ratio > (9 if name.endswith("16") else 18)


@pytest.mark.parametrize("unit", [2.0**-40, soak(2.0**40)])
def test_a_change_of_units_changes_no_symbol(unit):
    assert fit(None, PLAIN, (unit, 1 / unit))[0] == fit(None, PLAIN)[0]


def test_rare_updates_arrive_and_other_values_stay_untouched():
    """So few values change that most samples of the tensor miss them all."""
    start = 1e-3 * torch.randn(200_000, generator=torch.Generator().manual_seed(0))
    replicas, optimizer = build(3, model=nn.ParameterList([start.clone()]), base=partial(SGD, lr=1))
    expected, touched = start.clone(), torch.arange(1, 21) * 9973
    for step in range(50):
        optimizer.zero_grad()
        if step < len(touched):
            (3e-5 * replicas[step % 3][0][touched[step]]).backward()
        optimizer.step()
    expected[touched] -= 1e-5
    torch.testing.assert_close(flat(replicas), expected.expand(3, -1), rtol=0, atol=1e-8)
    assert (flat(replicas) != start).sum() == 3 * len(touched)
    assert optimizer.stats().compression_ratio > 5000


@pytest.mark.parametrize("graph", ["ring", "star", networkx.complete_bipartite_graph(4, 4)])
def test_nodes_that_start_apart_and_make_no_update_meet_at_their_mean(graph):
    models = torch_adc.Replicas(mlp(seed=seed) for seed in range(8))
    mean = flat(models).mean(0)
    base = SGD(models.parameters(), lr=0)
    optimizer = torch_adc.DecentralizedOptimizer(models, base, topology=graph, sync_init=False)
    torch.testing.assert_close(train(models, optimizer, 150), mean.expand(8, -1), rtol=0, atol=2e-6)


def test_nodes_with_different_data_come_to_rest_where_dgd_does():
    targets, ends = torch.randn(4, 500, generator=torch.Generator().manual_seed(0)), []
    for algorithm in "adc", "dgd":
        replicas, optimizer = build(4, algorithm, Point(500), partial(SGD, lr=0.1))
        for _ in range(300):
            for model, target in zip(replicas, targets, strict=True):
                model.x.grad = model.x.detach() - target
            optimizer.step()
        ends.append(flat(replicas))
    torch.testing.assert_close(*ends, rtol=0, atol=1e-8)


@pytest.mark.parametrize("gamma", [0.8, 1])
def test_naming_gamma_selects_the_published_algorithm(gamma):
    algorithm = algorithms.ADC(gamma)
    published = train(*build(2, algorithm=algorithm, compressor=compressors.RandomRounding()), 3)
    same(train(*build(2, algorithm=algorithm), 3), published)


def released(algorithm):
    return build(2, algorithm, nn.Linear(12, 5), Adam)


def drop_the_biases(replicas):
    for model in replicas:
        model.bias = None


def test_a_released_checkpoint_stays_on_its_grid_through_later_saves(tmp_path):
    ends = []
    for algorithm in "adc", "adc-paper":
        replicas, optimizer = released(algorithm)
        load_checkpoint(RELEASED_CHECKPOINT, optimizer)
        train(replicas, optimizer, 3)
        save_checkpoint(tmp_path / algorithm, optimizer)
        replicas, optimizer = released(algorithm)
        load_checkpoint(tmp_path / algorithm, optimizer)
        train(replicas, optimizer, 3)
        drop_the_biases(replicas)
        optimizer.load_state_dict(optimizer.state_dict())
        ends.append((train(replicas, optimizer, 3), optimizer.stats()))
    same(ends[0][0], ends[1][0])
    assert ends[0][1] == ends[1][1] and ends[0][1].amplification == 14


@pytest.mark.parametrize("steps", [0, 4])
@pytest.mark.parametrize("change", [lambda replicas: None, drop_the_biases])
def test_a_new_run_stays_on_its_grids_whenever_it_is_saved(steps, change):
    ends = []
    for reload in False, True:
        replicas, optimizer = build(2, model=mlp()[0])
        train(replicas, optimizer, steps)
        change(replicas)
        if reload:
            optimizer.load_state_dict(optimizer.state_dict())
        ends.append(train(replicas, optimizer, 4))
    same(*ends)


def test_each_load_restores_its_grid_and_the_papers_compressor_rejects_the_default(tmp_path):
    replicas, optimizer = released("adc")
    train(replicas, optimizer, 3)
    save_checkpoint(tmp_path, optimizer)
    expected = train(replicas, optimizer, 3)
    load_checkpoint(RELEASED_CHECKPOINT, optimizer)
    train(replicas, optimizer, 1)
    load_checkpoint(tmp_path, optimizer)
    same(train(replicas, optimizer, 3), expected)

    replicas, optimizer = released("adc-paper")
    before = flat(replicas)
    with pytest.raises(
        ValueError, match=r"compressor is AdaptiveRounding.* there but RandomRounding"
    ):
        load_checkpoint(tmp_path, optimizer)
    same(flat(replicas), before)


def with_different_compressors(rank):
    with pytest.raises(ValueError, match="the ranks disagree") as caught:
        build(1, compressor=compressors.RandomRounding() if rank else None)
    return str(caught.value)


def test_ranks_with_the_default_and_with_the_papers_compressor_refuse_each_other():
    assert "AdaptiveRounding(step=1.0) on rank 0" in launch(with_different_compressors, 2)[1]
