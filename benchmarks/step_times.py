"""Where compression stops paying: `sudo python -m benchmarks.step_times`.

Two test hosts, with no added latency, are the nodes of the reference job. Each method is timed for
a few seconds from the job's start.
"""

import sys
import time
from dataclasses import replace

import torch
import torch.distributed as dist

from . import errands, hosts, report
from .jobs import JOBS, Job
from .ledger import Ledger, Line
from .methods import METHODS, PAPERS_ADC, share_cores_politely

RATES = {"20mbit": "20 Mbit/s", "200mbit": "200 Mbit/s", "unlimited": "no limit"}
TIMED = [
    *("No communication", "DDP", "DDP fp16", "decent-dp ring", "CHOCO sign, η=0.45"),
    *("PowerSGD rank 4", "PowerSGD rank 1", "Averaging every 50"),
    *(PAPERS_ADC, "LatticeADC", "LowRankADC(1000)"),
]
_WARM_UP, _PROBE, _ROUND = 20, 10, 50  # steps. A round holds one averaging.
_SECONDS = 3

_LEDGER = Ledger("step_times")


def _pace(job: Job, method: str) -> Line:
    """For one step, as means over the hosts."""
    with METHODS[method](job, 0) as trainer:
        batches = job.batches(0, dist.get_rank())

        def mean_of(steps: int) -> list[float]:
            def read() -> torch.Tensor:
                dist.barrier()
                now = time.perf_counter(), hosts.bytes_sent(), trainer.sent()
                return torch.tensor(now, dtype=torch.float64)

            before = read()
            for _ in range(steps):
                trainer.step(next(batches))
            dist.all_reduce(totals := read() - before)
            return (totals / steps / job.nodes).tolist()

        mean_of(_WARM_UP)
        steps = min(int(_SECONDS / mean_of(_PROBE)[0]), job.steps - _WARM_UP - _PROBE)
        seconds, kernel, counted = mean_of(max(steps // _ROUND, 1) * _ROUND)
    return {"method": method, "seconds": seconds, "kernel bytes": kernel, "counted bytes": counted}


def _host() -> list[Line]:
    share_cores_politely()
    dist.init_process_group("gloo")
    job = replace(JOBS["reference"](), nodes=dist.get_world_size())
    return [_pace(job, method) for method in TIMED]


def tables() -> dict[str, str]:
    def row(method: str) -> list[str]:
        lines = [_LEDGER.lines(method=method, rate=rate)[0] for rate in RATES]
        sizes = (f"{lines[0][whose]:,.0f}" for whose in ("counted bytes", "kernel bytes"))
        return [method, *(f"{1000 * line['seconds']:.1f}" for line in lines), *sizes]

    times = (f"ms per step, {rate}" for rate in RATES.values())
    header = ["Method", *times, "Payload bytes per step", "Network bytes per step"]
    return {"step times": report.table(header, map(row, TIMED))}


def _lines(rate: str) -> list[Line]:
    with hosts.hosts(2, rate) as names:
        return [{"rate": rate} | line for line in errands.send(names, __spec__.name, seconds=900)]


if __name__ == "__main__":
    if sys.argv[1:]:
        errands.answer(_host())
    _LEDGER.replace([line for rate in RATES for line in _lines(rate)])
    report.show(*tables().values())
