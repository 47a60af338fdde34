"""Time a newcomer's download under SharedADC: `sudo python -m benchmarks.swarm.joining`.

Three members take a step a second on a model of 11 million parameters, with noise for gradients.
Every link carries 20 Mbit/s each way, with a round trip of 100 ms.
"""

import json
import os
import secrets
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import torch

import torch_adc

from .. import hosts, report
from ..jobs.gpt import GPT
from ..store import Record, ResultStore
from .member import PORT

_SOURCES, _BYTES_PER_SECOND, _STEP_SECONDS = 3, 2_500_000, 1.0
_STEPS_BEFORE, _SECONDS_TO_DEATH = 20, 6
_CASES = {"All three owners stay": False, "One owner is killed meanwhile": True}


def _host(folder: Path, death: bool) -> None:
    rank = int(os.environ["RANK"])
    torch.manual_seed(rank == _SOURCES)
    model = GPT(64, 480, layers=4)
    base = torch.optim.AdamW(model.parameters(), 1e-4, fused=True)
    while rank == _SOURCES and not (folder / "under way").exists():
        time.sleep(0.1)
    addresses = [f"{hosts.address(each)}:{PORT}" for each in range(_SOURCES + 1)]
    (folder / f"began {rank}").touch()
    began = time.perf_counter()
    swarm = torch_adc.Swarm(addresses[rank], addresses[:_SOURCES], key=os.environ["KEY"])
    optimizer = torch_adc.DecentralizedOptimizer(model, base, swarm=swarm)
    if rank == _SOURCES:
        size = sum(parameter.nbytes for parameter in model.parameters())
        outcome = {"seconds": time.perf_counter() - began, "bytes": size}
        outcome["steps"] = optimizer.stats().swarm_step - _STEPS_BEFORE
        (folder / "outcome").write_text(json.dumps(outcome))
        os._exit(0)
    for parameter in model.parameters():
        parameter.grad = torch.randn_like(parameter)
    while True:
        optimizer.step()
        if optimizer.stats().swarm_step >= _STEPS_BEFORE:
            (folder / "under way").touch()
        newcomer = folder / f"began {_SOURCES}"
        since = time.time() - newcomer.stat().st_mtime if newcomer.exists() else 0
        if death and rank == 1 and since > _SECONDS_TO_DEATH:
            os._exit(0)
        time.sleep(-time.perf_counter() % _STEP_SECONDS)


def _run(death: bool) -> Record:
    os.environ.update(KEY=secrets.token_urlsafe(), TQDM_DISABLE="1")
    network = hosts.hosts(_SOURCES + 1, "20mbit", 100, downlink=_BYTES_PER_SECOND)
    with network as names, tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, "-m", __spec__.name, folder, json.dumps(death)]
        hosts.run(names, command, 300, wait_for=[_SOURCES])
        return json.loads(Path(folder, "outcome").read_text())


def tables(measure: bool = False) -> dict[str, str]:
    store, rows = ResultStore("joining", measure), []
    for case, death in _CASES.items():
        record = store.get_or_run({"case": case}, partial(_run, death))
        least = record["bytes"] / _BYTES_PER_SECOND
        seconds = f"{record['seconds']:.1f}", f"{least:.1f}", f"{record['seconds'] / least:.2f}"
        rows.append([case, *seconds, record["steps"]])
    header = [
        "Download",
        "Seconds",
        "The link needs",
        "Ratio",
        "Steps that the swarm took meanwhile",
    ]
    return {"joining": report.table(header, rows)}


if __name__ == "__main__":
    if sys.argv[1:]:
        _host(Path(sys.argv[1]), json.loads(sys.argv[2]))
    else:
        report.show(*tables(measure=True).values())
