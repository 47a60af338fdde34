"""Checkpoints of format 1 open whole. The fixtures were written once, and must never be rewritten.

Each is `build(2, rule, nn.Linear(12, 5), Adam)` after 5 steps. Its `extra` has the estimates that
the message in flight leads to.
"""

from pathlib import Path

import pytest
import torch
from torch import nn

import torch_adc

from .support.jobs import build, same, train

FIXTURES = Path(__file__).parent / "fixtures" / "format-1"


@pytest.mark.parametrize("rule", ["adc", "lattice", "lead", "choco-top"])
def test_checkpoint(rule, tmp_path):
    replicas, optimizer = build(2, rule, nn.Linear(12, 5), torch.optim.Adam)
    extra = torch_adc.load_checkpoint(FIXTURES / rule, optimizer)
    torch_adc.save_checkpoint(tmp_path, optimizer)
    for node in range(2):
        name = f"save-000001/node-{node}-of-2.pt"
        old, new = torch.load(FIXTURES / rule / name), torch.load(tmp_path / name)
        for key in "model", "estimate", "memory", "scalars", "step", "bytes_sent", "seed":
            same(new[key], old[key])
        same(new["optimizer"]["state"], old["optimizer"]["state"])
    assert train(replicas, optimizer, 1).isfinite().all()
    if rule != "lead":  # it has nothing in flight
        same(optimizer._job.nodes.estimates, extra)


def test_state_dict():
    replicas, optimizer = build(2, "adc", nn.Linear(12, 5), torch.optim.Adam)
    optimizer.load_state_dict(torch.load(FIXTURES / "state_dict.pt", weights_only=True))
    assert optimizer.state[replicas[1].bias]["step"] == optimizer.stats().step == 5
    optimizer.step()
    extra = torch.load(FIXTURES / "adc/save-000001/node-0-of-2.pt")["extra"]
    same(optimizer._job.nodes.estimates, extra)
