"""One member of the benchmark's swarm. It gets ready, and starts at a line on its input.

So that all cases see equally many tokens, the schedule follows a tally of all members' steps.
"""

import itertools
import json
import os
import statistics
import sys
import time
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import torch
from torch.optim.lr_scheduler import LambdaLR

import torch_adc
from torch_adc.algorithms import LowRankADC

from .. import hosts, methods
from ..jobs import Job
from ..jobs.gpt import gpt

RATIO, PORT = 1000, 7447


class Orders(NamedTuple):
    """`tally` gets a byte for each step. `log` gets a word on joining, and then the outcome."""

    node: int
    peers: list[int]
    steps: int
    lr: float
    width: int
    seed: int
    tuning: bool
    slowdown: float
    tally: str
    log: str


def _compile_loops(job: Job) -> None:
    with methods.gossip(LowRankADC(RATIO), None, replace(job, nodes=2), 0) as trainer:
        for batches in itertools.islice(replace(job, nodes=2).batches(0), 6):
            trainer.step(batches)


def _work_for(seconds: float) -> None:
    """Sleeping would speed up the member that shares this core."""
    end = time.perf_counter() + seconds
    while time.perf_counter() < end:
        torch.ones(256, 256).matrix_power(4)


def main(orders: Orders) -> None:
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, [cores[orders.node % len(cores)]])  # or shares of a core come and go
    torch.set_num_threads(1)
    job = gpt(tuning=orders.tuning, width=orders.width, lr=orders.lr)
    job, model = replace(job, steps=orders.steps), job.model(orders.seed)
    _compile_loops(job)
    Path(orders.log).touch()
    sys.stdin.readline()

    peers = [f"{hosts.address(node)}:{PORT}" for node in orders.peers]
    swarm = torch_adc.Swarm(f"{hosts.address(orders.node)}:{PORT}", peers, key=os.environ["KEY"])
    optimizer = torch_adc.DecentralizedOptimizer(
        model, job.optimizer(model.parameters()), algorithm=LowRankADC(RATIO), swarm=swarm
    )

    def clock() -> float:
        return os.path.getsize(orders.tally) / job.nodes

    with optimizer, open(orders.tally, "ab", buffering=0) as tally:
        Path(orders.log).write_text("joined\n")
        sys.stdin.readline()
        scheduler, spans = LambdaLR(optimizer, lambda _: job.schedule(clock())), []
        endless = replace(job, steps=sys.maxsize).batches(orders.seed, orders.node)
        batches = itertools.islice(endless, int(2 * clock()), None)  # not what it saw before
        members = 0
        while clock() < orders.steps:
            began, ((inputs, targets),) = time.perf_counter(), next(batches)
            optimizer.zero_grad()
            job.loss(model(inputs), targets).backward()
            optimizer.step()
            scheduler.step()
            spans.append(time.perf_counter() - began)
            _work_for((orders.slowdown - 1) * statistics.median(spans[-9:]))
            tally.write(b".")
            members = len(swarm.members()) if clock() < 0.98 * orders.steps else members
        stats = optimizer.stats()
        with optimizer.averaged():
            outcome = {
                "loss": round(job.evaluate(model).loss, 4),
                "ms": round(1e3 * statistics.fmean(spans), 2),
                "longest ms": round(1e3 * max(spans), 1),
                "members": members,
                "clock": stats.swarm_step,
                "bytes": round(stats.bytes_sent / stats.step),
                "startup bytes": stats.startup_bytes,
            }
    Path(orders.log).write_text(json.dumps(outcome))


if __name__ == "__main__":
    main(Orders(*json.loads(sys.argv[1])))
