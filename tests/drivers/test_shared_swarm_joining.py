"""Tests how a member of a swarm under SharedADC gets the weights, from others or from a save."""

import copy

import pytest
import torch
from torch import nn

from benchmarks import fake_device
from benchmarks.swarm.virtual import Network
from tests.support.shared_swarms import WIDTH, Member, error, finish, one_model, swarm, train
from torch_adc import PeerError, load_checkpoint, save_checkpoint
from torch_adc.optimizer import driver_of

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.slow]


def given(members):
    return [member.optimizer.stats().startup_bytes for member in members]


class Padded(nn.Linear):
    """This has 24 shares, of which all but the first hold a parameter that nobody trains."""

    def __init__(self):
        super().__init__(WIDTH, WIDTH, bias=False)
        self.unused = nn.Parameter(torch.randn(3_600_000))


@pytest.mark.parametrize("death", [False, True])
def test_a_newcomer_downloads_from_all_owners_at_the_pace_of_its_own_link(death):
    network, members = swarm(3, Network(rate=1e9), each=lambda _: {"model": Padded()})
    for member in members:
        member.train(10**6, 1)
    network.run(6)
    before, clock, began, network.rate = given(members), members[0].clock, network.now, 6e5
    if death:
        network.after(5, members[1].swarm.kill)
    host = network.host("new", "0", downlink=5e5)
    newcomer = Member(host, 9, model=Padded())
    size = newcomer.shared.nbytes
    assert network.now - began < 1.3 * size / 5e5 and members[0].clock - clock > 25
    sent = [after - earlier for after, earlier in zip(given(members), before, strict=True)]
    assert sum(sent) < 1.15 * size and sorted(sent)[death] > size / 4
    for member in members:
        member.step = lambda: True
    network.run(12)
    assert torch.equal(newcomer.shared, members[0].shared)
    assert sum(given(members)) - sum(before) < 1.2 * size  # Nothing had to be fetched again.


def test_a_newcomer_shows_its_progress(capsys):
    network, _ = swarm(1, Network(rate=2e4))
    host = network.host("new", "0")
    host.watched = True
    Member(host, 9)
    assert "Weights: 100%" in capsys.readouterr().err


def adapted(seed):
    torch.manual_seed(0)
    model = nn.Sequential(*(nn.Linear(WIDTH, WIDTH) for _ in range(4)), nn.BatchNorm1d(WIDTH))
    model[1:].requires_grad_(False)
    model[3].weight.data += seed
    return model


def test_only_frozen_weights_that_differ_are_sent():
    network, (founder,) = swarm(1, model=adapted(0))
    founder.model[4].running_mean.fill_(3)
    for seed, matrices in (0, 0), (1, 1):
        before = given([founder])[0]
        member = Member(network.host(f"new{seed}", "0", listens=False), model=adapted(seed))
        assert (given([founder])[0] - before) // (4 * WIDTH**2) == matrices
        torch.testing.assert_close(
            member.model.state_dict(), founder.model.state_dict(), rtol=0, atol=0
        )


@pytest.mark.parametrize(("steps", "copies"), [(0, 0), (30, 0), (200, 1)])
def test_a_member_with_the_same_first_weights_gets_only_the_moves_it_missed(steps, copies):
    network, members = swarm(2, init=0)
    train(network, members, steps)
    members.append(Member(network.host("new", "0"), 9, init=0))
    assert round(sum(given(members)) / members[0].shared.nbytes) == copies
    assert members[-1].clock == steps and torch.equal(members[-1].weight, one_model(members))


@pytest.mark.parametrize("joins", ["before", "after"])
def test_weights_that_the_founder_loads_after_wrapping_are_the_swarms(joins, caplog):
    network, members = swarm(1 + (joins == "before"), lr=0)
    members[0].weight.fill_(0.5)
    if joins == "before":
        members[0].step()
    members.append(Member(network.host("new", "0"), 9, lr=0))
    train(network, members, 20)
    assert one_model(members).eq(0.5).all() and members[1].weight.eq(0.5).all() and not caplog.text


def test_a_newcomer_gives_up_if_its_only_source_dies():
    network, (founder,) = swarm(1, Network(rate=2e3))
    network.after(5, founder.swarm.kill)
    network.apart = lambda a, b: not founder.swarm.alive  # What it had queued is lost with it.
    with pytest.raises(PeerError, match="no neighbour gave it the weights"):
        Member(network.host("new", "0"), 9)


def test_a_restarted_listener_gets_the_model_from_members_behind_nat():
    network, (server, *laptops) = swarm(3, listeners=1)
    for laptop in laptops:
        laptop.train(450, 0.1)
    network.run(15)
    server.swarm.kill()
    network.run(5)
    server = Member(network.host("0"), 9)
    finish(network, laptops, 450)
    assert server.owned == 4 and error(one_model([server, *laptops])) < 0.2


def test_of_two_runs_that_meet_the_one_with_far_more_steps_goes_on(caplog):
    network = Network()
    network.apart = lambda a, b: a != b
    older, longer = (Member(network.host(name, "ab"), ord(name)) for name in "ab")
    train(network, [longer], 200)
    network.apart = lambda a, b: False
    network.run(10)
    train(network, [older, longer], 230)
    assert error(one_model([older, longer])) < 0.3 and error(older.weight) < 0.3


@pytest.mark.parametrize("loads", ["first", "among others"])
@pytest.mark.parametrize("saver", ["trains", "listens"])
def test_a_stopped_swarm_restarts_from_one_checkpoint(tmp_path, loads, saver, caplog):
    network, members = swarm(3)
    train(network, members[saver == "listens" :], 150)
    save_checkpoint(tmp_path, members[0].optimizer)
    saved = members[0].shared.clone()
    network, members = swarm(1 if loads == "first" else 2, lr=0)
    load_checkpoint(tmp_path, members[-1].optimizer)
    members.append(Member(network.host("new", "0"), 9, lr=0))
    network.run(5)
    assert [member.clock for member in members] == [150] * len(members)
    train(network, members, 170)
    assert torch.equal(one_model(members).flatten(), saved) and not caplog.text


def test_a_member_alone_resumes_bit_for_bit(tmp_path):
    network, (member,) = swarm(1)
    train(network, [member], 30)
    save_checkpoint(tmp_path, member.optimizer)
    _, (resumed,) = swarm(1, init=5)
    load_checkpoint(tmp_path, resumed.optimizer)
    resumed.generator.set_state(member.generator.get_state())
    for _ in range(20):
        member.step(), resumed.step()
    assert torch.equal(member.weight, resumed.weight) and resumed.clock == 50


def test_an_old_checkpoint_does_not_set_a_live_swarm_back_and_costs_no_download(tmp_path, caplog):
    network, members = swarm(2)
    train(network, members, 10)
    save_checkpoint(tmp_path, members[1].optimizer)
    train(network, members, 200)
    before = given(members)
    load_checkpoint(tmp_path, members[1].optimizer)
    train(network, members, 220)
    assert error(one_model(members)) < 0.25 and given(members) == before and not caplog.text


def test_only_the_training_thread_touches_a_model_on_mps():
    network, models = Network(), [adapted(0), adapted(0), adapted(1)]
    with fake_device.Device("mps") as device, fake_device.runtime():
        founder = Member(network.host("a"), model=fake_device.move(copy.deepcopy(models[0])))
        used = device.carried
        other = Member(network.host("b", "a"), model=models[1])
        train(network, [other], 30)
        other.averaged()
        assert device.carried == used and founder.owned
        founder.swarm.repeat(0.1, founder.optimizer.step)
        other.swarm.kill()
        Member(network.host("c", "a"), model=models[2])
        assert torch.equal(models[2][3].weight, models[0][3].weight)
        assert torch.equal(
            founder.weight.cpu().flatten(), driver_of(founder.optimizer).exchange.model[: WIDTH**2]
        )


def test_a_member_whose_download_is_cut_off_goes_on_alone_and_later_yields():
    network = Network()
    network.apart = lambda a, b: a != b
    ahead, other = (Member(network.host(name, "ab"), ord(name)) for name in "ab")
    train(network, [ahead], 200)
    network.apart, ahead.swarm.rate = lambda a, b: False, 500
    while other.clock < 200:
        network.run(0.1)
    network.apart = lambda a, b: a != b
    network.run(40)
    train(network, [other], 210)
    assert error(other.averaged()) > 0.5
    network.apart, ahead.swarm.rate = lambda a, b: False, None
    network.run(120)
    assert error(one_model([ahead, other])) < 0.3


def test_no_share_stands_still_while_a_new_listener_takes_it_over():
    network = Network(latency=0.002)
    founder = Member(network.host("a"))
    second = Member(network.host("b", "a"), 1)
    for member in founder, second:
        member.train(10**6, 0.02)
    for _ in range(8):
        before = [share.copy.head.version for share in founder.replica.shares]
        network.run(0.5)
        assert all(
            s.copy.head.version > b for s, b in zip(founder.replica.shares, before, strict=True)
        )
    assert second.owned
