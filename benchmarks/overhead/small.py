"""Measure the overhead of simulating many or tiny nodes, of the monitor, and of start-up."""

import math
import multiprocessing
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import torch
from torch import nn

import torch_adc

from ..methods import PAPERS_ADC
from ..store import Record
from .measure import (
    ALGORITHMS,
    load_kernels,
    medians,
    noise_gradients,
    peak_memory_from_now,
    seconds,
)

_BROADCAST_ALGORITHMS = "LatticeADC", PAPERS_ADC
_Cost = tuple[str, str, float]  # It holds what was measured, its baseline, and their ratio.


def _job(model: nn.Module, nodes: int, algorithm: str, **options: Any) -> tuple[Any, Any, Any]:
    replicas = torch_adc.replicate(model, nodes)
    refresh = noise_gradients(replicas, 0, 0.1)
    base = torch.optim.SGD(replicas.parameters(), lr=0.05, **options)
    return refresh, base, torch_adc.DecentralizedOptimizer(replicas, base, **ALGORITHMS[algorithm])


def _steps() -> Iterator[_Cost]:
    for algorithm in _BROADCAST_ALGORITHMS:
        scalar = _job(nn.Linear(1, 1, bias=False), 4, algorithm)
        hundred, thousand = (_job(nn.Linear(30, 1), nodes, algorithm) for nodes in (100, 1000))
        times = []
        for (refresh, base, optimizer), repeats in (scalar, 2000), (hundred, 200), (thousand, 60):
            times.append(medians(repeats, refresh, optimizer.step, refresh, base.step)[1::2])
        for name, (wrapped, plain) in zip(
            ("4 scalar nodes", "100 nodes", "1,000 nodes"), times, strict=True
        ):
            yield f"{algorithm} step, {name}", "the base optimizer's step", wrapped / plain
        yield f"{algorithm} step, 1,000 nodes", "100 nodes", times[2][0] / times[1][0]


def _copies_per_node(algorithm: str, topology: str) -> float:
    load_kernels()
    replicas = torch_adc.replicate(nn.Linear(2000, 2000), 8)
    refresh = noise_gradients(replicas, 0, 0.03)
    base = torch.optim.SGD(replicas.parameters(), lr=0.05, momentum=0.9)
    base.step()
    memory = peak_memory_from_now()
    optimizer = torch_adc.DecentralizedOptimizer(
        replicas, base, topology=topology, **ALGORITHMS[algorithm]
    )
    for _ in range(30):
        refresh()
        optimizer.step()
    return memory() / sum(parameter.nbytes for parameter in replicas.parameters())


def _memory() -> Iterator[_Cost]:
    for algorithm in _BROADCAST_ALGORITHMS:
        for topology in "ring", "complete":
            with multiprocessing.get_context("spawn").Pool(1) as fresh:
                copies = fresh.apply(_copies_per_node, (algorithm, topology))
            yield f"{algorithm} memory per simulated node, {topology} of 8", "the model", copies


def _batched_forward() -> Iterator[_Cost]:
    replicas = torch_adc.replicate(
        nn.Sequential(nn.Linear(20, 16), nn.ReLU(), nn.Linear(16, 2)), 100
    )
    x = torch.randn(100, 8, 20)

    def loop() -> list[torch.Tensor]:
        return [replica(batch) for replica, batch in zip(replicas, x, strict=True)]

    looped, batched = medians(100, loop, lambda: replicas(x))
    yield "Looped forward, 100 small MLPs", "`replicas(x)`", looped / batched
    looped, batched = medians(
        100,
        replicas.zero_grad,
        lambda: [output.square().mean().backward() for output in loop()],
        replicas.zero_grad,
        lambda: replicas(x).square().mean((1, 2)).sum().backward(),
    )[1::2]
    yield "Looped forward and backward", "`replicas(x)`", looped / batched


def _monitor() -> Iterator[_Cost]:
    """Measure the monitor on two nodes of the reference model that log their loss at every step."""
    model = nn.Sequential(nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 10))
    replicas, x, y = (
        torch_adc.replicate(model, 2),
        torch.randn(50, 32, 784),
        torch.randint(10, (50, 32)),
    )
    optimizer = torch_adc.DecentralizedOptimizer(
        replicas, torch.optim.SGD(replicas.parameters(), 0.01)
    )
    marks: list[float] = []
    optimizer.register_step_post_hook(lambda *_: marks.append(-time.perf_counter()))
    with (
        tempfile.TemporaryDirectory() as folder,
        torch_adc.TensorBoardMonitor(optimizer, folder) as monitor,
    ):
        optimizer.register_step_post_hook(lambda *_: marks.append(time.perf_counter()))
        for steps in 200, 2000:  # The first pass is a warm-up, which draws the topology.
            marks.clear()
            began = time.perf_counter()
            for step in range(steps):
                optimizer.zero_grad()
                for node, replica in enumerate(replicas):
                    loss = nn.functional.cross_entropy(replica(x[step % 49 + node]), y[step % 50])
                    loss.backward()
                    marks.append(seconds(partial(monitor.log, "loss", loss, node)))
                optimizer.step()
            total, spent = time.perf_counter() - began, math.fsum(marks)
    yield "Training with the monitor", "training without it", total / (total - spent)


_START_UP_SCRIPT = """
import time, torch
began = time.perf_counter()
import torch_adc
imported = time.perf_counter()
replicas = torch_adc.replicate(torch.nn.Linear(3, 3), 2)
base = torch.optim.SGD(replicas.parameters())
built = time.perf_counter()
optimizer = torch_adc.DecentralizedOptimizer(replicas, base)
optimizer.step(), optimizer.step()
print(imported - began, time.perf_counter() - built)
"""


def _start_up() -> dict[str, float]:
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"NUMBA_CACHE_DIR": cache}

        def run_script() -> list[float]:
            command = [sys.executable, "-c", _START_UP_SCRIPT]
            return list(map(float, subprocess.check_output(command, env=environment).split()))

        cold, warm = run_script(), run_script()
    topology = seconds(lambda: torch_adc.Topology("ring", 10_000))
    return {
        "`import torch_adc` after `import torch`": warm[0],
        "First two steps after installing, with compilation": cold[1],
        "First two steps in a later process": warm[1],
        "Building a ring of 10,000 nodes": topology,
    }


def run() -> Iterator[Record]:
    load_kernels()
    for what, against, ratio in *_steps(), *_batched_forward(), *_monitor(), *_memory():
        yield {"what": what, "against": against, "ratio": ratio}
    for what, took in _start_up().items():
        yield {"what": what, "seconds": took}
