"""Builds swarm members that fit a linear map, on a real or an in-memory network."""

import socket
import time

import torch
from torch import nn

import torch_adc
from benchmarks.swarm.virtual import Network
from torch_adc.algorithms import LowRankADC

KEY = "a key that only tests use"
WIDTH = 24
FAST_LR = 0.7  # for tests that train until the error is small, so that they need few steps
TRUTH = torch.randn(WIDTH, WIDTH, generator=torch.Generator().manual_seed(99)) / WIDTH**0.5


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def until(condition, seconds=20):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.01)


class Stepper:
    """A member with a `swarm`, a `model`, an `optimizer` and a `step()`."""

    step_seconds = 0.1

    @property
    def clock(self):
        return self.optimizer.stats().swarm_step

    @property
    def weight(self):
        return next(p for p in self.model.parameters() if p.requires_grad).detach()

    def train(self, until, seconds=None):
        """Schedule a step every `seconds` on the in-memory network, up to swarm step `until`."""
        self.swarm.repeat(seconds or self.step_seconds, lambda: self.clock >= until or self.step())
        return self


class Learner(Stepper):
    """A member that sees only half the inputs if given a `part`, and learns the rest from peers."""

    def __init__(self, swarm, seed=0, part=None, model=None, base=None, algorithm=None, lr=0.3):
        torch.manual_seed(seed)
        self.swarm, self.model = swarm, model or nn.Linear(WIDTH, WIDTH)
        self.optimizer = torch_adc.DecentralizedOptimizer(
            self.model,
            (base or torch.optim.SGD)(self.model.parameters(), lr=lr),
            algorithm=algorithm or LowRankADC(20),
            swarm=swarm,
        )
        self.shown = torch.ones(WIDTH) if part is None else torch.arange(WIDTH) % 2 == part % 2
        self.generator, self.clocks = torch.Generator().manual_seed(seed), []

    def step(self):
        x = torch.randn(8, WIDTH, generator=self.generator) * self.shown
        self.optimizer.zero_grad()
        (self.model(x.to(self.weight)) - x @ TRUTH.T).square().mean().backward()
        self.optimizer.step()
        self.clocks.append(self.clock)

    @property
    def error(self):
        """Return the relative error: about 1 untrained, and 0.7 after learning half the inputs."""
        return float((self.weight - TRUTH).norm() / TRUTH.norm())


def virtual(count, network=None, **options):
    """Return an in-memory network and `count` members on it that have yet to step."""
    network = network or Network(jitter=0.01)
    members = [
        Learner(network.host(str(n), ["0"] if n else []), n, **{"part": n} | options)
        for n in range(count)
    ]
    return network, members
