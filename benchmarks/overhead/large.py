"""Measure a real node among three or four, whose model consists of one or more ResNet-18s."""

import statistics
import time
from collections.abc import Iterable, Iterator
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks.powerSGD_hook import PowerSGDState, powerSGD_hook
from torchvision.models import resnet18

import torch_adc

from ..methods import PAPERS_ADC
from ..store import Record
from .measure import (
    ALGORITHMS,
    load_kernels,
    medians,
    noise_gradients,
    peak_memory_from_now,
    run_on_ranks,
    seconds,
    seconds_in_turn,
)

# Message sizes have settled after this many steps.
WARM_UP_STEPS = {"SharedADC(300)": 20, "LowRankADC(1000)": 20, "LatticeADC": 150, PAPERS_ADC: 50}
# In so many steps, each algorithm does each kind of its work about equally often.
TIMED_STEPS = {"SharedADC(300)": 22, "LowRankADC(1000)": 16, "LatticeADC": 16, PAPERS_ADC: 16}
# An algorithm cannot avoid this many model-sized reads and writes, which are of the parameters, one
# buffer and three estimates.
MEMORY_PASSES = {"LatticeADC": 7, PAPERS_ADC: 10}


class _Ensemble(nn.ModuleList):
    def forward(self, images: torch.Tensor) -> torch.Tensor:
        return sum(model(images) for model in self)


def _measure(algorithm: str, copies: int) -> Record:
    """Return the time and memory that an algorithm adds to SGD, for a model of `copies` ResNets."""
    load_kernels()
    torch.manual_seed(0)
    model = _Ensemble(resnet18() for _ in range(copies))
    size = sum(parameter.nbytes for parameter in model.parameters())
    # At this scale, ADC sends about one bit per parameter.
    refresh = noise_gradients(model, dist.get_rank(), 0.03)
    base = torch.optim.SGD(model.parameters(), lr=0.05, momentum=0.9)
    base.step()
    plain, times, timed = [], [], TIMED_STEPS[algorithm]
    step = base.step
    base.step = lambda: plain.append(seconds(step))  # type: ignore[method-assign]
    memory = peak_memory_from_now()
    with torch_adc.DecentralizedOptimizer(model, base, **ALGORITHMS[algorithm]) as optimizer:
        for _ in range(WARM_UP_STEPS[algorithm]):
            refresh()
            optimizer.step()
        before = optimizer.stats()
        dist.barrier()
        began = time.process_time()
        for _ in range(timed):
            refresh()
            times.append(seconds_in_turn(optimizer.step) - plain[-1])
        if algorithm.startswith("SharedADC"):  # Its owners work between steps, in another thread.
            times = [(time.process_time() - began - sum(plain[-timed:])) / timed]
        after = optimizer.stats()
    # Rank 0 receives no initial weights, so its own peak would be too low.
    dist.all_reduce(peak := torch.tensor(memory()), dist.ReduceOp.MAX)
    # LowRankADC's steps differ in their work, so a median would leave some of it out.
    typical = statistics.median if algorithm in MEMORY_PASSES else statistics.fmean
    return {
        "algorithm": algorithm,
        "parameters": size // 4,
        "sgd": statistics.median(plain[-timed:]),
        "added": typical(times),
        "copies": int(peak) / size,
        "ratio": timed * 2 * size / (after.bytes_sent - before.bytes_sent),
    }


def _baselines(copies: int) -> Record:
    """Time one pass over model-sized memory, and PowerSGD's rank-2 hook in a single process."""
    model, times = _Ensemble(resnet18() for _ in range(copies)), []
    a, b = torch.ones(2, sum(parameter.numel() for parameter in model.parameters()))

    def timed_hook(state: Any, bucket: dist.GradBucket) -> torch.futures.Future[torch.Tensor]:
        done: torch.futures.Future[torch.Tensor] = torch.futures.Future()
        times[-1] += seconds(lambda: done.set_result(powerSGD_hook(state, bucket).wait()))
        return done

    wrapped = nn.parallel.DistributedDataParallel(model)
    wrapped.register_comm_hook(PowerSGDState(None, 2, start_powerSGD_iter=2), timed_hook)
    for _ in range(10):
        times.append(0.0)
        wrapped(torch.randn(2, 3, 32, 32)).square().sum().backward()
    return {
        "stream": medians(15, lambda: a.add_(b))[0] / 3,
        "powersgd": statistics.median(times[4:]),
    }


def run(copies: int, algorithms: Iterable[str]) -> Iterator[Record]:
    """Yield a record for each algorithm.

    A pairwise algorithm runs on a ring of four, because on a ring of three each node would be idle
    in every third turn.
    """
    baselines = run_on_ranks(1, _baselines, copies)
    for algorithm in algorithms:
        ranks = 3 if algorithm in MEMORY_PASSES else 4
        yield run_on_ranks(ranks, _measure, algorithm, copies) | baselines
