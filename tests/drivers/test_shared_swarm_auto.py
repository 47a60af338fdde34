"""`ratio="auto"` fits the rounds to the links, on the in-memory network."""

import pytest
import torch
from torch import nn

import torch_adc
from benchmarks.swarm.virtual import Network
from tests.support.jobs import build
from tests.support.shared_swarms import WIDTH, Member, swarm, train
from torch_adc.algorithms import SharedADC

pytestmark = pytest.mark.slow

STEP_SECONDS, NARROW = 0.125, 100_000


class Large(nn.Linear):
    """An update has 34 kB, as most of the parameters are there only to be sent."""

    def __init__(self):
        super().__init__(WIDTH, WIDTH, bias=False)
        self.ballast = nn.Parameter(torch.zeros(64, 64, 64))


def running(count, rate, listeners=1):
    network = Network(latency=0.02, rate=rate)
    options = {"algorithm": SharedADC("auto"), "init": 0}
    _, members = swarm(count, network, listeners, lambda _: {"model": Large()}, **options)
    for member in members:
        member.train(10**6, STEP_SECONDS)
    return network, members


def part_used(network, member, seconds=20):
    before = member.swarm.bytes_sent
    network.run(seconds)
    return (member.swarm.bytes_sent - before) / seconds / (member.swarm.rate or network.rate)


def test_it_leaves_room_and_follows_a_change_either_way_within_a_minute():
    network, (owner, _) = running(2, NARROW)
    network.run(10)
    assert 0.65 < part_used(network, owner) < 0.85
    network.rate = NARROW / 3
    network.run(40)
    assert 0.65 < part_used(network, owner) < 0.95
    network.rate = 100 * NARROW
    network.run(30)
    assert owner.replica.period == pytest.approx(2, abs=0.4)


@pytest.mark.soak
def test_one_narrow_uplink_skips_rounds_and_does_not_slow_the_others():
    network, (owner, *_, narrow) = running(4, 100 * NARROW)
    narrow.swarm.rate = NARROW / 2
    network.run(50)
    work = narrow.swarm.progress.work
    assert part_used(network, narrow) < 0.95 and narrow.swarm.progress.work > work + 40
    assert owner.replica.period < 2.5
    assert max(share.copy.interval(owner.clock) for share in owner.replica.shares) < 5


def test_nothing_is_measured_under_a_fixed_ratio_or_while_nobody_trains():
    for ratio in "auto", 300:
        network, members = swarm(2, algorithm=SharedADC(ratio))
        train(network, members, 100)
        network.run(15)
        padding = members[0].swarm.bytes_by_kind["Padding"]
        network.run(60)
        assert members[0].swarm.bytes_by_kind["Padding"] == padding
        assert bool(padding) == (ratio == "auto")


def test_a_members_checkpoint_loads_under_another_ratio(tmp_path):
    network, members = swarm(1)
    train(network, members, 20)
    torch_adc.save_checkpoint(tmp_path, members[0].optimizer)
    again = Member(Network().host("a"), 1, algorithm=SharedADC("auto"))
    torch_adc.load_checkpoint(tmp_path, again.optimizer)
    assert torch.equal(again.weight, members[0].weight)


def test_it_needs_a_swarm_and_its_spelling():
    with pytest.raises(ValueError, match=r'ratio="auto" measures the links of a swarm'):
        build(2, algorithm=SharedADC("auto"))
    with pytest.raises(ValueError, match=r'pass a number, or "auto"'):
        SharedADC("Auto")
