"""Checks that LowRankADC converges where one model does, and smooths only what oscillates."""

from functools import partial

import pytest
import torch
from torch import nn

from benchmarks.swarm.virtual import Network
from tests.support.jobs import build, flat, same
from tests.support.marks import soak
from tests.support.processes import launch
from torch_adc import DecentralizedOptimizer, load_checkpoint, save_checkpoint
from torch_adc.algorithms import LowRankADC

SHAPE = 24, 48
TARGET = torch.randn(SHAPE, generator=torch.Generator().manual_seed(0))
SPECTRA = {
    "one stiff column": torch.tensor([1] + [0.02] * 47),
    "spread": torch.logspace(0, -2, 48),
    "all stiff": torch.ones(48),
}


class Recording(LowRankADC):
    longest = 0

    def speak(self, link):
        Recording.longest = max(Recording.longest, link.smoothing.max())
        super().speak(link)


def job(nodes, share=0.8, momentum=0.9, nesterov=False, algorithm=None, **options):
    """Build SGD at a `share` of the largest rate at which one model of curvature 1 is stable."""
    limit = 2 * (1 + momentum) / (1 + 2 * momentum * nesterov)
    base = partial(torch.optim.SGD, lr=share * limit, momentum=momentum, nesterov=nesterov)
    model = nn.ParameterList([torch.zeros(SHAPE)])
    algorithm = algorithm or LowRankADC(20)
    replicas, optimizer = build(nodes, model=model, base=base, algorithm=algorithm, **options)
    return replicas, optimizer


def descend(replicas, optimizer, steps, spectrum="spread", noise=1e-3, seed=0):
    """Train, and return the worst node's loss as a fraction of the initial loss."""
    curvature, start = SPECTRA[spectrum], optimizer.stats().step
    for step in range(start, start + steps):
        for node, (x,) in zip(optimizer.local_nodes, replicas, strict=True):
            generator = torch.Generator().manual_seed(1000 * step + node + seed)
            errors = noise * curvature.sqrt() * torch.randn(SHAPE, generator=generator)
            x.grad = curvature * (x.detach() - TARGET) + errors
        optimizer.step()
    losses = [(curvature * (x.detach() - TARGET) ** 2).sum() for (x,) in replicas]
    return float(max(losses) / (curvature * TARGET**2).sum())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("spectrum", "nodes", "settings", "ratio", "delay"),
    [
        ("spread", 4, {}, 300, 1),
        soak("one stiff column", 3, {}, 4, 1),
        ("all stiff", 2, {"share": 0.95}, 10, 2),
        soak("spread", 4, {"nesterov": True, "topology": "star"}, 100, 0),
        ("spread", 3, {"nesterov": True, "topology": "star"}, 200, 0),
        ("spread", 3, {"momentum": 0.95}, 300, 4),
        soak("one stiff column", 4, {"share": 0.95, "momentum": 0, "topology": "complete"}, 30, 1),
    ],
)
def test_sgd_converges_near_its_largest_stable_rate(spectrum, nodes, settings, ratio, delay):
    replicas, optimizer = job(nodes, algorithm=LowRankADC(ratio, delay), **settings)
    assert descend(replicas, optimizer, 400, spectrum) < 5e-3


@pytest.mark.slow
@pytest.mark.parametrize(("share", "ratio"), [(0.01, 300), soak(0.3, 20)])
def test_sgd_converges_under_a_momentum_of_nearly_one(share, ratio):
    replicas, optimizer = job(4, share, momentum=0.99, algorithm=LowRankADC(ratio))
    assert descend(replicas, optimizer, 900) < 5e-3


@pytest.mark.slow
@pytest.mark.parametrize(("ratio", "latency"), [soak(10, 0.01), (150, 0.2)])
def test_swarm_members_converge_near_the_largest_stable_rate(ratio, latency):
    network, members = Network(latency=latency, jitter=0.01), []
    for name in "abc":
        model, swarm = nn.ParameterList([torch.zeros(SHAPE)]), network.host(name, "a"[: name > "a"])
        base = torch.optim.SGD(model.parameters(), lr=3.04, momentum=0.9)
        optimizer = DecentralizedOptimizer(model, base, algorithm=LowRankADC(ratio), swarm=swarm)
        members.append((swarm, partial(descend, [model], optimizer, 1, seed=ord(name))))
    for swarm, step in members:
        swarm.repeat(0.1, lambda step=step: step() < 0)
    network.run(40)
    assert max(step() for _, step in members) < 5e-3


def test_a_rate_at_which_one_model_diverges_raises_long_before_an_overflow():
    replicas, optimizer = job(2, share=1.02, momentum=0)
    with pytest.raises(FloatingPointError, match="lower learning rate"):
        descend(replicas, optimizer, 400, "all stiff")
    assert flat(replicas).abs().max() < 1e4


@pytest.mark.slow
@pytest.mark.parametrize("momentum", [0, 0.9])
def test_noise_and_a_warm_up_are_not_taken_for_oscillation(momentum, monkeypatch):
    monkeypatch.setattr(Recording, "longest", 0)
    replicas, optimizer = job(2, momentum=momentum, algorithm=Recording(20))
    for step in range(1, 150):
        optimizer.param_groups[0]["lr"] = 0.02 * (1 - momentum) * min(step / 100, 1)
        descend(replicas, optimizer, 1, noise=1)
    assert Recording.longest == 0
    descend(*job(2, algorithm=Recording(20)), 30)
    assert Recording.longest >= 64


def smoothed_and_saved(rank, path):
    replicas, optimizer = job(1, algorithm=LowRankADC(120))
    descend(replicas, optimizer, 7)
    save_checkpoint(path, optimizer)
    descend(replicas, optimizer, 53)
    return flat(replicas)


def test_processes_a_simulation_and_a_resume_between_turns_smooth_alike(tmp_path):
    expected = torch.cat(launch(smoothed_and_saved, 3, tmp_path))
    replicas, optimizer = job(3, algorithm=LowRankADC(120))
    descend(replicas, optimizer, 60)
    same(flat(replicas), expected)
    load_checkpoint(tmp_path, optimizer)
    descend(replicas, optimizer, 53)
    same(flat(replicas), expected)
