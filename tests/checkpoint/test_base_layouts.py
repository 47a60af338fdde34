"""Base optimizers resume bit for bit, whatever the layout of their state dicts."""

import copy

import pytest
import torch

from tests.support.jobs import build, flat, mlp, same, train
from tests.support.processes import launch
from tests.support.states import fingerprint, refused
from tests.support.swarms import Learner, Network
from torch_adc import load_checkpoint, save_checkpoint


class Pair(torch.optim.Optimizer):
    """This optimizer steps matrices with one inner optimizer, and all else with another."""

    def __init__(self, parameters, lr=0.01):
        parameters = list(parameters)
        self.inner = {
            "wide": torch.optim.RMSprop([p for p in parameters if p.ndim > 1], lr, momentum=0.5),
            "thin": torch.optim.Adam([p for p in parameters if p.ndim == 1], lr),
        }
        super().__init__(self.groups(), {})
        self.steps = 0

    def groups(self):
        return [group for each in self.inner.values() for group in each.param_groups]

    def step(self):
        self.steps += 1
        if self.steps % 4:
            self.inner["wide"].step()
        self.inner["thin"].step()

    def state_dict(self):
        return {name: each.state_dict() for name, each in self.inner.items()} | {"n": self.steps}

    def load_state_dict(self, state):
        for name, each in self.inner.items():
            each.load_state_dict(state[name])
        self.param_groups, self.steps = self.groups(), state["n"]


class PairAsList(Pair):
    def state_dict(self):
        return list(super().state_dict().values())

    def load_state_dict(self, state):
        super().load_state_dict(dict(zip([*self.inner, "n"], state, strict=True)))


class PairBesideTorchs(Pair):
    def state_dict(self):
        return torch.optim.Optimizer.state_dict(self) | {"inner": super().state_dict()}

    def load_state_dict(self, state):
        super().load_state_dict(state["inner"])


class Velocities(torch.optim.Optimizer):
    """This optimizer keeps its momentum in a list, which does not say which node owns a tensor."""

    def __init__(self, parameters, lr=0.01):
        super().__init__(parameters, {"lr": lr})
        self.velocities = [torch.zeros_like(p) for p in self.param_groups[0]["params"]]

    @torch.no_grad()
    def step(self):
        for p, velocity in zip(self.param_groups[0]["params"], self.velocities, strict=True):
            p -= self.param_groups[0]["lr"] * velocity.mul_(0.5).add_(p.grad)

    def state_dict(self):
        return {"state": self.velocities}

    def load_state_dict(self, state):
        for velocity, saved in zip(self.velocities, state["state"], strict=True):
            velocity.copy_(saved)


class VelocitiesBesideTorchs(Velocities):
    def state_dict(self):
        return torch.optim.Optimizer.state_dict(self) | {"velocities": self.velocities}

    def load_state_dict(self, state):
        super().load_state_dict({"state": state["velocities"]})


SPLIT = [Pair, PairAsList, PairBesideTorchs]
WHOLE = [Velocities, VelocitiesBesideTorchs]


def resume_in_every_way(rank, nodes, folder):
    results = {}
    for kind in SPLIT + WHOLE:
        replicas, optimizer = build(nodes, base=kind)
        train(replicas, optimizer, 3)
        save_checkpoint(folder / kind.__name__, optimizer)
        own = copy.deepcopy([replicas.state_dict(), optimizer.state_dict()])
        optimizer.consolidate_state_dict()
        gathered = [copy.deepcopy(optimizer.state_dict())]
        if torch.distributed.is_initialized():
            torch.distributed.broadcast_object_list(gathered)
        results[kind] = train(replicas, optimizer, 3)
        for way in "checkpoint", "state dicts", "consolidated":
            models, resumed = build(nodes, model=mlp(seed=1), base=kind)
            if way == "checkpoint":
                load_checkpoint(folder / kind.__name__, resumed)
            elif way == "consolidated":
                resumed.load_state_dict(gathered[0])
            else:
                models.load_state_dict(own[0])
                resumed.load_state_dict(own[1])
            with resumed:
                same(train(models, resumed, 3), results[kind])
    return [results[kind] for kind in SPLIT]


@pytest.mark.slow
def test_in_simulation(tmp_path):
    resume_in_every_way(0, 3, tmp_path)


def test_on_processes_and_then_in_one(tmp_path):
    ranks = launch(resume_in_every_way, 2, 2, tmp_path)
    for kind, *expected in zip(SPLIT, *ranks, strict=True):
        replicas, optimizer = build(4, base=kind)
        load_checkpoint(tmp_path / kind.__name__, optimizer)
        same(train(replicas, optimizer, 3), torch.cat(expected))
    for kind in WHOLE:
        refused(tmp_path / kind.__name__, "same 2 nodes in each process", build(4, base=kind))


@pytest.mark.parametrize("kind", [Pair, Velocities])
def test_in_a_swarm(kind, tmp_path):
    first, second = (Learner(Network().host("a"), seed, base=kind, lr=0.01) for seed in (0, 1))
    first.step()
    save_checkpoint(tmp_path, first.optimizer)
    load_checkpoint(tmp_path, second.optimizer)
    same(*(train([member.model], member.optimizer, 2) for member in (first, second)))


@pytest.mark.parametrize("kind", [Pair, Velocities])
def test_nan_in_their_state_does_not_replace_a_good_save(kind, tmp_path):
    replicas, optimizer = build(2, base=kind)
    train(replicas, optimizer, 1)
    save_checkpoint(tmp_path, optimizer)
    if kind is Pair:
        optimizer.inner["thin"].state[replicas[1][2].bias]["exp_avg"][0] = torch.nan
    else:
        optimizer.velocities[7][0] = torch.nan
    with pytest.raises(FloatingPointError, match=r"node 1 .* exp_avg of 2\.bias|state\.7"):
        save_checkpoint(tmp_path, optimizer)


def test_a_load_that_wrote_into_their_state_is_undone():
    job = build(2, base=Velocities)
    train(*job, 1)
    state = copy.deepcopy(job[1].state_dict())
    x = train(*job, 1)
    before = fingerprint(*job)
    with pytest.raises(ValueError, match="shorter"):
        job[1].load_state_dict(state | {"state": state["state"][:-1]})
    assert fingerprint(*job) == before
    same(flat(job[0]), x)
