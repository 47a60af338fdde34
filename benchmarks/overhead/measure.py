"""Tools for measuring overhead: timers, a memory gauge, synthetic gradients and a launcher."""

import json
import os
import re
import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import nn

import torch_adc
from torch_adc import algorithms, compressors

from ..methods import PAPERS_ADC

# Each value holds keyword arguments for `DecentralizedOptimizer`.
ALGORITHMS = {
    "SharedADC(300)": {"algorithm": algorithms.SharedADC(300)},
    "LowRankADC(1000)": {"algorithm": algorithms.LowRankADC(1000)},
    "LatticeADC": {"algorithm": algorithms.LatticeADC()},
    PAPERS_ADC: {"algorithm": algorithms.ADC(), "compressor": compressors.RandomRounding()},
}


def seconds(work: Callable[[], object]) -> float:
    began = time.perf_counter()
    work()
    return time.perf_counter() - began


def seconds_in_turn(work: Callable[[], object]) -> float:
    """Time `work` on one rank after another, so that each has the machine to itself."""
    for rank in range(dist.get_world_size()):
        if rank == dist.get_rank():
            elapsed = seconds(work)
        dist.barrier()
    return elapsed


def medians(repeats: int, *functions: Callable[[], object]) -> list[float]:
    """Return each function's median seconds. Calls are interleaved, so noise affects all alike."""
    rounds = [[seconds(work) for work in functions] for _ in range(repeats + 1)]
    return [statistics.median(times) for times in zip(*rounds[1:], strict=True)]


def peak_memory_from_now() -> Callable[[], int]:
    """Return a function that reports the peak rise in resident memory since now (Linux only)."""

    def status(key: str) -> int:
        return 1024 * int(re.findall(rf"{key}:\s+(\d+)", Path("/proc/self/status").read_text())[0])

    Path("/proc/self/clear_refs").write_text("5")
    start = status("VmRSS")
    return lambda: status("VmHWM") - start


def noise_gradients(model: nn.Module, seed: int, scale: float) -> Callable[[], None]:
    """Return a function that gives every parameter a new Gaussian gradient.

    The gradients are views into one pregenerated tensor, so a call costs almost nothing.
    """
    generator, slack = torch.Generator().manual_seed(seed), 1 << 18
    pool = torch.empty(sum(p.numel() for p in model.parameters()) + slack)
    pool = pool.normal_(0, scale, generator=generator).to(next(model.parameters()).device)

    def refresh() -> None:
        offset = int(torch.randint(slack, (), generator=generator))
        for parameter in model.parameters():
            parameter.grad = pool[offset : offset + parameter.numel()].view_as(parameter)
            offset += parameter.numel()

    refresh()
    return refresh


def load_kernels() -> None:
    """Run every algorithm briefly, so that compiling and loading its code is not measured later."""
    torch.set_num_threads(1)
    for options in ALGORITHMS.values():
        replicas = torch_adc.replicate(nn.Linear(300, 300), 2)
        base = torch.optim.SGD(replicas.parameters(), 0.1)
        refresh = noise_gradients(replicas, 0, 0.2)
        with torch_adc.DecentralizedOptimizer(replicas, base, **options) as optimizer:
            for _ in range(30):
                refresh()
                optimizer.step()


def _rank(
    rank: int, size: int, folder: str, work: Callable[..., Any], arguments: tuple[Any]
) -> None:
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    torch.set_num_threads(1)
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=size)
    Path(folder, f"{rank}.json").write_text(json.dumps(work(*arguments)))


def run_on_ranks(size: int, work: Callable[..., Any], *arguments: Any) -> Any:
    """Call `work` in each of `size` new processes of a gloo group, and return rank 0's result."""
    with tempfile.TemporaryDirectory() as folder:
        torch.multiprocessing.spawn(_rank, (size, folder, work, arguments), size)
        return json.loads(Path(folder, "0.json").read_text())
