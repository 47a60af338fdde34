"""Measure the library on one CUDA card: `python -m benchmarks.gpu_report`.

It needs no network, no data set and no package beyond the library's own dependencies. Without a
card, it runs the same code on the CPU at a tiny size.
"""

import statistics
import sysconfig
import time
from functools import partial
from pathlib import Path
from typing import NamedTuple

import torch
import torch.distributed as dist
from torch import nn

import torch_adc
from torch_adc import algorithms

from . import methods, report
from .jobs import Job, Split
from .jobs.gpt import GPT, splits
from .overhead import measure
from .store import Record

ALGORITHMS = {"SharedADC(300)": algorithms.SharedADC(), "LowRankADC(300)": algorithms.LowRankADC()}
_RANKS, _NODES = 2, 4  # So many processes share the card, and so many nodes are simulated.
_COPIES = 8  # A rank needs so many float32 models, with AdamW and the larger algorithm.
_WARM_UP, _TIMED = 6, 10


class Shape(NamedTuple):
    """These are the arguments of `GPT`."""

    vocabulary: int
    width: int
    layers: int
    heads: int
    context: int


class Setup(NamedTuple):
    """`large` is timed in steps of so many `tokens`, and `trained` takes so many `steps`."""

    device: str
    large: Shape
    tokens: int
    trained: Shape
    steps: int


def setup() -> Setup:
    if not torch.cuda.is_available():
        return Setup("cpu", Shape(1000, 256, 2, 4, 64), 512, Shape(256, 32, 1, 2, 16), 60)
    room = torch.cuda.get_device_properties(0).total_memory / (4 * _RANKS * _COPIES)
    layers = max(min(int((room - 2 * 32_000 * 2048) / (12 * 2048**2)), 18), 1)
    large, trained = Shape(32_000, 2048, layers, 16, 1024), Shape(256, 512, 8, 8, 256)
    return Setup("cuda", large, 16_384, trained, 600)


class _InMixedPrecision(GPT):
    def forward(self, inputs: torch.Tensor) -> torch.Tensor:
        with torch.autocast(inputs.device.type, torch.bfloat16, enabled=inputs.is_cuda):
            return super().forward(inputs).float()


def _model(shape: Shape, device: str) -> nn.Module:
    with torch.device(device):
        return _InMixedPrecision(*shape)


def _now(device: str) -> float:
    if device == "cuda":
        torch.cuda.synchronize()
    return time.perf_counter()


def _training_step(chosen: Setup) -> Record:
    """Time a step of plain training, in batches of two sequences."""
    model, shape, times = _model(chosen.large, chosen.device), chosen.large, []
    base = torch.optim.AdamW(model.parameters(), 1e-4, fused=True)
    size = chosen.tokens // (2 * shape.context), 2, shape.context + 1
    for _ in range(4):
        began = _now(chosen.device)
        for tokens in torch.randint(shape.vocabulary, size, device=chosen.device):
            Job.loss(model(tokens[:, :-1]), tokens[:, 1:]).backward()
        base.step()
        base.zero_grad()
        times.append(_now(chosen.device) - began)
    parameters = sum(p.numel() for p in model.parameters())
    return {"step": statistics.median(times[1:]), "parameters": parameters}


def _overhead(chosen: Setup, name: str) -> Record:
    """Return the seconds and the model copies that an algorithm adds to a step of one node.

    The ranks step in turn. The time is that of all turns, so it has the owners' work between them.
    """
    torch.manual_seed(0)
    model, device = _model(chosen.large, chosen.device), chosen.device
    refresh = measure.noise_gradients(model, dist.get_rank(), 1.0)
    base = torch.optim.AdamW(model.parameters(), 1e-4, fused=True)

    def seconds_per_step(optimizer: torch.optim.Optimizer) -> float:
        for step in range(_WARM_UP + _TIMED):
            if step == _WARM_UP:
                began = _now(device)
            refresh()
            measure.seconds_in_turn(lambda: (optimizer.step(), _now(device)))
        return (_now(device) - began) / _TIMED / _RANKS

    plain = seconds_per_step(base)
    if device == "cuda":
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
    else:
        peak = measure.peak_memory_from_now()
    with torch_adc.DecentralizedOptimizer(model, base, algorithm=ALGORITHMS[name]) as optimizer:
        added = seconds_per_step(optimizer) - plain
    memory = torch.cuda.max_memory_allocated() - before if device == "cuda" else peak()
    return {"algorithm": name, "added": added, "copies": memory / methods.model_bytes(model)}


def _job(chosen: Setup) -> Job:
    """Return a job on the bytes of Python's standard library, which every machine has."""
    shape, files = chosen.trained, sorted(Path(sysconfig.get_path("stdlib")).glob("*.py"))
    text = torch.frombuffer(bytearray().join(map(Path.read_bytes, files)), dtype=torch.uint8)
    windows = text.long().to(chosen.device).unfold(0, shape.context + 1, shape.context)
    train, held_out = splits(windows, tuning=False)
    return Job(
        build_model=partial(_model, shape, chosen.device),
        optimizer=partial(torch.optim.AdamW, lr=1e-3, betas=(0.9, 0.99), fused=True),
        nodes=_NODES,
        steps=chosen.steps,
        batch_size=8,
        train=train,
        held_out=Split(*(part[:500] for part in held_out)),
        warmup=chosen.steps // 10,
        clip=1.0,
    )


def _training(chosen: Setup) -> str:
    job, rows = _job(chosen), []
    for method in "One machine", "All-reduce", "SharedADC(300)":
        record = methods.train_in_one_process(job, method, seed=0)
        rows.append([method, f"{record['loss']:.3f}", f"{record['bytes']:,.0f}"])
    parameters = methods.model_bytes(job.model(0)) // 4
    title = f"A GPT of {parameters:,} parameters, {_NODES} nodes, {job.steps} steps"
    return report.table([title, "Held-out loss", "Bytes per node per step"], rows)


def main() -> None:
    chosen = setup()
    name = torch.cuda.get_device_name() if chosen.device == "cuda" else "No GPU, so a tiny size"
    print(f"{name}; torch {torch.__version__}", flush=True)
    plain = measure.run_on_ranks(1, _training_step, chosen)
    records = [measure.run_on_ranks(_RANKS, _overhead, chosen, name) for name in ALGORITHMS]
    columns = {
        f"{plain['parameters']:,} parameters, {_RANKS} nodes": "{algorithm}",
        "ms added per step": "{ms:.1f}",
        f"Of a step of {chosen.tokens:,} tokens, {1e3 * plain['step']:.0f} ms": "{share:.1%}",
        "Extra model copies": "{copies:.2f}",
    }
    rows = [r | {"ms": 1e3 * r["added"], "share": r["added"] / plain["step"]} for r in records]
    report.show(report.records_table(columns, rows))
    report.show(_training(chosen))


if __name__ == "__main__":
    main()
