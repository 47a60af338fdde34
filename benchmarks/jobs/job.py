"""What a job consists of, and the sampling and scoring that all jobs share."""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import Literal, NamedTuple

import torch
from torch import Tensor, nn

_EVALUATION_BATCH = 250


class Split(NamedTuple):
    """Examples and their class indices, aligned along the first dimension."""

    inputs: Tensor
    targets: Tensor

    def select(self, rows: Tensor | slice) -> "Split":
        """Return the examples at ``rows``."""
        return Split(self.inputs[rows], self.targets[rows])


class Score(NamedTuple):
    """Accuracy in percent and mean cross-entropy in nats."""

    accuracy: float
    loss: float


@dataclass(frozen=True, kw_only=True)
class Job:
    """Everything about a training run except how the nodes communicate.

    Attributes:
        build_model: Makes the starting model from torch's global random state.
        optimizer: Makes the base optimizer, at its peak rate, for the given parameters.
        nodes: The number of nodes. Decentralized methods put them on a ring.
        steps: The number of optimizer steps.
        batch_size: Examples per node and step.
        train: The data to shard over the nodes.
        held_out: The validation split when tuning, the test split when reporting.
        metric: The field of `Score` by which methods are compared.
        warmup: Steps over which the rate rises from 0, before its cosine decay to 0.
        clip: The most that a node's gradient norm may be, if there is a limit.
        sort_by_label: Whether each node sees only a few classes, instead of an IID shard.
        pooled_nodes: The number of nodes whose batches each node takes. It is 1 unless the job
            comes from `pooled`.
    """

    build_model: Callable[[], nn.Module]
    optimizer: Callable[[Iterable[nn.Parameter]], torch.optim.Optimizer]
    nodes: int
    steps: int
    batch_size: int
    train: Split
    held_out: Split
    metric: Literal["accuracy", "loss"] = "accuracy"
    warmup: int = 0
    clip: float | None = None
    sort_by_label: bool = False
    pooled_nodes: int = 1

    def model(self, seed: int) -> nn.Module:
        """Return the starting model for ``seed``, leaving the CPU's random state as it was."""
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(seed)
            return self.build_model()

    def schedule(self, step: int) -> float:
        """Return the fraction of the peak rate to use at ``step``, as `LambdaLR` expects."""
        if step < self.warmup:
            return step / self.warmup
        progress = (step - self.warmup) / max(1, self.steps - self.warmup)
        return 0.5 * (1 + math.cos(math.pi * min(1.0, progress)))

    def batches(self, seed: int, node: int | None = None) -> Iterator[list[Split]]:
        """Yield, for each step, a batch for every node, or for ``node`` alone.

        Shards are equal and fixed, and each is reshuffled whenever it runs out. A node gets the
        same batches whether or not the other nodes' are drawn in the same process.
        """
        generator = torch.Generator().manual_seed(seed)
        shards = self._shards(generator)
        steps_per_epoch = shards.shape[1] // self.batch_size
        for step in range(self.steps):
            start = step % steps_per_epoch * self.batch_size
            if start == 0:
                shards = torch.stack(
                    [shard[torch.randperm(len(shard), generator=generator)] for shard in shards]
                )
            rows = shards[:, start : start + self.batch_size]
            yield [self.train.select(row) for row in (rows if node is None else [rows[node]])]

    def pooled(self) -> "Job":
        """Return this job for a single node that takes all nodes' batches together.

        A method that is linear in the gradient, such as PowerSGD, then computes the same result as
        on many nodes, in far less time.
        """
        original = self

        class Pooled(type(self)):
            def batches(self, seed: int, node: int | None = None) -> Iterator[list[Split]]:
                for each in original.batches(seed):
                    yield [Split(*map(torch.cat, zip(*each, strict=True)))]

        return Pooled(**vars(self) | {"nodes": 1, "pooled_nodes": self.nodes})

    @staticmethod
    def loss(logits: Tensor, targets: Tensor) -> Tensor:
        """Return the mean cross-entropy, with classes along the last dimension of ``logits``."""
        return nn.functional.cross_entropy(logits.flatten(0, -2), targets.flatten())

    def evaluate(self, model: nn.Module) -> Score:
        """Score one model on the held-out data, in evaluation mode."""
        was_training = model.training
        model.eval()
        with torch.no_grad():
            logits = torch.cat([model(x) for x in self.held_out.inputs.split(_EVALUATION_BATCH)])
        model.train(was_training)
        targets = self.held_out.targets
        accuracy = (logits.argmax(-1) == targets).double().mean().item()
        return Score(100 * accuracy, self.loss(logits, targets).item())

    def _shards(self, generator: torch.Generator) -> Tensor:
        """Return one row of example indices per node."""
        order = torch.randperm(len(self.train.targets), generator=generator)
        order = order[: len(order) - len(order) % self.nodes]
        if self.sort_by_label:
            order = order[self.train.targets[order].argsort(stable=True)]
        return order.view(self.nodes, -1)
