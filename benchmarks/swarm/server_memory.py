"""Measure the memory of `torch-adc serve`: `python -m benchmarks.swarm.server_memory`.

Two members in this process send random updates for a model, while the server saves and is exported.
"""

import logging
import os
import re
import secrets
import subprocess
import sys
import tempfile
import time
from datetime import timedelta
from functools import partial
from pathlib import Path

import torch
from torch import nn

import torch_adc
from torch_adc.algorithms import SharedADC

from .. import report
from ..store import Record, ResultStore

WIDTH, LAYERS, _STEPS = 1024, (1, 64), 50
_COMMAND = sys.executable, "-m", "torch_adc"


def _member(address: str, key: str, layers: int) -> torch_adc.DecentralizedOptimizer:
    model = nn.Sequential(*(nn.Linear(WIDTH, WIDTH, bias=False) for _ in range(layers)))
    for parameter in model.parameters():
        parameter.grad = torch.empty_like(parameter)
    swarm = torch_adc.Swarm(peers=[address], key=key, timeout=timedelta(minutes=1))
    base = torch.optim.SGD(model.parameters(), lr=1e-3)
    return torch_adc.DecentralizedOptimizer(model, base, algorithm=SharedADC(64), swarm=swarm)


def _run(layers: int) -> Record:
    env = os.environ | {"TORCH_ADC_KEY": (key := secrets.token_hex())}
    with tempfile.TemporaryDirectory() as folder:
        serve = "serve", "--listen", "127.0.0.1:0", "--save", folder, "--save-every", "20"
        server = subprocess.Popen([*_COMMAND, *serve], env=env, stderr=subprocess.PIPE, text=True)
        try:
            address = re.search(r"listening on (\S+),", server.stderr.readline())[1]
            with _member(address, key, layers) as first, _member(address, key, layers) as second:
                while first.stats().swarm_step < _STEPS:
                    for member in first, second:
                        for parameter in member.param_groups[0]["params"]:
                            parameter.grad.normal_()
                        member.step()
                    time.sleep(0.1)
                export = "export", address, Path(folder, "model.safetensors")
                subprocess.run([*_COMMAND, *export], env=env, check=True)
            peak = re.search(r"VmHWM:\s+(\d+)", Path(f"/proc/{server.pid}/status").read_text())
        finally:
            server.terminate()
            server.communicate()
    return {"peak bytes": 1024 * int(peak[1])}


def _peak(layers: int, measure: bool = False) -> int:
    store = ResultStore("server_memory", measure)
    return store.get_or_run({"layers": layers}, partial(_run, layers))["peak bytes"]


def tables() -> dict[str, str]:
    (few, many), layer = LAYERS, 4 * WIDTH**2
    copies = (_peak(many) - _peak(few)) / (many - few) / layer
    rows = [
        [f"{n * WIDTH**2:,}", f"{_peak(n) / 1e6:,.0f}", f"{copies:.1f}" if n == many else ""]
        for n in LAYERS
    ]
    header = ["Trained parameters", "Peak memory, MB", "Copies of the added parameters"]
    return {"server memory": report.table(header, rows)}


if __name__ == "__main__":
    logging.disable(logging.INFO)
    for count in LAYERS:
        _peak(count, measure=True)
    report.show(*tables().values())
