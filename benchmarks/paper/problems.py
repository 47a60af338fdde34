"""The paper's scalar problems. Trials are independent coordinates of one vector, run together."""

from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

import torch_adc
from torch_adc import algorithms, compressors

TRIALS = 100


class Problem(NamedTuple):
    """Node i minimises a[i]·(x − b[i])². `a` and `b` have a column for each trial, or just one."""

    a: Tensor
    b: Tensor
    topology: Any

    def gradients(self, x: Tensor) -> Tensor:
        return 2 * self.a * (x - self.b)


def _column(*values: float) -> Tensor:
    return torch.tensor(values, dtype=torch.float64)[:, None]


TWO_NODES = Problem(_column(4, 2), _column(2, -3), "complete")
# The star's mixing matrix is the paper's W.
FOUR_NODES = Problem(_column(-4, 2, 2, 5), _column(0, 0.2, -0.3, 0.1), "star")


def ring(nodes: int) -> Problem:
    generator = torch.Generator().manual_seed(nodes)
    a, b = torch.rand(2, nodes, TRIALS, generator=generator, dtype=torch.float64)
    return Problem(10 * a, b, "ring")


class Trace(NamedTuple):
    """The history of one run.

    Attributes:
        x: The iterates, indexed by step, node and trial.
        sent: The total bytes sent, after each step.
        values: The total number of values sent, after each step.
    """

    problem: Problem
    x: Tensor
    sent: Tensor
    values: Tensor

    def mean(self) -> Tensor:
        return self.x.mean(1, keepdim=True)

    def gradient(self) -> Tensor:
        """Return |Σ_i f_i'(x̄)| / N, indexed by step and trial."""
        return self.problem.gradients(self.mean()).mean(1).abs()

    def objective(self) -> Tensor:
        return (self.problem.a * (self.mean() - self.problem.b) ** 2).sum(1).mean(1)

    def consensus_error(self) -> Tensor:
        return (self.x - self.mean()).norm(dim=1).mean(1)


class Recorder(compressors.RandomRounding):
    """A compressor that records each magnitude sent. `stats()` has only their overall maximum."""

    def __init__(self) -> None:
        super().__init__()
        self._sent: list[Tensor] = []

    def encode(self, z: Tensor, generator: torch.Generator) -> tuple[Tensor, None]:
        symbols, _ = super().encode(z, generator)
        self._sent.append(symbols.abs())
        return symbols, None

    def largest(self, nodes: int) -> Tensor:
        """Return each step's largest magnitude among the nodes, averaged over trials."""
        return torch.stack(self._sent).unflatten(0, (-1, nodes)).amax(1).double().mean(1)


def solve(
    problem: Problem,
    steps: int,
    rate: float,
    eta: float = 0.0,
    algorithm: algorithms.Algorithm | None = None,
    compressor: compressors.Compressor | None = None,
    trials: int = TRIALS,
) -> Trace:
    """Run from x = 0 at the step size rate / k^eta. Every algorithm but DGD rounds to integers."""
    if compressor is None and not isinstance(algorithm, algorithms.DGD):
        compressor = compressors.RandomRounding()
    model = nn.ParameterList([torch.zeros(trials, dtype=torch.float64)])
    replicas = torch_adc.replicate(model, len(problem.a))
    points = list(replicas.parameters())
    optimizer = torch_adc.DecentralizedOptimizer(
        replicas,
        torch.optim.SGD(points, rate),
        topology=problem.topology,
        algorithm=algorithm,
        compressor=compressor,
    )
    scheduler = torch_adc.DiminishingLR(optimizer, eta)
    history, totals = [torch.stack(points).detach()], []
    for _ in range(steps):
        for point, gradient in zip(points, problem.gradients(history[-1]), strict=True):
            point.grad = gradient
        optimizer.step()
        scheduler.step()
        history.append(torch.stack(points).detach())
        stats = optimizer.stats()
        totals.append((stats.bytes_sent, stats.bytes_uncompressed / 8))
    return Trace(problem, torch.stack(history[1:]), *torch.tensor(totals).T)
