"""Clocks, memory gauges and synthetic gradients."""

import re
import statistics
import time
from collections.abc import Callable
from pathlib import Path

import torch
from torch import nn

import torch_adc
from torch_adc import algorithms, compressors

from ..methods import PAPERS_ADC

RULES = {  # as options of the optimizer
    "LowRankADC(1000)": {"algorithm": algorithms.LowRankADC(1000)},
    "LatticeADC": {"algorithm": algorithms.LatticeADC()},
    PAPERS_ADC: {"algorithm": algorithms.ADC(), "compressor": compressors.RandomRounding()},
}


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def medians(repeats: int, *works: Callable[[], object]) -> list[float]:
    """Median seconds of each piece of work. They take turns, and so meet the same disturbances."""
    rounds = [[seconds(work) for work in works] for _ in range(repeats + 1)]
    return [statistics.median(times) for times in zip(*rounds[1:], strict=True)]


def peak_memory_from_now() -> Callable[[], int]:
    """A gauge of how far resident memory has risen at most (Linux only)."""

    def status(key: str) -> int:
        return 1024 * int(re.findall(rf"{key}:\s+(\d+)", Path("/proc/self/status").read_text())[0])

    Path("/proc/self/clear_refs").write_text("5")
    start = status("VmRSS")
    return lambda: status("VmHWM") - start


def noise_gradients(model: nn.Module, seed: int, scale: float) -> Callable[[], None]:
    """Each call gives every parameter a new Gaussian gradient, as a view into one long tensor."""
    generator, slack = torch.Generator().manual_seed(seed), 1 << 18
    pool = torch.empty(sum(p.numel() for p in model.parameters()) + slack)
    pool = pool.normal_(0, scale, generator=generator).to(next(model.parameters()).device)

    def refresh() -> None:
        at = int(torch.randint(slack, (), generator=generator))
        for parameter in model.parameters():
            parameter.grad = pool[at : at + parameter.numel()].view_as(parameter)
            at += parameter.numel()

    refresh()
    return refresh


def load_kernels() -> None:
    """Keep compilation, and the code's own memory, out of what is measured."""
    torch.set_num_threads(1)
    for rule in RULES.values():
        replicas = torch_adc.replicate(nn.Linear(300, 300), 2)
        base = torch.optim.SGD(replicas.parameters(), 0.1)
        refresh = noise_gradients(replicas, 0, 0.2)
        with torch_adc.DecentralizedOptimizer(replicas, base, **rule) as optimizer:
            for _ in range(30):
                refresh()
                optimizer.step()
