"""List the methods that run on each job, and train one method on one job."""

import contextlib
import os
import statistics
import tempfile
from typing import Any

import torch
import torch.distributed as dist

from ..jobs import JOBS, Job
from ..methods import METHODS, PAPERS_ADC, all_reduce_bytes, model_bytes, uses_torch_adc
from ..store import Record, ResultStore

SEEDS = range(3)
_CORE = ["DGD", "ADC", PAPERS_ADC, "LatticeADC"]
REPORTED = {
    "reference": [
        *("DDP", "DDP fp16", "PowerSGD rank 4", "PowerSGD rank 2", "PowerSGD rank 1"),
        *("Averaging every 25", "Averaging every 150", "Averaging every 500", "decent-dp ring"),
        *("CHOCO sign, η=0.45", "CHOCO top 1%, η=0.075"),
        *_CORE,
        "LatticeADC(0.6)",
        "LatticeADC(3)",
        "LowRankADC(1000)",
        "SharedADC(1000)",
    ],
    "sorted": [*_CORE, "LatticeADC, no drift correction", "LowRankADC(100)", "SharedADC(300)"],
    "sorted-adamw": ["DGD", "LowRankADC(100)"],
    "cnn": [*_CORE, "LowRankADC(300)"],
    "transformer": ["DDP", *_CORE, "LowRankADC(300)"],
    "finetune": [*_CORE, "LowRankADC(300)"],
}
TUNED = {"reference": [name for name in METHODS if name.startswith("CHOCO")]}


def result(job: str, method: str, seed: int, split: str = "test", measure: bool = False) -> Record:
    """Return the nodes' mean score, a node's bytes per step, and its bytes under all-reduce."""
    key = {"job": job, "method": method, "split": split, "seed": seed}
    return ResultStore("accuracy", measure).get_or_run(
        key, lambda: _run(JOBS[job](tuning=split == "validation"), method, seed)
    )


def _run(job: Job, method: str, seed: int) -> Record:
    baseline = {"all-reduce bytes": all_reduce_bytes(model_bytes(job.model(seed)), job.nodes)}
    if uses_torch_adc(method):
        return _train(job, method, seed) | baseline
    if method == "DDP" or method.startswith("PowerSGD"):
        job = job.pooled()
    results = torch.multiprocessing.get_context("fork").SimpleQueue()
    with tempfile.TemporaryDirectory() as folder:
        arguments = job, method, seed, folder, results
        torch.multiprocessing.start_processes(_rank, arguments, job.nodes, start_method="fork")
    return _mean([results.get() for _ in range(job.nodes)]) | baseline


def _rank(rank: int, job: Job, method: str, seed: int, folder: str, results: Any) -> None:
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo")
    dist.init_process_group("gloo", f"file://{folder}/store", rank=rank, world_size=job.nodes)
    results.put(_train(job, method, seed, rank))
    dist.barrier()


def _train(job: Job, method: str, seed: int, node: int | None = None) -> Record:
    with METHODS[method](job, seed) as trainer:
        try:
            for batches in job.batches(seed, node):
                trainer.step(batches)
        except FloatingPointError:
            return dict.fromkeys(("accuracy", "loss", "bytes"), float("nan"))
        sent, is_shared = trainer.sent() / job.steps, method.startswith("SharedADC")
        # Every node has the shared model at no cost. Other methods are scored on nodes' own models.
        with trainer.optimizer.averaged() if is_shared else contextlib.nullcontext():
            return _mean([job.evaluate(m)._asdict() for m in trainer.models]) | {"bytes": sent}


def _mean(results: list[Record]) -> Record:
    return {key: statistics.fmean(result[key] for result in results) for key in results[0]}
