"""One run of one method on test hosts, which train the GPT of 920,000 parameters."""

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

from .. import errands, hosts, methods
from ..jobs import Job
from ..jobs.gpt import gpt
from ..language.training import JOBS
from ..ledger import Line
from .runners import RUNNERS, compressor_of

_ROUND_TRIP = 100  # ms
_PACKAGES = {"DiLoCo": "torchft.local_sgd", "hivemind": "hivemind"}


class Heat(NamedTuple):
    """An "unlimited" rate has no latency either. `stop` cuts a run short, to time its steps."""

    hosts: int
    rate: str
    method: str
    settings: dict[str, Any]
    lr: float
    steps: int
    stop: int | None
    split: str
    seed: int


def run(heat: Heat) -> Line:
    """Means over the hosts. The loss is of each one's own model, as averaging would take time.

    "pace" is the seconds a step in the second half. "counted bytes" is 0 for a package that keeps
    no count, and the kernel's include all headers.
    """
    with hosts.hosts(heat.hosts, heat.rate, _ROUND_TRIP * (heat.rate != "unlimited")) as names:
        return errands.send(names, __spec__.name, json.dumps(heat), seconds=3600)


def seconds(line: Line) -> float:
    """For a heat's whole schedule. Steps beyond its `stop` count at its pace."""
    if line["steps"] is None:  # no schedule reached the target
        return math.inf
    untimed = line["steps"] - (line["stop"] or line["steps"])
    return line["start-up"] + line["seconds"] + untimed * line["pace"]


def _load_code(job: Job, method: str) -> None:
    """Importing and compiling are no part of the race.

    Simulated nodes see to torch's and ours, before there is a process group.
    """
    if method in _PACKAGES:
        importlib.import_module(_PACKAGES[method])
    rule = getattr(algorithms, "LowRankADC" if method == "Swarm" else method, None)
    pair = replace(job, nodes=2, steps=20 if rule else 2)
    with methods.gossip((rule or algorithms.DGD)(), compressor_of(rule), pair, 0) as trainer:
        for batches in pair.batches(0):
            trainer.step(batches)


def _host(heat: Heat) -> Line:
    methods.share_cores_politely()
    tuning, width = heat.split == "validation", JOBS["million"]["width"]
    job = replace(gpt(tuning=tuning, width=width, nodes=heat.hosts, lr=heat.lr), steps=heat.steps)
    _load_code(job, heat.method)
    dist.init_process_group("gloo")
    batches = list(itertools.islice(job.batches(heat.seed, dist.get_rank()), heat.stop))
    dist.barrier()
    began = time.perf_counter()
    with RUNNERS[heat.method](job, heat.seed, **heat.settings) as trainer:
        dist.barrier()
        ready, kernel, counted = time.perf_counter(), hosts.bytes_sent(), trainer.sent()
        clock, half = [ready], len(batches) // 2
        for batch in batches:
            trainer.step(batch)
            clock.append(time.perf_counter())
        outcome = {
            "start-up": ready - began,
            "seconds": clock[-1] - ready,
            "pace": (clock[-1] - clock[half]) / (len(batches) - half),
            "kernel bytes": (hosts.bytes_sent() - kernel) / len(batches),
            "counted bytes": (trainer.sent() - counted) / len(batches),
            "loss": job.evaluate(trainer.models[0]).loss,
        }
        dist.all_reduce(totals := torch.tensor(list(outcome.values()), dtype=torch.float64))
    return dict(zip(outcome, (totals / heat.hosts).tolist(), strict=True))


if __name__ == "__main__":
    errands.answer(_host(Heat(*json.loads(sys.argv[1]))))
