"""Tests training in a swarm, on an in-memory network."""

import copy
import itertools
import math
from datetime import timedelta

import pytest
import torch
from torch import nn

import torch_adc
from benchmarks.swarm.virtual import Network
from tests.support.marks import soak
from tests.support.swarms import FAST_LR, WIDTH, Learner, virtual
from torch_adc import PeerError, algorithms, load_checkpoint, save_checkpoint
from torch_adc.algorithms import LowRankADC
from torch_adc.drivers.swarm.versions import Decision, decide
from torch_adc.optimizer import driver_of
from torch_adc.wire import peer_messages
from torch_adc.wire.peer_messages import ModelVersion

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.slow]


def swarm_state(member):
    return driver_of(member.optimizer)._state


def trained(network, members, until, seconds=None):
    for member in members:
        member.train(until)
    network.run(seconds or (until - members[0].clock) * 0.1 + 1)


def test_members_learn_what_only_others_see_within_their_bytes():
    network, members = virtual(4, lr=FAST_LR)
    trained(network, members, 200)
    for member in members:
        stats = member.optimizer.stats()
        assert member.error < 0.1 and stats.swarm_step == 200 and stats.wait_seconds == 0
        assert 0.7 < stats.bytes_sent / (stats.step * 8 * (WIDTH + 1) * WIDTH / 20) <= 1
        total = stats.bytes_sent + stats.startup_bytes + stats.control_bytes
        assert total == member.swarm.bytes_sent


@pytest.mark.parametrize("ratio", [10, 200])
def test_both_ends_keep_one_reference_whatever_their_pace(ratio):
    model = nn.Sequential(nn.Linear(WIDTH, 64), nn.Linear(64, WIDTH))
    network = Network(latency=0.1, jitter=0.2)
    members = [
        Learner(
            network.host(name, "a"[: name > "a"]),
            ord(name),
            None,
            copy.deepcopy(model),
            algorithm=algorithm,
        )
        for name, algorithm in zip("abc", itertools.repeat(LowRankADC(ratio)))
    ]
    for member, seconds in zip(members, (0.1, 0.13, 0.5), strict=True):
        member.train(10**6, seconds)
    network.run(12)
    ends = {(m.swarm.id, b.member): b for m in members for b in swarm_state(m).sessions.values()}
    compared = set()
    while len(compared) < 6 and network.now < 40:
        network.run(0.01)
        for (a, b), session in ends.items():
            mine, theirs = session.current.end, ends[b, a].current.end
            if (
                mine
                and theirs
                and mine.finished == theirs.finished > 2
                and not (session.current.sent or ends[b, a].current.sent)
            ):
                torch.testing.assert_close(mine.reference, theirs.reference, atol=1e-5, rtol=0)
                compared.add((a, b))
    assert len(compared) == 6


def test_a_newcomer_gets_weights_buffers_and_the_model_step_from_an_idle_member():
    def model():
        made = nn.Sequential(
            nn.Linear(WIDTH, WIDTH), nn.BatchNorm1d(WIDTH), nn.Linear(WIDTH, WIDTH)
        )
        made[2].requires_grad_(False)
        return made

    network = Network()
    founder = Learner(network.host("a"), model=model())
    trained(network, [founder], 30)
    torch.manual_seed(1)
    newcomer = Learner(network.host("b", "a"), 1, model=model())
    torch.testing.assert_close(
        newcomer.model.state_dict(), founder.model.state_dict(), atol=0, rtol=0
    )
    assert (newcomer.clock, newcomer.optimizer.stats().step) == (30, 0)

    sent = founder.optimizer.stats().startup_bytes
    Learner(network.host("c", "a"), model=copy.deepcopy(founder.model))
    frozen = 4 * WIDTH * (WIDTH + 1)
    assert founder.optimizer.stats().startup_bytes - sent < sent - frozen  # it had those


def test_a_newcomers_first_steps_are_short():
    network = Network()
    options = {"base": torch.optim.Adam, "lr": 0.01}
    founder = Learner(network.host("a"), **options)
    trained(network, [founder], 100)
    newcomer, lengths = Learner(network.host("b", "a"), 1, **options), []
    for _ in range(40):
        before = newcomer.weight.clone()
        newcomer.step()
        lengths.append(float((newcomer.weight - before).square().mean().sqrt()))
    assert lengths[0] == 0 and max(lengths) < 0.005 and lengths[-1] > 0.001  # Adam's first is 0.01


def test_a_slow_member_holds_nobody_up_and_finishes_with_the_rest():
    network, members = virtual(4, lr=FAST_LR)
    for member, seconds in zip(members, (0.1, 0.1, 0.1, 0.4), strict=True):
        member.train(200, seconds)
    for _ in range(20):
        network.run(1)
        assert members[0].clock - members[3].clock < 25
    network.run(2)
    steps = [member.optimizer.stats().step for member in members]
    assert min(steps[:3]) > 192 and steps[3] < 55
    for member in members:
        assert member.clocks == sorted(member.clocks) and member.clocks[-1] <= member.clock == 200
        assert member.error < 0.25


def test_a_slow_neighbour_gets_longer_messages_so_that_no_bytes_go_unused():
    network, members = virtual(2)
    members[0].train(300, 0.1), members[1].train(300, 0.6)
    network.run(32)
    stats = members[0].optimizer.stats()
    assert 0.7 < stats.bytes_sent / (stats.step * 8 * (WIDTH + 1) * WIDTH / 20) <= 1


@pytest.mark.parametrize(
    ("how", "seconds"), [("resting", 5), ("frozen", 30), soak("frozen", 5), soak("resting", 30)]
)
def test_a_member_that_resumes_catches_up_and_sets_nobody_back(how, seconds):
    network, members = virtual(3, part=None, lr=0.05)
    for member in members:
        member.train(20 if member is members[2] else 10**6)
    network.run(2)
    members[2].swarm.frozen = how == "frozen"
    network.run(seconds)
    members[2].swarm.frozen, before = False, members[0].error
    members[2].train(10**6)
    for _ in range(12):
        network.run(0.5)
        assert members[0].error < before * (1.1 if seconds == 5 else 1.01)
    assert members[2].error < before and members[0].clock - members[2].clock < 5


@pytest.mark.parametrize("how", ["frozen", "resting"])
def test_a_pause_of_many_steps_within_the_timeout_sets_nobody_back(how):
    network, members = virtual(2, Network(latency=0.01), part=None, lr=0.05)
    members[0].train(10**6, 0.02), members[1].train(20, 0.02)
    network.run(1)
    members[1].swarm.frozen = how == "frozen"
    network.run(7)
    members[1].swarm.frozen, before = False, members[0].error
    members[1].train(10**6, 0.02)
    for _ in range(6):
        network.run(0.2)
        assert members[0].error < before * 1.01
    assert members[1].error < before


def test_every_member_is_killed_and_restarted_in_turn():
    network, members = virtual(4, lr=FAST_LR)
    for member in members:
        member.train(170, 0.2)
    network.run(5)
    for n in range(4):
        members[n].swarm.kill()
        network.run(2)
        members[n] = Learner(network.host(str(n), "0123"), 10 + n, n, lr=FAST_LR).train(170, 0.2)
        network.run(4)
    network.run(30)
    assert max(member.error for member in members) < 0.1
    assert {len(member.swarm.members()) for member in members} == {4}


def test_a_split_swarm_becomes_one_model_again():
    network, members = virtual(4, lr=FAST_LR)
    network.apart = lambda a, b: int(a) % 2 != int(b) % 2
    for member in members:
        member.train(190, 0.25)
    network.run(20)
    assert min(member.error for member in members) > 0.5
    network.apart = lambda a, b: False
    network.run(42)
    assert max(member.error for member in members) < 0.15


@pytest.mark.parametrize(("head_start", "winner"), [(0, 0), (300, 1)])
def test_one_of_two_founders_adopts_the_others_weights(head_start, winner):
    network = Network()
    network.apart = lambda a, b: a != b
    members = [Learner(network.host(name, "ab"), ord(name), lr=0) for name in "ab"]
    expected = members[winner].weight.clone()
    trained(network, members[1:], head_start)
    network.apart = lambda a, b: False
    trained(network, members, head_start + 100)
    assert all(torch.equal(member.weight, expected) for member in members)


def test_both_ends_come_to_matching_decisions():
    versions = [
        ModelVersion(*each) for each in itertools.product((0, 5, 6), (0, 90, 900), (100, 999))
    ]
    opposite = {Decision.GIVE: Decision.TAKE, Decision.TAKE: Decision.GIVE}
    for a, b in itertools.product(versions, repeat=2):
        assert decide(b, a) is opposite.get(decide(a, b), decide(a, b))
        assert decide(a, b) is not Decision.AVERAGE or a.run_id == b.run_id > 0


def test_a_narrow_link_gets_fewer_messages_and_no_queue():
    network, members = virtual(2, Network(rate=2e4), algorithm=LowRankADC(4))
    network.rate = 3000  # a quarter of what the ratio allows
    trained(network, members, 600, 30)
    health = members[0].swarm.health(next(iter(swarm_state(members[0]).sessions)))
    assert members[0].optimizer.stats().bytes_sent < 30 * 3000 and health.round_trip < 3
    assert members[0].error < 0.6


def test_a_round_trip_of_many_steps_is_worth_one_warning():
    network, members = virtual(2, Network(latency=0.8), lr=0.05)
    with pytest.warns(UserWarning, match=r"takes 16\d\d ms, or 1\d steps.*batch about") as caught:
        trained(network, members, 300)
    assert len(caught) == 2 and members[0].error < 0.7


@pytest.mark.parametrize("value", [math.nan, soak(math.inf)])
def test_a_member_that_goes_nan_raises_and_harms_nobody(value):
    network, members = virtual(3, part=None)
    trained(network, members, 60)
    members[0].weight[0, 0], before = value, members[1].error
    with pytest.raises(FloatingPointError, match="NaN"):
        trained(network, members[::-1], 160)
    newcomer = Learner(network.host("3", "0"), 3).train(160)
    network.run(11)
    with members[1].optimizer.averaged():
        assert max(members[1].error, members[2].error, newcomer.error) < before / 2


def test_a_member_that_diverges_is_given_new_weights(caplog):
    network, members = virtual(3, part=None)
    trained(network, members, 60)
    members[0].weight.mul_(1e4)
    before = members[1].error
    trained(network, members, 160)
    assert max(member.error for member in members) < before / 2 and "diverged" in caplog.text


def test_averaged_is_the_mean_of_all_for_whoever_asks():
    network, members = virtual(7)
    trained(network, members, 40)
    weights = torch.stack([member.weight.clone() for member in members])
    everything = torch.stack([nn.utils.parameters_to_vector(m.model.parameters()) for m in members])
    spread = (everything - everything.mean(0)).norm().item()
    assert members[3].optimizer.consensus_error() == pytest.approx(spread, rel=1e-4)
    means = []
    for member, own in zip(members, weights, strict=True):
        with member.optimizer.averaged():
            means.append(member.weight.clone())
        assert torch.equal(member.weight, own)
        network.run(0.5)
        member.optimizer.close()  # which takes nothing from those that ask later
    torch.testing.assert_close(means[0], weights.mean(0))
    assert all(torch.equal(mean, means[0]) for mean in means)


@pytest.mark.parametrize("seed", range(6))
def test_overlapping_tree_all_reduces_all_end_although_a_member_dies(seed):
    network, members = virtual(6, Network(seed, jitter=0.1))
    allreduces = [driver_of(member.optimizer)._allreduce for member in members]
    for allreduce in allreduces:
        allreduce.wanted = True
        network.after(network.chance.uniform(0, 0.3), allreduce.start)
    network.after(0.1 * seed, members[seed].swarm.kill)
    network.run(5)
    assert all(not c.wanted and c.result.count for n, c in enumerate(allreduces) if n != seed)


@pytest.mark.parametrize("loads_late", [False, True])
def test_a_stopped_swarm_restarts_from_one_checkpoint(tmp_path, loads_late):
    network, members = virtual(3)
    trained(network, members, 60)
    save_checkpoint(tmp_path, members[1].optimizer, {"note": 1})
    saved = members[1].weight.clone()

    network = Network()
    members = [Learner(network.host("a"), 5, lr=0)]
    members += [Learner(network.host("b", "a"), 6, lr=0)] if loads_late else []
    assert load_checkpoint(tmp_path, members[-1].optimizer) == {"note": 1}
    members[-1].optimizer.param_groups[0]["lr"] = 0
    members.append(Learner(network.host("c", "a"), 7, lr=0))
    trained(network, members, 90, 4)
    for member in members:
        torch.testing.assert_close(member.weight, saved, atol=1e-3, rtol=0)
        assert member.clock == 90


def test_an_old_checkpoint_does_not_set_a_live_swarm_back(tmp_path):
    network, members = virtual(2, part=None, lr=0.05)
    save_checkpoint(tmp_path, members[1].optimizer)
    trained(network, members, 300)
    before = members[0].error
    load_checkpoint(tmp_path, members[1].optimizer)
    assert members[1].clock == 300
    trained(network, members, 320)
    assert max(member.error for member in members) < before


def test_reloading_a_state_dict_keeps_the_link():
    network, members = virtual(2)
    trained(network, members, 20)
    before = members[0].optimizer.stats()
    members[0].optimizer.load_state_dict(members[0].optimizer.state_dict())
    trained(network, members, 40)
    after = members[0].optimizer.stats()
    assert after.startup_bytes == before.startup_bytes and after.bytes_sent > before.bytes_sent


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_other_dtypes(dtype):
    network = Network()
    members = [
        Learner(
            network.host(str(n), "0"[:n]), n, n, nn.Linear(WIDTH, WIDTH, dtype=dtype), lr=FAST_LR
        )
        for n in range(3)
    ]
    trained(network, members, 120)
    with members[0].optimizer.averaged():
        assert members[0].error < 0.3


@pytest.mark.parametrize(
    "junk",
    [
        b"",
        peer_messages.encode(peer_messages.RoundedWeights({"grids": torch.ones(1)}), 0),
        peer_messages.encode(
            peer_messages.FullWeights(
                ModelVersion(1, 10**6, 0), 0, 0, {"#0": torch.ones(WIDTH, WIDTH)}
            ),
            0,
        ),
        peer_messages.encode(peer_messages.Turn(0, 0.1, 1, 1, b"no payload"), 0),
    ],
    ids=["empty", "rounded-weights", "full-weights", "turn"],
)
def test_a_bad_message_costs_only_its_link(junk, caplog):
    network, members = virtual(2, lr=FAST_LR)
    trained(network, members, 150, 3)
    members[0].swarm.send(next(iter(swarm_state(members[0]).sessions)), junk)
    network.run(13)
    assert "is dropped" in caplog.text and max(member.error for member in members) < 0.1


def test_a_different_model_or_algorithm_is_named_in_the_error():
    network, _ = virtual(1)
    with pytest.raises(ValueError, match=r"0:7447 trains another.*float32\[24, 24\] there"):
        Learner(network.host("a", "0"), model=nn.Linear(WIDTH, 3))
    with pytest.raises(ValueError, match=r"algorithm is LowRankADC\(ratio=20.*ratio=30"):
        Learner(network.host("b", "0"), algorithm=LowRankADC(30))


def test_a_newcomer_gives_up_if_nobody_has_weights():
    network, (founder,) = virtual(1)
    founder.weight.fill_(math.nan)
    with pytest.raises(PeerError, match="no neighbour gave it the weights"):
        Learner(network.host("a", "0"))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"algorithm": algorithms.ADC()}, r"ADC\(.*lock-step.*LowRankADC"),
        ({"algorithm": algorithms.SparseLoCo()}, "lock-step"),
        ({"topology": "torus"}, "keeps its own graph"),
        ({"sync_init": False}, "leave out sync_init"),
        ({"process_group": object()}, "only one of them"),
        ({"timeout": timedelta(0)}, "timeout"),
        ({"nodes": 2}, "one node, not 2"),
    ],
)
def test_what_a_swarm_cannot_do_is_refused(options, message):
    options = {"algorithm": LowRankADC(), "swarm": Network().host("a")} | options
    replicas = torch_adc.replicate(nn.Linear(2, 2), options.pop("nodes", 1))
    base = torch.optim.SGD(replicas.parameters(), lr=0.1)
    with pytest.raises(ValueError, match=message):
        torch_adc.DecentralizedOptimizer(replicas, base, **options)


def test_a_parameter_that_is_unfrozen_later_is_refused_and_nothing_is_lost():
    model = nn.Linear(WIDTH, WIDTH)
    model.bias.requires_grad_(False)
    member = Learner(Network().host("a"), model=model)
    model.bias.requires_grad_(True)
    with pytest.raises(RuntimeError, match="must all train the same"):
        member.step()
    model.bias.requires_grad_(False)
    member.step()
    assert member.clock == 1
