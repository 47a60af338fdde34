"""Builds members of a swarm under SharedADC, which fit a noisy linear map of four shares."""

import torch
from torch import nn

import torch_adc
from benchmarks.swarm.virtual import Network
from tests.support.swarms import Stepper
from torch_adc.algorithms import SharedADC
from torch_adc.exchanges.shared.swarm.replica import OWN
from torch_adc.optimizer import driver_of

WIDTH, RATIO = 96, 200
TRUTH = torch.randn(WIDTH, WIDTH, generator=torch.Generator().manual_seed(99)) / WIDTH**0.5
BUDGET = 8 * WIDTH**2 / RATIO


class Member(Stepper):
    """`fault` names a mistake in its loop. With a `part`, it sees only half of the inputs."""

    step_seconds = 0.05

    def __init__(self, swarm, seed=0, *, lr=0.004, fault="", part=None, batch=32, **given):
        torch.manual_seed(given.pop("init", seed))
        self.swarm, self.fault, self.batch = swarm, fault, batch
        self.model = given.pop("model", None) or nn.Linear(WIDTH, WIDTH, bias=False)
        trained = [p for p in self.model.parameters() if p.requires_grad]
        base = given.pop("base", torch.optim.Adam)(trained, lr=lr)
        options = {"algorithm": SharedADC(RATIO), "swarm": swarm} | given
        self.optimizer = torch_adc.DecentralizedOptimizer(self.model, base, **options)
        self.shown = torch.ones(WIDTH) if part is None else torch.arange(WIDTH) % 2 == part % 2
        self.generator, self.lr = torch.Generator().manual_seed(seed), lr

    def step(self):
        x, noise = torch.randn(2, self.batch, WIDTH, generator=self.generator)
        x = x * self.shown
        y = (x.roll(1, 0) if self.fault == "labels" else x) @ TRUTH.T + 0.1 * noise
        factor = {"zeros": 0, "sign": -1}.get(self.fault, 1)
        self.optimizer.zero_grad()
        if self.fault != "empty":
            (factor * (self.model(x.to(self.weight)) - y).square().mean()).backward()
        if self.fault == "noise":
            next(self.model.parameters()).grad.normal_(generator=self.generator)
        rate = {"high rate": 100, "low rate": 0.01}.get(self.fault, 1)
        self.optimizer.param_groups[0]["lr"] = self.lr * rate
        self.optimizer.step()

    @property
    def replica(self):
        return driver_of(self.optimizer).exchange.replica

    @property
    def shared(self):
        """Return this member's copy of the shared model, without asking anybody."""
        return driver_of(self.optimizer).exchange.model

    @property
    def owned(self):
        return sum(share.source == OWN for share in self.replica.shares)

    def averaged(self):
        with self.optimizer.averaged():
            return self.weight.clone()


def error(weight):
    """Return the relative error: about 1.15 untrained, and 0.8 after learning half the inputs."""
    return float((weight.view_as(TRUTH) - TRUTH).norm() / TRUTH.norm())


def swarm(count, network=None, listeners=None, each=lambda _number: {}, **options):
    """Return an in-memory network and `count` members on it that have yet to step."""
    network, members = network or Network(latency=0.02, jitter=0.01), []
    for n in range(count):
        host = network.host(str(n), "0"[:n], listens=n < (listeners or count))
        members.append(Member(host, n, **options | each(n)))
    network.run(3)
    return network, members


def train(network, members, until, seconds=0.05):
    for member in members:
        member.train(until, seconds)
    finish(network, members, until)


def finish(network, members, until):
    deadline = network.now + 600
    while min(member.clock for member in members) < until:
        assert network.now < deadline
        network.run(0.5)
    network.run(1)


def one_model(members):
    """Return the shared model, after checking that all hold it, and get it from `averaged()`."""
    assert all(torch.equal(member.shared, members[0].shared) for member in members)
    results = [member.averaged() for member in members]
    assert all(torch.equal(each, results[0]) for each in results)
    return results[0]
