"""Tests that a swarm under SharedADC keeps one model, whatever becomes of its members."""

import logging
import math
from functools import partial

import pytest
import torch
from msgspec.structs import replace
from torch import nn

import torch_adc
from benchmarks.swarm import crowd
from benchmarks.swarm.virtual import Network
from tests.support.marks import soak
from tests.support.shared_swarms import (
    BUDGET,
    WIDTH,
    Member,
    error,
    finish,
    one_model,
    swarm,
    train,
)
from tests.wire.swarm_samples import MOVE
from torch_adc.algorithms import LowRankADC, SharedADC
from torch_adc.wire import owner_messages as wire
from torch_adc.wire import peer_messages

pytestmark = [pytest.mark.filterwarnings("error"), pytest.mark.slow]


def test_a_swarm_gets_it_when_no_algorithm_is_named():
    network = Network()
    _founder = Member(network.host("a"), algorithm=None)
    assert len(Member(network.host("b", "a"), algorithm=SharedADC("auto")).swarm.members()) == 2
    with pytest.raises(ValueError, match=r"algorithm is SharedADC\(.*there but LowRankADC"):
        Member(network.host("c", "a"), algorithm=LowRankADC())


@pytest.mark.parametrize(("count", "listeners"), [(2, 1), (4, 4), (4, 2), soak(8, 4), soak(7, 7)])
def test_members_learn_what_only_others_see_within_their_bytes(count, listeners, caplog):
    network, members = swarm(count, listeners=listeners, each=lambda n: {"part": n})
    train(network, members, 200)
    assert error(one_model(members)) < 0.2 and not caplog.text
    assert [member.owned > 0 for member in members[listeners:]] == [False] * (count - listeners)
    spent = [member.optimizer.stats().bytes_sent / 200 for member in members]
    assert 0.85 * BUDGET < max(spent) <= BUDGET
    for member in members:
        stats = member.optimizer.stats()
        assert (
            member.swarm.bytes_sent == stats.bytes_sent + stats.startup_bytes + stats.control_bytes
        )


def test_one_listener_that_does_not_train_bears_more_and_serves_all():
    network, (server, *laptops) = swarm(5, listeners=1)
    before = server.weight.clone()
    train(network, laptops, 200)
    assert error(one_model([server, *laptops])) < 0.2 and torch.equal(server.weight, before)
    assert 1.3 * BUDGET < server.optimizer.stats().bytes_sent / 200 < 2 * BUDGET
    assert max(each.optimizer.stats().bytes_sent for each in laptops) / 200 < BUDGET / 2


@pytest.mark.parametrize("base", [torch.optim.AdamW, partial(torch.optim.SGD, momentum=0.9)])
@pytest.mark.parametrize("company", [1, 2])
def test_the_only_member_that_trains_steps_as_it_would_without_a_swarm(base, company):
    network, (member, *_) = swarm(company, base=base)
    plain = Member(None, base=base, algorithm=None)
    network.run(1)
    train(network, [member], 60)
    for _ in range(60):
        plain.step()
    assert torch.equal(member.weight, plain.weight)
    assert company > 1 or torch.equal(member.averaged(), plain.weight)


@pytest.mark.parametrize(
    ("rate", "latency"), [(12, 0.1), soak(20, 0.1), soak(20, 0.5), soak(4, 0.01)]
)
def test_sgd_converges_although_messages_are_late(rate, latency):
    """A member alone diverges at a rate of 24."""
    network, members = swarm(4, Network(latency=latency), base=torch.optim.SGD, lr=rate)
    train(network, members, 250)
    assert error(one_model(members)) < 0.2


def test_a_slow_members_steps_count_like_any_others():
    """Under constant gradients, the model goes the way of the mean over all steps."""
    network, members = swarm(2, base=torch.optim.SGD, lr=1e-3)
    start = members[0].shared.clone()

    def step(member, gradient):
        next(member.model.parameters()).grad = gradient.clone()
        member.optimizer.step()

    ways = torch.randn(2, WIDTH, WIDTH)
    for member, way, seconds in zip(members, ways, (0.05, 0.2), strict=True):
        member.swarm.repeat(seconds, partial(step, member, way))
    network.run(10)
    fast, slow = ways.flatten(1) @ (start - members[0].shared)
    assert 3 < fast / slow < 5.5


@pytest.mark.parametrize("silently", [False, True])
def test_every_member_is_killed_in_turn_and_another_takes_its_place(silently):
    network, members = swarm(4, listeners=3, each=lambda n: {"part": n})
    for member in members:
        member.train(10**6, 0.1)
    for n in range(4):
        network.run(2)
        members[n].swarm.kill(silently=silently)
        witness = members[(n + 1) % 4]
        before = [share.copy.head.version for share in witness.replica.shares]
        network.run(7 if silently else 3.5)
        assert all(
            s.copy.head.version > b for s, b in zip(witness.replica.shares, before, strict=True)
        )
        live = [each.swarm.name for each in members if each.swarm.accepts_connections]
        members[n] = Member(network.host(f"new{n}", live, listens=n < 3), 9 + n, part=n)
        members[n].train(10**6, 0.1)
    network.run(3)
    for member in members:
        member.step = lambda: True
    network.run(20)
    assert error(one_model(members)) < 0.2


@pytest.mark.parametrize("seconds", [8, soak(25)])
@pytest.mark.parametrize("apart", ["01", "0", soak("02"), soak("3")])
def test_of_a_split_swarm_one_part_wins_in_every_share(apart, seconds):
    network, members = swarm(4)
    for member in members:
        member.train(10**6, 0.1)
    network.run(2)
    network.apart = lambda a, b: (a in apart) != (b in apart)
    network.run(seconds)
    for member in members:
        member.step = lambda: True
    network.run(1)
    parts = {member.swarm.name in apart: member.shared.clone() for member in members}
    assert not torch.equal(parts[True], parts[False])
    network.apart = lambda a, b: False
    network.run(20)
    one_model(members)
    distances = [
        (members[0].shared - parts[each]).view(8, -1).norm(dim=1) for each in (False, True)
    ]
    (winner,) = (distances[1] < distances[0]).unique().tolist()
    assert len(apart) > 1 or not winner


def test_a_short_outage_costs_no_download():
    network, members = swarm(3, listeners=2)
    for member in members:
        member.train(150, 0.1)
    network.run(3)
    before = sum(member.optimizer.stats().startup_bytes for member in members)
    network.apart = lambda a, b: "2" in (a, b)
    network.run(6)
    network.apart = lambda a, b: False
    finish(network, members, 150)
    one_model(members)
    after = sum(member.optimizer.stats().startup_bytes for member in members)
    assert after - before < members[0].shared.nbytes / 2


@pytest.mark.parametrize("how", ["frozen", "paused"])
def test_a_member_that_comes_back_sets_nobody_back(how):
    network, (*others, late) = swarm(3)
    train(network, [*others, late], 20)
    late.swarm.frozen = how == "frozen"
    train(network, others, 250, 0.1)
    late.swarm.frozen, before = False, error(others[0].shared)
    assert before < 0.2 and error(late.weight) > 0.6
    for member in *others, late:
        member.train(330, 0.1)
    for _ in range(20):
        network.run(0.5)
        assert error(others[0].shared) < before + 0.05
    assert error(late.weight) < before + 0.05 and error(one_model([*others, late])) < 0.2


@pytest.mark.parametrize("reach", ["nobody", "some"])
def test_a_listener_that_not_all_can_reach_owns_nothing(reach):
    network, members = swarm(3, listeners=2)
    network.apart = lambda a, b: {a, b} == {"2", "hidden"}
    members.append(Member(network.host("hidden", "0", firewalled=reach == "nobody"), 3))
    train(network, members, 250, 0.1)
    assert members[-1].owned == 0 and error(one_model(members)) < 0.2


def test_an_owner_on_a_narrow_uplink_gives_up_its_shares():
    network, members = swarm(4)
    narrow = max(members, key=lambda member: member.owned)
    narrow.swarm.rate = 3500  # Its own updates take nearly all of that.
    train(network, members, 700)
    network.run(10)
    assert narrow.owned == 0 and error(one_model(members)) < 0.4
    assert max(share.copy.interval(700) for share in members[0].replica.shares) < 15


def test_links_that_are_too_narrow_for_the_ratio_get_fewer_rounds_and_no_queue():
    network, members = swarm(3, lr=0.0005)
    network.rate = BUDGET * 20 / 4
    train(network, members, 500)
    network.run(3)  # A queue would take over a minute to drain.
    assert error(one_model(members)) < 0.4


def test_members_that_finish_one_by_one_get_the_same_bits():
    network, members = swarm(4, listeners=2)
    for member, seconds in zip(members, (0.05, 0.05, 0.07, 0.4), strict=True):
        member.train(100, seconds)
    while members[0].clock < 100:
        network.run(0.01)
    results = []
    for member in members:
        if member is members[-1]:
            member.step()  # It was in the middle of a long step all the while.
        results.append(member.averaged())
        member.optimizer.close()
        network.run(2)
    assert all(torch.equal(each, results[0]) for each in results) and error(results[0]) < 0.5


def test_averaged_sends_no_parameters_and_keeps_an_edit():
    def with_statistics(_number):
        return {"model": nn.Sequential(nn.Linear(WIDTH, WIDTH), nn.BatchNorm1d(WIDTH))}

    network, members = swarm(3, each=with_statistics)
    train(network, members, 40)
    means = torch.stack([member.model[1].running_var for member in members]).mean(0)
    before = sum(member.swarm.bytes_by_kind["Data"] for member in members)
    members[0].model[0].bias.data.fill_(7)
    with members[0].optimizer.averaged():
        torch.testing.assert_close(members[0].model[1].running_var, means)
        assert torch.equal(members[0].weight.flatten(), members[1].shared[: WIDTH**2])
        assert members[0].model[0].bias.eq(7).all()
    sent = sum(member.swarm.bytes_by_kind["Data"] for member in members) - before
    assert sent < members[0].shared.nbytes / 4
    distances = [
        torch.dist(nn.utils.parameters_to_vector(m.model.parameters()), m.shared) for m in members
    ]
    assert members[1].optimizer.consensus_error() == pytest.approx(
        math.hypot(*map(torch.Tensor.item, distances)), 1e-4
    )


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float64])
def test_other_dtypes(dtype):
    network, members = swarm(
        2, each=lambda n: {"part": n, "model": nn.Linear(WIDTH, WIDTH, dtype=dtype)}
    )
    train(network, members, 200)
    assert error(one_model(members)) < 0.3


def test_schedule_free_members_get_the_same_weights_for_evaluation():
    schedulefree = pytest.importorskip("schedulefree")
    network, members = swarm(3, base=schedulefree.AdamWScheduleFree, lr=0.02)
    for member in members:
        member.optimizer.train()
    train(network, members, 200)
    for member in members:
        member.optimizer.eval()
    assert error(one_model(members)) < 0.2


JUNK = {
    "empty": b"",
    "pairwise": peer_messages.encode(peer_messages.Ready(), 0),
    "no such share": wire.encode(MOVE),
    "short update": wire.encode(wire.Update(0, 1, 1, 1, b"payload")),
    "tensors": wire.encode(wire.Tensors(b"table")),
}


@pytest.mark.parametrize("junk", [*JUNK, "NaN"])
def test_a_bad_message_costs_only_its_link(junk, caplog):
    network, members = swarm(2, listeners=1)
    train(network, members, 20)
    (link,), copy = members[1].replica.links, members[1].replica.shares[0].copy
    not_finite = replace(
        wire.decode(JUNK["short update"]), payload=b"\xff" * (copy.group.nbytes + 1)
    )
    members[1].swarm.send(link, JUNK.get(junk, wire.encode(not_finite)))
    train(network, members, 200)
    assert caplog.text.count("is dropped") == 1 and error(one_model(members)) < 0.2


@pytest.mark.parametrize("value", [math.nan, 1e30])
def test_a_member_that_diverges_raises_and_harms_nobody(value):
    network, (bad, *good) = swarm(3)
    train(network, [bad, *good], 20)
    for member in good:
        member.train(200)
    bad.lr = 0
    with pytest.raises(FloatingPointError, match="parameter weight"):
        for _ in range(30):
            bad.optimizer.step(lambda: bad.weight.fill_(value))
            network.run(0.05)
    finish(network, good, 200)
    assert error(one_model(good)) < 0.2


def test_an_overwrite_is_undone_among_others_and_kept_by_the_only_trainer(caplog):
    network, members = swarm(2)
    train(network, members, 100)
    members[0].weight.fill_(1)
    train(network, members, 130)
    assert "parameter weight was overwritten" in caplog.text and error(one_model(members)) < 0.5
    train(network, members[:1], 200)
    members[0].weight.fill_(1)
    members[0].step()
    network.run(2)
    assert one_model(members).eq(1).all()


def test_a_parameter_that_is_unfrozen_later_is_refused_and_nothing_is_lost():
    model = nn.Linear(WIDTH, WIDTH)
    model.bias.requires_grad_(False)
    base = torch.optim.SGD(model.parameters(), lr=0.1)
    optimizer = torch_adc.DecentralizedOptimizer(model, base, swarm=Network().host("a"))
    model.bias.requires_grad_(True)
    with pytest.raises(RuntimeError, match="must all train the same"):
        optimizer.step()
    model.bias.requires_grad_(False)
    optimizer.step()
    assert optimizer.stats().swarm_step == 1


@pytest.mark.parametrize(
    ("count", "seed"), [(8, 0), *(soak(12, seed) for seed in range(1, 9)), soak(64, 0)]
)
def test_a_crowd_ends_with_equal_bits_under_churn_delay_and_splits(count, seed, caplog):
    caplog.set_level(logging.ERROR)
    found = crowd.shared_run(count, seed)
    assert found["models"] == 1 and found["error"] < 0.7 and found["outvoted"] == 0
    assert found["most bytes"] < 1.05  # An update that a new owner voids is sent again.
    # A member has 6 links of the graph and 14 to listeners, and as many again until those time out.
    assert (
        found["most links, dialling"] <= 2 * (6 + 14)
        and found["most links, listening"] < count + 40
    )
