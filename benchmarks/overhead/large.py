"""One real node with two neighbours, at the size of ResNet-18 and at ten times that."""

import json
import os
import statistics
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.algorithms.ddp_comm_hooks.powerSGD_hook import PowerSGDState, powerSGD_hook
from torchvision.models import resnet18

import torch_adc

from ..ledger import Line
from ..methods import PAPERS_ADC
from .measure import RULES, load_kernels, medians, noise_gradients, peak_memory_from_now, seconds

WARM_UP = {"LowRankADC(1000)": 20, "LatticeADC": 150, PAPERS_ADC: 50}  # until messages settle
TIMED = 16  # steps, in which LowRankADC coasts once on every matrix
# Whole-model reads and writes that each rule cannot avoid: x, one buffer and three estimates.
STREAMS = {"LatticeADC": 7, PAPERS_ADC: 10}


class _Several(nn.ModuleList):
    def forward(self, images: torch.Tensor) -> torch.Tensor:
        return sum(model(images) for model in self)


def _node(rule: str, copies: int) -> Line:
    """The ranks take turns, so that each has the machine to itself and never waits."""
    load_kernels()
    torch.manual_seed(0)
    model = _Several(resnet18() for _ in range(copies))
    size = sum(parameter.nbytes for parameter in model.parameters())
    refresh = noise_gradients(model, dist.get_rank(), 0.03)  # gives ADC about a bit a parameter
    base = torch.optim.SGD(model.parameters(), lr=0.05, momentum=0.9)
    base.step()
    plain, times = [], []
    step = base.step
    base.step = lambda: plain.append(seconds(step))  # type: ignore[method-assign]
    memory = peak_memory_from_now()
    with torch_adc.DecentralizedOptimizer(model, base, **RULES[rule]) as optimizer:
        for _ in range(WARM_UP[rule]):
            refresh()
            optimizer.step()
        before = optimizer.stats()
        dist.barrier()
        for _ in range(TIMED):
            refresh()
            for turn in range(dist.get_world_size()):
                if turn == dist.get_rank():
                    times.append(seconds(optimizer.step) - plain[-1])
                dist.barrier()
        after = optimizer.stats()
    # Rank 0 alone is sent no first weights, so its peak is the lowest.
    dist.all_reduce(peak := torch.tensor(memory()), dist.ReduceOp.MAX)
    typical = statistics.median if rule in STREAMS else statistics.fmean  # if steps differ in work
    return {
        "rule": rule,
        "parameters": size // 4,
        "sgd": statistics.median(plain[-TIMED:]),
        "added": typical(times),
        "copies": int(peak) / size,
        "ratio": TIMED * 2 * size / (after.bytes_sent - before.bytes_sent),
    }


def _references(copies: int) -> Line:
    """One pass over a model's worth of memory, and PowerSGD's rank-2 hook without waiting."""
    model, times = _Several(resnet18() for _ in range(copies)), []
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


def _rank(
    rank: int, size: int, folder: str, work: Callable[..., Any], arguments: tuple[Any]
) -> None:
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=size)
    Path(folder, f"{rank}.json").write_text(json.dumps(work(*arguments)))


def on_ranks(size: int, work: Callable[..., Any], *arguments: Any) -> Any:
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(_rank, (size, folder, work, arguments), size)
        return json.loads(Path(folder, "0.json").read_text())


def run(copies: int) -> Iterator[Line]:
    """A link rule gets a ring of four, as on one of three a node would sit out every third turn."""
    references = on_ranks(1, _references, copies)
    for rule in WARM_UP:
        yield on_ranks(3 if rule in STREAMS else 4, _node, rule, copies) | references
