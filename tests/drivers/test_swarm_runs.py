"""Tests that a swarm's members share one run and one model, and draw different batches."""

import copy
import pickle
import random
import warnings

import numpy as np
import pytest
import torch
from torch import nn

from benchmarks.swarm.virtual import Network
from tests.support.marks import soak
from tests.support.swarms import TRUTH, WIDTH, Learner, virtual
from torch_adc import load_checkpoint, save_checkpoint

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.slow]


@pytest.fixture
def other_run(tmp_path):
    """Return the checkpoint folder and the weights of a long run that learned nothing."""
    member = Learner(Network().host("a"), 9, lr=0)
    for _ in range(900):
        member.optimizer.step()
    save_checkpoint(tmp_path, member.optimizer)
    return tmp_path, member.weight.clone()


@pytest.mark.parametrize("how", ["checkpoint", "state_dict"])
def test_a_member_of_a_run_that_is_under_way_refuses_another_runs_save(other_run, how):
    network, (founder,) = virtual(1)
    founder.train(3)
    network.run(1)
    newcomer, stranger = Learner(network.host("b", "0"), 1), Learner(Network().host("a"))
    load_checkpoint(other_run[0], stranger.optimizer)
    with pytest.raises(ValueError, match="another run than this swarm, which is at step 3"):
        if how == "checkpoint":
            load_checkpoint(other_run[0], newcomer.optimizer)
        else:
            newcomer.optimizer.load_state_dict(stranger.optimizer.state_dict())
    assert torch.equal(newcomer.weight, founder.weight)
    founder.train(60), newcomer.train(60)
    network.run(7)
    assert newcomer.clock == founder.clock == 60 and newcomer.optimizer.stats().bytes_sent


@pytest.mark.parametrize("steps", [20, 150])
def test_a_save_loaded_out_of_reach_does_not_replace_the_live_run(other_run, steps, caplog):
    network = Network()
    network.apart = lambda a, b: a != b
    live = Learner(network.host("a", "ab")).train(steps)
    network.run(0.11 * steps)
    stranger, before = Learner(network.host("b", "ab"), 1), live.error
    load_checkpoint(other_run[0], stranger.optimizer)
    network.apart = lambda a, b: False
    network.run(8)
    for _ in range(30):
        live.step(), stranger.step()
        network.run(0.1)
    assert max(live.error, stranger.error) < before and live.clock <= steps + 32
    assert stranger.clock <= steps + 32 and "met another run" in caplog.text


def test_a_restarted_run_replaces_one_that_has_not_begun(other_run):
    network = Network()
    network.apart = lambda a, b: a != b
    idle, restarted = (Learner(network.host(name, "ab"), ord(name), lr=0) for name in "ab")
    load_checkpoint(other_run[0], restarted.optimizer)
    network.apart = lambda a, b: False
    network.run(8)
    idle.train(920), restarted.train(920)
    network.run(3)
    assert torch.equal(idle.weight, other_run[1]) and idle.clock == 920


class Adapter(nn.Linear):
    def __init__(self, scaling=2.0, eps=1e-5, activation=nn.ReLU, **others):
        super().__init__(WIDTH, WIDTH)
        self.scaling, self.norm = {"default": scaling}, nn.LayerNorm(WIDTH, eps)
        self.activation, self.dropout = activation(), nn.Dropout(others.pop("dropout", 0.1))
        vars(self).update(others)


@pytest.mark.parametrize(
    ("options", "named"),
    [
        ({"scaling": 8}, "scaling.default is 2 there but 8 here"),
        ({"eps": 1e-6}, "norm.eps is 1e-05 there but 1e-06 here"),
        ({"activation": nn.GELU}, "activation is ReLU there but GELU here"),
    ],
)
def test_the_same_shapes_under_other_settings_are_another_model(options, named):
    network = Network()
    _founder = Learner(network.host("a"), model=Adapter())
    with pytest.raises(ValueError, match=f"model setting {named}"):
        Learner(network.host("b", "a"), model=Adapter(**options))


def test_settings_of_the_training_may_differ():
    network = Network()
    _founder = Learner(
        network.host("a"), model=Adapter(batch_size=4, lr_scale=1, rank=0, loss_alpha=0.1)
    )
    own = Adapter(2, batch_size=8, lr_scale=2, rank=1, loss_alpha=0.3, dropout=0.2)
    assert len(Learner(network.host("b", "a"), model=own).swarm.members()) == 2


def draws():
    return torch.rand(()).item(), np.random.rand(), random.random()


def seeded_draws(member):
    """Return what a script with a fixed seed draws before and after its first step."""
    torch.manual_seed(0), np.random.seed(0), random.seed(0)
    before = draws()
    member.step()
    return before, draws()


def test_members_with_one_seed_split_their_data_alike_and_then_draw_differently():
    _, members = virtual(3)
    splits, batches = zip(*map(seeded_draws, members), strict=True)
    assert len(set(splits)) == 1 and all(len(set(each)) == 3 for each in zip(*batches, strict=True))
    assert batches[0] == seeded_draws(Learner(Network().host("a")))[1]  # the founder's are its own


def test_members_that_draw_the_same_batches_are_told_though_they_are_no_neighbours():
    network = Network()
    _hub = Learner(network.host("hub"))
    members = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        for name, seed in ("a", 1), ("b", 2), ("c", 1):
            members.append(Learner(network.host(name, ["hub"], listens=False), seed).train(10**6))
            network.run(0.35)
            copy.deepcopy(members[-1].model), pickle.dumps(members[-1].model)
            network.run(4)
    assert len(caught) == 2 and "same batches" in str(caught[0].message)
    named = [any(m.swarm.id in str(each.message) for each in caught) for m in members]
    assert named == [True, False, True]
    assert not any(member.model._forward_pre_hooks for member in members)


def from_zero():
    return nn.Linear(WIDTH, WIDTH, bias=False).apply(lambda layer: nn.init.zeros_(layer.weight))


@pytest.mark.parametrize(
    ("first_rate", "base", "rate"),
    [
        (0, torch.optim.SGD, 0.3),
        (1e-7, torch.optim.Adam, 0.01),
        soak(1e-7, torch.optim.SGD, 0.3),
        soak(0, torch.optim.Adam, 0.01),
    ],
)
def test_weights_that_leap_when_the_rate_rises_have_not_diverged(first_rate, base, rate, caplog):
    network = Network()
    members = [
        Learner(network.host(str(n), "0"[:n]), n, None, from_zero(), base, lr=first_rate).train(170)
        for n in range(3)
    ]
    for member in members:  # one after another, as each goes by its own epochs
        network.run(3)
        member.optimizer.param_groups[0]["lr"] = rate
    network.run(9)
    assert "diverged" not in caplog.text and max(member.error for member in members) < 0.2


def test_weights_that_grow_far_beyond_their_start_have_not_diverged(caplog):
    network, members = virtual(3, part=None)

    def step(member):
        x = torch.randn(8, WIDTH, generator=member.generator)
        member.optimizer.zero_grad()
        (member.model(x) - 1e4 * x @ TRUTH.T).square().mean().backward()
        member.optimizer.step()

    for member in members:
        member.swarm.repeat(0.1, lambda member=member: step(member))
        network.run(0.5)
    network.run(13)
    assert "diverged" not in caplog.text
    assert max((m.weight / 1e4 - TRUTH).norm() / TRUTH.norm() for m in members) < 0.1


def test_a_member_that_diverges_from_its_first_step_is_detected(caplog):
    network, members = virtual(2, part=None)
    bad = Learner(network.host("bad", "0"), 5, lr=1e4)
    for member in members:
        member.train(100)
    network.run(0.5)
    for _ in range(3):
        bad.step()
        network.run(0.3)
    bad.swarm.kill()
    network.run(10)
    assert "diverged" in caplog.text and max(member.error for member in members) < 0.3
