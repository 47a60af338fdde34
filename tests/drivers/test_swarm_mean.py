"""Tests `averaged()` in a swarm, and how frozen weights reach a member that joins."""

import copy

import pytest
import schedulefree
import torch
from torch import nn
from torch.nn.utils.parametrizations import spectral_norm

from benchmarks import fake_device
from benchmarks.swarm.virtual import Network
from tests.support.swarms import WIDTH, Learner, virtual
from torch_adc import DecentralizedOptimizer
from torch_adc.algorithms import LowRankADC

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.slow]


def swarm_of(count, model, steps=20):
    network = Network()
    members = [
        Learner(network.host(str(n), "0"[:n]), n, model=copy.deepcopy(model)) for n in range(count)
    ]
    for member in members:
        member.train(steps)
    network.run(0.1 * steps + 1)
    return network, members


def mean_of(member):
    with member.optimizer.averaged():
        return copy.deepcopy(member.model.state_dict())


@pytest.mark.parametrize("own_steps", [0, 5])
@pytest.mark.parametrize("asking", [0, 1])
def test_a_member_that_is_idle_does_not_count(own_steps, asking):
    network, members = virtual(2)
    members[0].train(60), members[1].train(own_steps)
    network.run(7)
    assert torch.equal(mean_of(members[asking])["weight"], members[0].weight)


def with_codebook():
    model = nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.Identity())
    model[1].register_buffer("codes", torch.zeros(16, 8))
    model[1].register_buffer("uses", torch.zeros(16, dtype=torch.long))
    model[0].register_buffer("moments", torch.zeros(8, 8))
    model[0].register_buffer("batches", torch.tensor(0))
    return model


def test_a_codebook_is_one_members_and_statistics_are_averaged():
    _, members = swarm_of(5, with_codebook())
    common = torch.randn(8, 8)
    for number, member in enumerate(members):
        member.model[1].codes.normal_(), member.model[1].uses.fill_(number)
        member.model[0].moments.copy_(common + number), member.model[0].batches.fill_(number)
    for number, member in enumerate(members):
        with pytest.warns(UserWarning, match="buffer 1.codes"):
            mean = mean_of(member)
        if number == 0:
            source = members[int(mean["1.uses"][0])].model[1]
        assert torch.equal(mean["1.codes"], source.codes) and torch.equal(
            mean["1.uses"], source.uses
        )
        torch.testing.assert_close(mean["0.moments"], common + 2)
        assert mean["0.batches"] == number


def test_spectral_norm_keeps_a_pair_of_unit_vectors():
    _, members = swarm_of(3, spectral_norm(nn.Linear(WIDTH, WIDTH)), 40)
    names = [f"parametrizations.weight.0._{letter}" for letter in "uv"]
    pairs = [torch.cat([member.model.state_dict()[name] for name in names]) for member in members]
    shown = torch.cat([mean_of(members[1])[name] for name in names])
    assert not torch.allclose(pairs[0], pairs[1]) and any(map(shown.equal, pairs))


def with_frozen():
    return nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.Linear(WIDTH, WIDTH).requires_grad_(False))


def merge(model):
    model[1].weight.data += 0.1 * model[0].weight.data


def test_frozen_weights_that_change_are_averaged_and_given_to_a_newcomer():
    start = with_frozen()
    network, members = swarm_of(2, start, 40)
    mean_of(members[0])  # whose result is out of date after the merge, though nobody steps
    for member in members:
        merge(member.model)
    owns = [member.model[1].weight for member in members]
    for member in members:
        torch.testing.assert_close(mean_of(member)["1.weight"], (owns[0] + owns[1]) / 2)
    newcomer = Learner(network.host("c", "0"), 5, model=start)
    assert not torch.equal(*owns) and any(map(newcomer.model[1].weight.equal, owns))


def test_a_buffer_that_was_set_since_the_last_mean_keeps_its_value():
    _, members = swarm_of(2, with_codebook())
    first = mean_of(members[0])
    members[0].optimizer.close()
    members[1].model[0].moments.fill_(3)
    second = mean_of(members[1])
    assert torch.equal(second["0.weight"], first["0.weight"]) and second["0.moments"].eq(3).all()


def test_only_the_training_thread_touches_a_model_on_mps():
    def member(host, model):
        base = torch.optim.SGD(model.parameters(), lr=0.1)
        return DecentralizedOptimizer(model, base, algorithm=LowRankADC(20), swarm=host)

    def step(optimizer):
        for parameter in optimizer.param_groups[0]["params"][:2]:
            parameter.grad = torch.ones_like(parameter)
        optimizer.step()

    network, start = Network(), with_frozen()
    start.register_buffer("level", torch.ones(3))
    on_mps, on_cpu = copy.deepcopy(start), copy.deepcopy(start)
    with fake_device.Device("mps") as device, fake_device.runtime():
        founder = member(network.host("a"), fake_device.move(on_mps))
        used = device.carried
        other = member(network.host("b", "a"), on_cpu)  # the founder answers in the background
        assert device.carried == used
        for _ in range(40):
            step(founder)
        used = device.carried
        with other.averaged():
            shown = on_cpu[0].weight.clone()
        assert device.carried == used and torch.equal(shown, on_mps[0].weight.cpu())

        merge(on_mps)
        network.hosts["b"].kill()
        network.hosts["a"].repeat(0.1, lambda: step(founder))
        member(network.host("c", "a"), start)
        assert torch.equal(start[1].weight, on_mps[1].weight.cpu())


def test_a_mean_that_was_under_way_before_a_members_last_step_is_not_its_answer():
    _, members = swarm_of(2, nn.Linear(WIDTH, WIDTH))
    mean_of(members[0])  # the other member has been counted, and has yet to get the result
    members[1].step()
    torch.testing.assert_close(
        mean_of(members[1])["weight"], (members[0].weight + members[1].weight) / 2
    )


def test_a_schedule_free_mean_is_of_the_askers_mode_whatever_the_others_is():
    def base(parameters, lr):
        (made := schedulefree.AdamWScheduleFree(parameters, lr)).train()
        return made

    network, members = virtual(3, base=base, lr=0.02)
    for member in members:
        member.train(40)
    network.run(5)
    in_training = sum(member.weight for member in members) / 3
    members[0].optimizer.eval()
    first = mean_of(members[0])["weight"]
    network.run(1)
    torch.testing.assert_close(mean_of(members[1])["weight"], in_training)
    members[1].optimizer.eval(), members[2].optimizer.eval()
    torch.testing.assert_close(first, sum(member.weight for member in members) / 3)
    members[0].optimizer.close()
    assert torch.equal(mean_of(members[2])["weight"], first)
