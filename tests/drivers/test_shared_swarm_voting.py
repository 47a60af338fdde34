"""Tests that a swarm under SharedADC outvotes and names a bad member, and no other."""

import functools

import pytest
import torch
from torch import nn

from benchmarks.swarm.virtual import Network
from tests.support.marks import soak
from tests.support.shared_swarms import Member, error, finish, one_model, swarm, train
from tests.support.swarms import virtual
from torch_adc.algorithms import SharedADC

pytestmark = pytest.mark.slow
STEPS = 250


def outvoted(members):
    """Return the numbers of the outvoted members, after checking that all know the same."""
    (ids,) = {member.optimizer.stats().outvoted for member in members}
    return [n for n, member in enumerate(members) if member.swarm.id in ids]


@functools.cache
def error_without_the_bad_member():
    network, members = swarm(3, lr=0.001)
    train(network, members, STEPS)
    return error(one_model(members))


@pytest.mark.parametrize(
    ("fault", "said"),
    [
        ("high rate", "many times as long"),
        ("labels", "do not agree"),
        ("empty", "are zero"),
        soak("low rate", "far shorter"),
        soak("zeros", "are zero"),
        soak("noise", "do not agree"),
        soak("sign", "do not agree"),
    ],
)
@pytest.mark.parametrize("bad", [0, soak(3)])
def test_a_bad_member_is_left_out_and_all_are_told_which_it_is(fault, said, bad, caplog):
    network, members = swarm(4, listeners=3, lr=0.001, each=lambda n: {"fault": fault * (n == bad)})
    train(network, members, STEPS)
    assert outvoted(members) == [bad]
    lines, name = caplog.messages, members[bad].swarm.id
    assert len(lines) == 4 and all(name in line and said in line for line in lines)
    assert sum(line.startswith("this member") for line in lines) == 1
    assert error(one_model(members)) < error_without_the_bad_member() + 0.1


def test_a_member_that_is_mended_counts_again(caplog):
    network, members = swarm(4, lr=0.0005, each=lambda n: {"fault": "noise" * (n == 2)})
    train(network, members, 150)
    assert outvoted(members) == [2]
    members[2].fault = ""
    members[2].optimizer.state.clear()
    train(network, members, 330)
    assert outvoted(members) == [] and caplog.text.count("count again") == 4


def test_a_verdict_outlasts_the_owners_that_made_it():
    network, members = swarm(5, listeners=1, each=lambda n: {"fault": "high rate" * (n == 4)})
    train(network, members, 80)
    members.append(Member(network.host("new", "0"), 9))
    network.run(8)
    members.pop(0).swarm.kill()
    network.run(5)
    assert members[-1].owned == 4 and outvoted(members) == [3]


def test_a_member_can_ask_to_be_counted_as_its_message_says(caplog):
    network, members = swarm(4, lr=0.001, each=lambda n: {"fault": "labels" * (n == 1)})
    train(network, members, 150)
    assert outvoted(members) == [1] and "Swarm(..., always_count=True)" in caplog.text
    members[1].swarm.always_count = True
    network.run(2)
    assert outvoted(members) == []


def test_steps_without_gradients_do_not_use_up_the_others_schedule():
    network, members = swarm(4, each=lambda n: {"fault": "empty" * (n == 0)})
    for member in members:
        member.train(60, 0.005 if member.fault else 0.05)
    finish(network, members, 60)
    assert min(member.optimizer.stats().step for member in members) > 40


def test_a_member_without_gradients_does_not_win_a_split_by_its_many_steps():
    network, (empty, *others) = swarm(3, each=lambda n: {"fault": "empty" * (n == 0)})
    empty.train(200, 0.02)
    network.apart = lambda a, b: "0" in (a, b) and network.now < 25
    train(network, others, 200, 0.15)
    network.run(10)
    assert others[0].optimizer.stats().step > 190 and error(one_model([empty, *others])) < 0.2


@pytest.mark.parametrize(
    "unusual",
    [{"seconds": 0.6}, {"batch": 4}, {"latency": 0.3}, soak({"seconds": 2}), soak({"lr": 0.002})],
    ids=str,
)
def test_no_member_is_blamed_for_being_slow_small_or_far(unusual, caplog):
    settings = {key: unusual[key] for key in unusual.keys() & {"batch", "lr"}}
    network, members = swarm(4, lr=0.001, each=lambda n: settings if n == 3 else {})
    members[3].swarm.latency = unusual.get("latency")
    for member in members:
        member.train(400, unusual.get("seconds", 0.05) if member is members[3] else 0.05)
    finish(network, members, 400)
    assert not caplog.text and error(one_model(members)) < 0.3


@pytest.mark.parametrize("base", ["Adam", soak("SGD")])
def test_members_whose_classes_do_not_overlap_learn_each_others(base, caplog):
    centres = torch.randn(8, 96)

    def batch(classes):
        labels = classes[torch.randint(len(classes), (16,))]
        return centres[labels] + 2 * torch.randn(16, 96), labels

    def step(member, classes):
        x, y = batch(classes)
        member.optimizer.zero_grad()
        nn.functional.cross_entropy(member.model(x), y).backward()
        member.optimizer.step()

    def model(_number):
        return {"model": nn.Sequential(nn.Linear(96, 96), nn.ReLU(), nn.Linear(96, 8))}

    rate = {"Adam": 0.001, "SGD": 0.03}[base]
    network, members = swarm(
        4, Network(latency=0.02), each=model, base=getattr(torch.optim, base), lr=rate
    )
    for member, classes in zip(members, torch.arange(8).view(4, 2), strict=True):
        member.step = functools.partial(step, member, classes)
    train(network, members, 300)
    x, y = map(torch.cat, zip(*(batch(torch.arange(8)) for _ in range(40)), strict=True))
    with members[0].optimizer.averaged():
        assert members[0].model(x).argmax(1).eq(y).float().mean() > 0.9 and not caplog.text


def test_members_with_more_left_to_learn_than_the_majority_are_not_outvoted():
    """Three members see half of the inputs and converge sooner than the two that see the rest."""
    network, members = virtual(5, Network(latency=0.005), algorithm=SharedADC(20))
    train(network, members, 450, 0.02)
    with members[0].optimizer.averaged():
        assert members[0].error < 0.2 and outvoted(members) == []
