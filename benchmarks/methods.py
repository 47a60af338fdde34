"""The methods that the benchmarks compare, behind one interface.

torch_adc's algorithms are simulated, unless `torch.distributed` is initialized. The baselines
always run as real processes, on their own packages' code.
"""

import contextlib
import multiprocessing
import os
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple
from unittest import mock

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks import default_hooks, powerSGD_hook
from torch.distributed.algorithms.model_averaging.averagers import PeriodicModelAverager
from torch.optim.lr_scheduler import LambdaLR

import torch_adc
from torch_adc import algorithms, compressors
from torch_adc.transport.gloo import use_batch_scheduling

from .jobs import Job, Split

# This is `ADC()` with `RandomRounding()`, which rounds to multiples of 1 / k at step k.
PAPERS_ADC = "Paper's ADC"


class Trainer(NamedTuple):
    """A method that is ready to train.

    Attributes:
        models: The models of this process's nodes.
        step: Takes one training step, given a batch for each model.
        sent: Returns the bytes that one node has sent so far.
        optimizer: The `DecentralizedOptimizer`, or None for a baseline.
    """

    models: list[nn.Module]
    step: Callable[[list[Split]], None]
    sent: Callable[[], float]
    optimizer: Any = None


def model_bytes(model: nn.Module) -> int:
    return sum(parameter.nbytes for parameter in model.parameters())


def all_reduce_bytes(tensor_bytes: float, nodes: int) -> float:
    """Return the bytes that one node sends in a ring all-reduce, without headers."""
    return 2 * (nodes - 1) / nodes * tensor_bytes


def make_step(job: Job, models: list[Any], optimizer: Any) -> Callable[[list[Split]], None]:
    scheduler = LambdaLR(optimizer, job.schedule)

    def step(batches: list[Split]) -> None:
        optimizer.zero_grad()
        for model, (inputs, targets) in zip(models, batches, strict=True):
            job.loss(model(inputs), targets).backward()
            if job.clip:
                nn.utils.clip_grad_norm_(model.parameters(), job.clip)
        optimizer.step()
        scheduler.step()

    return step


@contextlib.contextmanager
def gossip(
    algorithm: Any, compressor: Any, job: Job, seed: int, **options: Any
) -> Iterator[Trainer]:
    """Train with one of torch_adc's algorithms. `options` go to `DecentralizedOptimizer`."""
    replicas = torch_adc.replicate(job.model(seed), 1 if dist.is_initialized() else job.nodes)
    base = job.optimizer(replicas.parameters())
    with torch_adc.DecentralizedOptimizer(
        replicas, base, algorithm=algorithm, compressor=compressor, seed=seed, **options
    ) as optimizer:
        yield Trainer(
            list(replicas),
            make_step(job, list(replicas), optimizer),
            lambda: optimizer.stats().bytes_sent / len(replicas),
            optimizer,
        )


@contextlib.contextmanager
def _count_bytes(job: Job) -> Iterator[Callable[[], float]]:
    """Count a baseline's bytes from the tensors that it passes to `dist.all_reduce`."""
    sent, all_reduce = 0.0, dist.all_reduce

    def counted(tensor: torch.Tensor, *arguments: Any, **options: Any) -> Any:
        nonlocal sent
        nodes = dist.get_world_size(options.get("group")) * job.pooled_nodes
        sent += all_reduce_bytes(tensor.nbytes, nodes)
        return all_reduce(tensor, *arguments, **options)

    with mock.patch.object(dist, "all_reduce", counted):
        yield lambda: sent


@contextlib.contextmanager
def ddp(hook: str | int | None, job: Job, seed: int) -> Iterator[Trainer]:
    """Train with DDP. `hook` is None for plain all-reduce, "fp16", or the rank for PowerSGD."""
    model = job.model(seed)
    # One bucket takes the fewest round trips, and with several PowerSGD can hang on gloo.
    wrapped = nn.parallel.DistributedDataParallel(model, init_sync=False, bucket_cap_mb=1024)
    if isinstance(hook, int):
        state = powerSGD_hook.PowerSGDState(None, hook, start_powerSGD_iter=2, random_seed=seed)
        wrapped.register_comm_hook(state, powerSGD_hook.powerSGD_hook)
    else:  # The plain hook does what DDP does anyway, but lets its bytes be counted.
        plain, halved = default_hooks.allreduce_hook, default_hooks.fp16_compress_hook
        wrapped.register_comm_hook(None, halved if hook else plain)
    with _count_bytes(job) as sent:
        yield Trainer([model], make_step(job, [wrapped], job.optimizer(model.parameters())), sent)


@contextlib.contextmanager
def periodic_averaging(period: int | None, job: Job, seed: int) -> Iterator[Trainer]:
    """Train locally, and average all models every `period` steps, or never if it is None."""
    model = job.model(seed)
    optimizer = job.optimizer(model.parameters())
    if period:
        averager = PeriodicModelAverager(period, warmup_steps=period - 1)
        optimizer.register_step_post_hook(
            lambda *_: averager.average_parameters(model.parameters())
        )
    with _count_bytes(job) as sent:
        yield Trainer([model], make_step(job, [model], optimizer), sent)


@contextlib.contextmanager
def decent_dp(topology: str, job: Job, seed: int) -> Iterator[Trainer]:
    """Train with decent-dp, which steps its optimizers inside backward and sends whole models."""
    os.environ.setdefault("LOGURU_LEVEL", "WARNING")
    from decent_dp.ddp import DecentralizedDataParallel

    model = job.model(seed)
    wrapped = DecentralizedDataParallel(
        model,
        lambda named: job.optimizer([parameter for _, parameter in named]),
        lambda optimizer: LambdaLR(optimizer, job.schedule),
        topology=topology,
    )

    def step(batches: list[Split]) -> None:
        job.loss(wrapped(batches[0].inputs), batches[0].targets).backward()

    with _count_bytes(job) as sent:
        yield Trainer([model], step, sent)


def _choco(compressor: Any, step: float) -> Any:
    return partial(gossip, algorithms.CHOCO(step), compressor)


METHODS: dict[str, Any] = {
    "No communication": partial(periodic_averaging, None),
    "DDP": partial(ddp, None),
    "DDP fp16": partial(ddp, "fp16"),
    **{f"PowerSGD rank {rank}": partial(ddp, rank) for rank in (1, 2, 4)},
    **{f"Averaging every {n}": partial(periodic_averaging, n) for n in (25, 50, 100, 150, 500)},
    "decent-dp ring": partial(decent_dp, "ring"),
    **{f"CHOCO sign, η={s}": _choco(compressors.Sign(), s) for s in (0.2, 0.45, 0.8)},
    **{f"CHOCO top 1%, η={s}": _choco(compressors.TopK(0.01), s) for s in (0.0375, 0.075, 0.15)},
    "DGD": partial(gossip, algorithms.DGD(), None),
    "ADC": partial(gossip, algorithms.ADC(), None),
    PAPERS_ADC: partial(gossip, algorithms.ADC(), compressors.RandomRounding()),
    "LatticeADC": partial(gossip, algorithms.LatticeADC(), None),
    **{f"LatticeADC({c})": partial(gossip, algorithms.LatticeADC(c), None) for c in (0.6, 3)},
    "LatticeADC, no drift correction": partial(gossip, algorithms.LatticeADC(1, False), None),
    **{
        f"LowRankADC({r})": partial(gossip, algorithms.LowRankADC(r), None)
        for r in (100, 300, 1000)
    },
    **{f"SharedADC({r})": partial(gossip, algorithms.SharedADC(r), None) for r in (300, 1000)},
}


def uses_torch_adc(name: str) -> bool:
    return METHODS[name].func is gossip


def train_in_one_process(job: Job, method: str, seed: int) -> dict[str, float]:
    """Return the held-out loss and a node's bytes per step.

    `method` is "One machine", "All-reduce", which pools the nodes' batches, or one of torch_adc's.
    """
    if method in METHODS:
        with METHODS[method](job, seed) as trainer:
            for batches in job.batches(seed):
                trainer.step(batches)
            with trainer.optimizer.averaged():
                loss = job.evaluate(trainer.models[0]).loss
            return {"loss": loss, "bytes": trainer.sent() / job.steps}
    job = job.pooled() if method == "All-reduce" else replace(job, nodes=1)
    model = job.model(seed)
    step = make_step(job, [model], job.optimizer(model.parameters()))
    for batches in job.batches(seed):
        step(batches)
    trained = sum(p.nbytes for p in model.parameters() if p.requires_grad)
    sent = all_reduce_bytes(trained, job.pooled_nodes)
    return {"loss": job.evaluate(model).loss, "bytes": sent}


def share_cores() -> None:
    """Use one thread, and keep gloo's event loop from spinning when ranks outnumber cores.

    torch_adc does the latter for its own links, so a fair comparison does it for the baselines too.
    """
    torch.set_num_threads(1)
    use_batch_scheduling()


def run_in_parallel(tasks: list[Callable[[], object]]) -> None:
    """Run the tasks on one process per available core, up to four."""
    count, context = min(len(os.sched_getaffinity(0)), 4), multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(count, context, share_cores) as pool:
        for future in [pool.submit(task) for task in tasks]:
            future.result()
