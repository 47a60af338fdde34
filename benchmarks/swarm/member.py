"""Run one member of the swarm benchmark.

The process loads everything, joins the swarm at the first line on its input, and starts training at
the second. Members take the batches of a lock-step run from one queue, and the schedule follows the
position in it, so that every scenario trains on the same samples.
"""

import itertools
import json
import os
import statistics
import sys
import time
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch.optim.lr_scheduler import LambdaLR

import torch_adc
from torch_adc import algorithms
from torch_adc.wire import records

from .. import hosts, methods
from ..jobs import Job
from ..jobs.gpt import gpt

PORT = 7447


class MemberConfig(NamedTuple):
    """The settings of one member.

    Attributes:
        nodes: The number of members at the start.
        seconds: If it is set, the run and its schedule last so long, however many steps that is.
        slowdown: The factor by which this member's steps are made slower.
        counter_file: A file to which every member appends one byte per step.
        log: A file that the member creates when it has loaded. It writes "joined" there when it has
            joined, and its results at the end.
    """

    algorithm: str
    ratio: float | str
    nodes: int
    lr: float
    width: int
    seed: int
    tuning: bool = False
    steps: int = 1500
    seconds: float = 0
    node: int = 0
    peers: Sequence[int] = ()
    listens: bool = True
    slowdown: float = 1
    counter_file: str = ""
    log: str = ""


def _compile_kernels(job: Job, algorithm: Any) -> None:
    with methods.gossip(algorithm, None, replace(job, nodes=2), 0) as trainer:
        for batches in itertools.islice(replace(job, nodes=2).batches(0), 6):
            trainer.step(batches)


def _busy_wait(seconds: float) -> None:
    """Keep the core busy, because sleeping would speed up the member that shares it."""
    end = time.perf_counter() + seconds
    while time.perf_counter() < end:
        torch.ones(256, 256).matrix_power(4)


def main(config: MemberConfig) -> None:
    cores = sorted(os.sched_getaffinity(0))
    os.sched_setaffinity(0, [cores[config.node % len(cores)]])  # This keeps its CPU share steady.
    torch.set_num_threads(1)
    job = gpt(tuning=config.tuning, width=config.width, nodes=config.nodes, lr=config.lr)
    job, model = replace(job, steps=config.steps), job.model(config.seed)
    kind = getattr(algorithms, config.algorithm)
    _compile_kernels(job, kind(300 if config.ratio == "auto" else config.ratio))
    most = replace(job, steps=job.steps * (5 if config.seconds else 1))
    batches, algorithm = list(itertools.chain(*most.batches(config.seed))), kind(config.ratio)
    Path(config.log).touch()
    sys.stdin.readline()

    peers = [f"{hosts.address(node)}:{PORT}" for node in config.peers]
    listen = f"{hosts.address(config.node)}:{PORT}" if config.listens else None
    swarm = torch_adc.Swarm(listen, peers, key=os.environ["KEY"])
    optimizer = torch_adc.DecentralizedOptimizer(
        model, job.optimizer(model.parameters()), algorithm=algorithm, swarm=swarm
    )

    def mean_steps() -> float:
        if config.seconds:
            return (time.monotonic() - released_at) / config.seconds * job.steps
        return os.path.getsize(config.counter_file) / job.nodes

    with optimizer, open(config.counter_file, "ab", buffering=0) as counter:
        Path(config.log).write_text("joined\n")
        sys.stdin.readline()
        released_at = time.monotonic()
        scheduler, durations = (
            LambdaLR(optimizer, lambda _: job.schedule(min(mean_steps(), job.steps))),
            [],
        )
        members = 0
        while counter.write(b".") and (number := counter.tell()) <= len(batches):
            if config.seconds and mean_steps() >= job.steps:
                break
            began, (inputs, targets) = time.perf_counter(), batches[number - 1]
            optimizer.zero_grad()
            job.loss(model(inputs), targets).backward()
            optimizer.step()
            scheduler.step()
            durations.append(time.perf_counter() - began)
            _busy_wait((config.slowdown - 1) * statistics.median(durations[-9:]))
            members = len(swarm.members()) if mean_steps() < 0.98 * config.steps else members
        time.sleep(1)  # The others finish their last steps.
        stats = optimizer.stats()
        with optimizer.averaged():
            outcome = {
                "loss": round(job.evaluate(model).loss, 4),
                "digest": records.digest(model.state_dict()),
                "outvoted": len(stats.outvoted),
                "ms": round(1e3 * statistics.fmean(durations), 2),
                "longest ms": round(1e3 * max(durations), 1),
                "members": members,
                "swarm step": stats.swarm_step,
                "bytes": round(stats.bytes_sent / stats.step),
                "bytes per swarm step": round(stats.bytes_sent / stats.swarm_step),
                "startup bytes": stats.startup_bytes,
                "all bytes": stats.bytes_sent + stats.startup_bytes + stats.control_bytes,
            }
    Path(config.log).write_text(json.dumps(outcome))


if __name__ == "__main__":
    main(MemberConfig(*json.loads(sys.argv[1])))
