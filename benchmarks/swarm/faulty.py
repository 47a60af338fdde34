"""Measure what one bad member of four costs under SharedADC: `python -m benchmarks.swarm.faulty`.

The members train the small GPT on an in-memory network with a round trip of 100 ms.
"""

import logging
import sys
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import torch

import torch_adc

from .. import methods, report
from ..jobs import Job, Split
from ..jobs.gpt import gpt
from ..store import Record, ResultStore
from .virtual import Host, Network

_STEP_SECONDS, _SEED = 0.04, 1
_ABSENT, _HIGH_RATE, _LABELS = "Takes no steps", "Rate 100 times too high", "Shuffled labels"
_EMPTY, _ZEROS, _NOISE, _SIGN = (
    "Empty loader",
    "Zero gradients",
    "Noise for gradients",
    "Flipped sign",
)
_SMALL_AND_SLOW = "Sound, but a quarter of the batch and of the speed"
FAULTS = _ABSENT, _HIGH_RATE, _LABELS, _EMPTY, _ZEROS, _NOISE, _SIGN, _SMALL_AND_SLOW


class _Member:
    def __init__(self, job: Job, host: Host, batches: Iterator[list[Split]], fault: str) -> None:
        self.job, self.batches, self.fault, self.model = job, batches, fault, job.model(_SEED)
        base = job.optimizer(self.model.parameters())
        self.optimizer = torch_adc.DecentralizedOptimizer(
            self.model, base, algorithm=torch_adc.algorithms.SharedADC(), swarm=host
        )
        self.rate = base.defaults["lr"] * (100 if fault == _HIGH_RATE else 1)

    def step(self) -> bool:
        """Take a step, and return whether the run is over."""
        job, step = self.job, self.optimizer.stats().swarm_step
        if step >= job.steps or self.fault == _ABSENT:
            return True
        ((inputs, targets),) = next(self.batches)
        if self.fault == _SMALL_AND_SLOW:
            inputs, targets = inputs[:2], targets[:2]
        if self.fault == _LABELS:
            targets = targets.roll(1, 0)
        self.optimizer.zero_grad()
        if self.fault != _EMPTY:
            factor = {_ZEROS: 0, _SIGN: -1}.get(self.fault, 1)
            (factor * job.loss(self.model(inputs), targets)).backward()
        for parameter in self.model.parameters() if self.fault == _NOISE else ():
            parameter.grad.normal_()
        self.optimizer.param_groups[0]["lr"] = self.rate * job.schedule(step)
        self.optimizer.step()
        return False


def _run(fault: str) -> Record:
    torch.manual_seed(_SEED)
    logging.disable(logging.WARNING)
    job, network = gpt(), Network(_SEED, jitter=0.005)
    hosts = [network.host(str(node), "0"[:node]) for node in range(job.nodes)]
    members = [
        _Member(
            job, host, replace(job, steps=sys.maxsize).batches(_SEED, node), "" if node else fault
        )
        for node, host in enumerate(hosts)
    ]
    network.run(3)
    for host, member in zip(hosts, members, strict=True):
        host.repeat(_STEP_SECONDS * (4 if member.fault == _SMALL_AND_SLOW else 1), member.step)
    witness, named_at = members[-1], dict[str, int]()
    while (stats := witness.optimizer.stats()).swarm_step < job.steps:
        named_at = dict.fromkeys(stats.outvoted, stats.swarm_step) | named_at
        network.run(0.2)
    with witness.optimizer.averaged():
        loss = job.evaluate(witness.model).loss
    return {
        "loss": loss,
        "named at": named_at.pop(hosts[0].id, None),
        "others named": len(named_at),
    }


def _result(fault: str, measure: bool = False) -> Record:
    return ResultStore("faulty_member", measure).get_or_run({"fault": fault}, partial(_run, fault))


def tables() -> dict[str, str]:
    rows = (
        [
            record["fault"],
            f"{record['loss']:.3f}",
            report.percent_above(record["loss"], _result(_ABSENT)["loss"]),
            record["named at"] or "Never",
            record["others named"],
        ]
        for record in map(_result, FAULTS)
    )
    header = [
        "The founder",
        "Loss",
        "Above a run without it",
        "Outvoted at step",
        "Others outvoted",
    ]
    return {"faulty member": report.table(header, rows)}


if __name__ == "__main__":
    methods.run_in_parallel([partial(_result, fault, measure=True) for fault in FAULTS])
    report.show(*tables().values())
