"""Find the link speed at which compression stops paying: `sudo python -m benchmarks.step_times`.

The reference job runs on two test hosts with no added latency. Each method is timed for a few
seconds from the start of the job.
"""

import sys
import time
from dataclasses import replace

import torch
import torch.distributed as dist

from . import hosts, remote, report
from .jobs import JOBS, Job
from .methods import METHODS, PAPERS_ADC, share_cores
from .store import Record, ResultStore

RATES = {"20mbit": "20 Mbit/s", "200mbit": "200 Mbit/s", "unlimited": "no limit"}
TIMED = [
    *("No communication", "DDP", "DDP fp16", "decent-dp ring", "CHOCO sign, η=0.45"),
    *("PowerSGD rank 4", "PowerSGD rank 1", "Averaging every 50"),
    *(PAPERS_ADC, "LatticeADC", "LowRankADC(1000)"),
]
# A short probe sets the number of timed steps, which is a multiple of the averaging period.
_WARM_UP_STEPS, _PROBE_STEPS, _AVERAGING_PERIOD = 20, 10, 50
_SECONDS = 3

_STORE = ResultStore("step_times")


def _measure_step(job: Job, method: str) -> Record:
    """Return the seconds and bytes of one step, averaged over the hosts."""
    with METHODS[method](job, 0) as trainer:
        batches = job.batches(0, dist.get_rank())

        def mean_per_step(steps: int) -> list[float]:
            def read() -> torch.Tensor:
                dist.barrier()
                now = time.perf_counter(), hosts.bytes_sent(), trainer.sent()
                return torch.tensor(now, dtype=torch.float64)

            before = read()
            for _ in range(steps):
                trainer.step(next(batches))
            dist.all_reduce(totals := read() - before)
            return (totals / steps / job.nodes).tolist()

        mean_per_step(_WARM_UP_STEPS)
        steps = min(
            int(_SECONDS / mean_per_step(_PROBE_STEPS)[0]),
            job.steps - _WARM_UP_STEPS - _PROBE_STEPS,
        )
        seconds, kernel, counted = mean_per_step(
            max(steps // _AVERAGING_PERIOD, 1) * _AVERAGING_PERIOD
        )
    return {"method": method, "seconds": seconds, "kernel bytes": kernel, "counted bytes": counted}


def _host() -> list[Record]:
    share_cores()
    dist.init_process_group("gloo")
    job = replace(JOBS["reference"](), nodes=dist.get_world_size())
    return [_measure_step(job, method) for method in TIMED]


def tables() -> dict[str, str]:
    def row(method: str) -> list[str]:
        records = [_STORE.find(method=method, rate=rate)[0] for rate in RATES]
        sizes = (f"{records[0][key]:,.0f}" for key in ("counted bytes", "kernel bytes"))
        return [method, *(f"{1000 * record['seconds']:.1f}" for record in records), *sizes]

    times = (f"ms per step, {rate}" for rate in RATES.values())
    header = ["Method", *times, "Payload bytes per step", "Network bytes per step"]
    return {"step times": report.table(header, map(row, TIMED))}


def _measure_at(rate: str) -> list[Record]:
    with hosts.hosts(2, rate) as names:
        return [
            {"rate": rate} | record
            for record in remote.run_module(names, __spec__.name, seconds=900)
        ]


if __name__ == "__main__":
    if sys.argv[1:]:
        remote.exit_with_result(_host())
    _STORE.replace([record for rate in RATES for record in _measure_at(rate)])
    report.show(*tables().values())
