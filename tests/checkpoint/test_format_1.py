"""Checkpoints of format 1 open whole. The fixtures were written once, and must never be rewritten.

`low-rank-member` was written by commit e3e9b9b, `low-rank`, `trainer` and `shared*` by others, and
the rest by 86f5c8d. All but `trainer` and the members' are of two nodes. Those named after a
broadcast algorithm hold `nn.Linear(12, 5)` under Adam after 5 steps, whose messages hold bare
symbols. `extra` has the estimates that the message in flight leads to.
"""

from pathlib import Path

import pytest
import torch
from torch import nn
from torch.nn.utils import prune

import torch_adc
from benchmarks.swarm.virtual import Network
from tests.support.internals import estimates, state_of
from tests.support.jobs import build, same, train
from tests.support.sketches import expanded
from tests.support.swarms import Learner
from torch_adc.algorithms import LowRankADC, SharedADC
from torch_adc.algorithms.lowrank_budget import cached_budget
from torch_adc.integrations import node_files
from torch_adc.kernels.symbols import Sparse
from torch_adc.wire import link_messages, messages

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format-1"


@pytest.mark.parametrize("preset", ["adc", "lattice", "lead", "choco-top"])
def test_checkpoint(preset, tmp_path):
    replicas, optimizer = build(2, preset, nn.Linear(12, 5), torch.optim.Adam)
    extra = torch_adc.load_checkpoint(FIXTURES / preset, optimizer)
    torch_adc.save_checkpoint(tmp_path, optimizer)
    for node in range(2):
        name = f"save-000001/node-{node}-of-2.pt"
        old, new = torch.load(FIXTURES / preset / name), torch.load(tmp_path / name)
        for key in "model", "estimate", "memory", "scalars", "step", "bytes_sent", "seed":
            same(new[key], old[key])
        same(new["optimizer"]["state"], old["optimizer"]["state"])
    assert train(replicas, optimizer, 1).isfinite().all()
    if preset != "lead":  # it has nothing in flight
        same(estimates(state_of(optimizer)), extra)


@pytest.mark.parametrize("name", ["adc-zstd", "adc-gaps", "lattice-gaps"])
def test_coded_messages(name):
    record = torch.load(FIXTURES / name / "save-000001/node-0-of-2.pt")
    message = record["message"].numpy().tobytes()
    symbols = messages.decode(message, 1220, 0, record["sequence"]).symbols
    assert message[1] & 16, "its symbols are in sections"
    assert isinstance(symbols, Sparse) if "gaps" in name else len(message) < len(symbols.codes)
    _, optimizer = build(2, name.split("-")[0], nn.Linear(60, 20))
    extra = torch_adc.load_checkpoint(FIXTURES / name, optimizer)
    optimizer.step()
    same(estimates(state_of(optimizer)), extra)


def test_a_save_that_its_own_release_could_not_open():
    """The model was pruned in mid-training, and `extra` is a defaultdict."""
    replicas, optimizer = build(2, model=nn.Linear(4, 3))
    for replica in replicas:
        prune.identity(replica, "weight")
    extra = torch_adc.load_checkpoint(FIXTURES / "pruned", optimizer)
    assert extra == {"loss": [0.5], "tag": b""} and extra.default_factory is list
    assert replicas[1].weight_mask.sum() == 6
    assert train(replicas, optimizer, 2).isfinite().all() and optimizer.stats().step == 5


def test_links_and_their_messages_in_flight(tmp_path):
    """`extra` has the matrices that node 0's last message stands for."""
    replicas, optimizer = build(2, model=nn.Linear(24, 20), algorithm=LowRankADC(60, delay=4))
    extra = torch_adc.load_checkpoint(FIXTURES / "low-rank", optimizer)
    torch_adc.save_checkpoint(tmp_path, optimizer)
    name = "save-000001/node-0-of-2.pt"
    old, new = torch.load(FIXTURES / "low-rank" / name), torch.load(tmp_path / name)
    for key in "model", "links", "memory", "scalars", "step", "bytes_sent":
        same(new[key], old[key])
    message = link_messages.decode(old["links"][0]["messages"][8].numpy().tobytes(), 500, 0, 8)
    tensors = list(old["model"].values())
    tiling = cached_budget(tuple(each.shape for each in tensors), 60, True).tiling
    for t, q in enumerate(expanded(message.parts, tensors, tiling)):
        torch.testing.assert_close(q, extra[t].view_as(q) if t in extra else 0 * q)
    assert train(replicas, optimizer, 6).isfinite().all()


def test_a_shared_model_and_its_rounds_in_flight():
    """`extra` has the shared model as it was after two more steps, which apply those rounds."""
    _, optimizer = build(2, model=nn.Linear(24, 20), algorithm=SharedADC(10, delay=2))
    extra = torch_adc.load_checkpoint(FIXTURES / "shared", optimizer)
    assert state_of(optimizer).rounds
    optimizer.step(), optimizer.step()
    torch.testing.assert_close(state_of(optimizer).model, extra)


@pytest.mark.parametrize(("name", "kind"), [("low-rank", LowRankADC), ("shared", SharedADC)])
def test_a_swarms_member(name, kind):
    """It was one of two, at step 40. `extra` has the weights that a newcomer should get."""
    network = Network()
    member = Learner(network.host("a"), algorithm=kind(20))
    extra = torch_adc.load_checkpoint(FIXTURES / f"{name}-member", member.optimizer)
    newcomer = Learner(network.host("b", "a"), 1, algorithm=kind(20))
    assert member.clock == newcomer.clock == 40 and torch.equal(newcomer.weight, extra)


def test_a_trainers_file_of_one_node():
    (model,), optimizer = build(1, "adc", nn.Linear(12, 5), torch.optim.Adam)
    node_files.load(FIXTURES / "trainer", optimizer)
    same(dict(model.state_dict()), torch.load(FIXTURES / "trainer/torch_adc-node-0.pt")["model"])
    assert optimizer.state[model.bias]["step"] == optimizer.stats().step == 5


def test_state_dict():
    replicas, optimizer = build(2, "adc", nn.Linear(12, 5), torch.optim.Adam)
    optimizer.load_state_dict(torch.load(FIXTURES / "state_dict.pt", weights_only=True))
    assert optimizer.state[replicas[1].bias]["step"] == optimizer.stats().step == 5
    optimizer.step()
    extra = torch.load(FIXTURES / "adc/save-000001/node-0-of-2.pt")["extra"]
    same(estimates(state_of(optimizer)), extra)
