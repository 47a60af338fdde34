"""Kill, freeze and cut off nodes of a ring of four hosts: `sudo python -m benchmarks.faults`."""

import argparse
import json
import os
import signal
import statistics
import subprocess
import sys
import tempfile
from dataclasses import replace
from datetime import timedelta
from functools import partial
from pathlib import Path

import torch.distributed as dist

from torch_adc import algorithms

from . import hosts, report
from .jobs import JOBS
from .methods import gossip
from .store import Record, ResultStore

STEPS = 1000
FAULTS = [
    ("none", 0),
    *((fault, step) for fault in ("SIGKILL", "SIGSTOP", "cut") for step in (50, 600)),
]
_LABELS = {
    "none": "None",
    "SIGKILL": "Node killed (SIGKILL)",
    "SIGSTOP": "Node frozen (SIGSTOP)",
    "cut": "Link cut",
}


def _host(fault: str, fault_step: int, folder: Path) -> None:
    """Train on one host. The fault strikes rank 0, which also hosts the rendezvous store."""
    dist.init_process_group("gloo")
    rank, job = dist.get_rank(), replace(JOBS["reference"](), nodes=4, steps=STEPS)
    options = {"timeout": timedelta(seconds=5), "on_peer_failure": "continue"}
    with gossip(algorithms.LatticeADC(), None, job, 0, **options) as trainer:
        for step, batch in enumerate(job.batches(0, rank)):
            if step == fault_step and fault == "cut" and rank < 2:
                # Ranks 0 and 1 send each other's frames to a MAC address that does not exist.
                nowhere = f"{hosts.address(1 - rank)} lladdr 02:00:00:00:00:01 dev {hosts.DEVICE}"
                subprocess.run(f"ip neighbour replace {nowhere}".split(), check=True)
            elif step == fault_step and fault.startswith("SIG") and rank == 0:
                os.kill(os.getpid(), signal.Signals[fault])
            trainer.step(batch)
    (folder / f"{rank}.json").write_text(json.dumps(job.evaluate(trainer.models[0]).accuracy))


def _run(fault: str, fault_step: int) -> Record:
    survivors = range(fault.startswith("SIG"), 4)
    with tempfile.TemporaryDirectory() as folder, hosts.hosts(4, "20mbit") as names:
        command = [sys.executable, "-m", __spec__.name, "--host", fault, str(fault_step), folder]
        hosts.run(names, command, seconds=300, wait_for=survivors)
        scores = [json.loads(Path(folder, f"{rank}.json").read_text()) for rank in survivors]
    return {"accuracy": statistics.fmean(scores)}


def tables(measure: bool = False) -> dict[str, str]:
    store = ResultStore("faults", measure)
    records = [
        store.get_or_run({"fault": f, "step": fault_step}, partial(_run, f, fault_step))
        for f, fault_step in FAULTS
    ]
    rows = [
        [_LABELS[record["fault"]], record["step"] or "", f"{record['accuracy']:.2f}"]
        for record in records
    ]
    return {"faults": report.table(["Fault", "At step", "Survivors' accuracy, %"], rows)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--host", nargs=3, help=argparse.SUPPRESS)
    if host := parser.parse_args().host:
        _host(host[0], int(host[1]), Path(host[2]))
    else:
        report.show(*tables(measure=True).values())


if __name__ == "__main__":
    main()
