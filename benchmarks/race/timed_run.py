"""Time one run of one method on test hosts, which train the GPT of 920,000 parameters."""

import importlib
import itertools
import json
import math
import sys
import time
from dataclasses import replace
from typing import Any, NamedTuple

import torch
import torch.distributed as dist

from torch_adc import algorithms

from .. import hosts, methods, remote
from ..jobs import Job
from ..jobs.gpt import gpt
from ..language.training import JOBS
from ..store import Record
from .experiments import ROUND_TRIP_MS
from .trainers import SWARMS, TRAINERS, compressor_for

_PACKAGES = {"DiLoCo": "torchft.local_sgd", "hivemind": "hivemind"}


class RunConfig(NamedTuple):
    """Everything that defines a timed run.

    Attributes:
        rate: Each host's uplink rate as tc writes it. "unlimited" also removes the latency.
        settings: The method's own hyperparameters.
        steps: The length of the learning-rate schedule.
        stop: The step at which to stop early, if the run serves only to time steps.
    """

    hosts: int
    rate: str
    method: str
    settings: dict[str, Any]
    lr: float
    steps: int
    stop: int | None
    split: str
    seed: int


def run(config: RunConfig) -> Record:
    """Train on new test hosts, and return measurements that are averaged over the hosts.

    Some of the record's fields need explaining:

    - "loss" is that of each host's own model, because averaging the models would take time.
    - "step seconds" is the mean time of a step in the second half of the run.
    - "kernel bytes" are what the kernel sent per step, with all headers.
    - "counted bytes" are the package's own count per step, or 0 if it keeps none.
    """
    round_trip = 0 if config.rate == "unlimited" else ROUND_TRIP_MS
    with hosts.hosts(config.hosts, config.rate, round_trip) as names:
        return remote.run_module(names, __spec__.name, json.dumps(config), seconds=3600)


def total_seconds(record: Record) -> float:
    """Return the time of a run's full schedule, extrapolating any steps after its `stop`."""
    if record["steps"] is None:  # No schedule reached the target.
        return math.inf
    untimed = record["steps"] - (record["stop"] or record["steps"])
    return record["start-up"] + record["seconds"] + untimed * record["step seconds"]


def _warm_up(job: Job, method: str) -> None:
    """Import and compile a method's code, so that neither is timed.

    A few steps on simulated nodes load the code of torch and torch_adc. They must run before the
    process group exists.
    """
    if method in _PACKAGES:
        importlib.import_module(_PACKAGES[method])
    algorithm = getattr(algorithms, SWARMS.get(method, method), None)
    pair = replace(job, nodes=2, steps=20 if algorithm else 2)
    instance = (algorithm or algorithms.DGD)()
    with methods.gossip(instance, compressor_for(algorithm), pair, 0) as trainer:
        for batches in pair.batches(0):
            trainer.step(batches)


def _host(config: RunConfig) -> Record:
    methods.share_cores()
    tuning, width = config.split == "validation", JOBS["million"]["width"]
    job = gpt(tuning=tuning, width=width, nodes=config.hosts, lr=config.lr)
    job = replace(job, steps=config.steps)
    _warm_up(job, config.method)
    dist.init_process_group("gloo")
    batches = list(itertools.islice(job.batches(config.seed, dist.get_rank()), config.stop))
    dist.barrier()
    began = time.perf_counter()
    with TRAINERS[config.method](job, config.seed, **config.settings) as trainer:
        dist.barrier()
        ready, kernel, counted = time.perf_counter(), hosts.bytes_sent(), trainer.sent()
        timestamps, half = [ready], len(batches) // 2
        for batch in batches:
            trainer.step(batch)
            timestamps.append(time.perf_counter())
        outcome = {
            "start-up": ready - began,
            "seconds": timestamps[-1] - ready,
            "step seconds": (timestamps[-1] - timestamps[half]) / (len(batches) - half),
            "kernel bytes": (hosts.bytes_sent() - kernel) / len(batches),
            "counted bytes": (trainer.sent() - counted) / len(batches),
            "loss": job.evaluate(trainer.models[0]).loss,
        }
        dist.all_reduce(totals := torch.tensor(list(outcome.values()), dtype=torch.float64))
    return dict(zip(outcome, (totals / config.hosts).tolist(), strict=True))


if __name__ == "__main__":
    remote.exit_with_result(_host(RunConfig(*json.loads(sys.argv[1]))))
