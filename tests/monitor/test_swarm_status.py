"""What any member knows and logs about the others, on the in-memory network."""

import logging
import math

import pytest
import torch

import torch_adc
from tests.support.jobs import build
from tests.support.processes import ROOT, python
from tests.support.shared_swarms import Member, finish, swarm, train
from tests.support.swarms import KEY, virtual
from torch_adc.monitor import swarm_status

pytestmark = pytest.mark.slow


def seen_by(member):
    return {each.name: each for each in swarm_status.members(member.swarm.status())}


def test_every_member_sees_the_speed_share_loss_and_delay_of_all():
    network, members = swarm(6, listeners=3)
    for n, member in enumerate(members):
        member.train(10**6, 0.4 if n else 0.1).optimizer.report_loss(torch.tensor([n + 1.0]))
    network.run(25)
    for seen in map(seen_by, members):
        assert [each.loss for each in seen.values()] == [1, 2, 3, 4, 5, 6]
        assert [round(each.steps_per_second / 2.5) for each in seen.values()] == [4, 1, 1, 1, 1, 1]
        assert seen["0"].share == pytest.approx(4 / 9, abs=0.08)
        assert all(0.04 <= each.delay < 0.07 and each.last_heard < 3.1 for each in seen.values())
        assert not any(each.problem for each in seen.values())
    scalars = swarm_status.scalars(members[-1].swarm.status())
    assert scalars["swarm/loss"] == pytest.approx((4 + 20) / 9, abs=0.1)
    assert scalars["member_loss/3"] == 4 and scalars["swarm/members"] == 6


def test_each_problem_is_shown_beside_its_member():
    network, members = swarm(7, each=lambda n: {"fault": "high rate" * (n == 1)})
    for member in members[:-1]:
        member.train(10**6, 0.2)
    members[2].optimizer.report_loss(math.nan)
    finish(network, members, 150)
    members[3].swarm.frozen = True
    network.run(10)
    seen = seen_by(members[0])
    assert {name: each.problem for name, each in seen.items() if each.problem} == {
        "1": "outvoted: its updates are far too long",
        "2": "its loss is not finite",
        "3": "has gone silent",
        "6": "takes no steps",
    }
    assert seen["3"].last_heard > 9 and seen["1"].share < seen["0"].share / 2
    members[2].optimizer.report_loss(0.5)
    assert seen_by(members[2])["2"].loss == 0.5


@pytest.mark.parametrize("is_pairwise", [False, True])
def test_joins_departures_and_the_first_accepted_update_are_logged_once(caplog, is_pairwise):
    caplog.set_level(logging.INFO, "torch_adc")
    network, (first, second) = virtual(2) if is_pairwise else swarm(2)
    network.run(1)
    assert "accepted" not in caplog.text
    train(network, [first, second], 60)
    second.optimizer.close()
    network.run(3)
    expected = [
        "joined a swarm with 0",
        f"member 1 ({second.swarm.id}) joined, and the swarm has 2 members",
        *["this member's first update was accepted, so its training counts"] * 2,
        f"member 1 ({second.swarm.id}) left, and the swarm has 1 member",
    ]
    assert sorted(m for m in caplog.messages if "took over" not in m) == sorted(expected)


def test_members_of_one_name_keep_their_own_curves():
    network, (first,) = swarm(1)
    second = Member(twin(network), 1)
    train(network, [first, second], 60)
    tags = {tag for tag in swarm_status.scalars(first.swarm.status()) if "member_share" in tag}
    assert tags == {f"member_share/0-{each.swarm.id}" for each in (first, second)}


def twin(network):
    host = network.host("twin", ["0"])
    host._directory.records[host.id] = host._directory.own._replace(label="0")
    return host


EVENTS = """
import logging, sys, torch_adc
{before}
torch_adc.Swarm("127.0.0.1:0", key={key!r})
{after}
logging.getLogger("torch_adc").info("an event")
"""


@pytest.mark.soak
@pytest.mark.parametrize(
    ("before", "after", "expected"),
    [
        ("", "", "an event\n"),
        ("", "logging.basicConfig()", "INFO:torch_adc:an event\n"),
        ("logging.getLogger('torch_adc').setLevel(logging.WARNING)", "", ""),
        ("logging.basicConfig(level=logging.ERROR)", "", ""),
    ],
)
def test_events_are_shown_once_unless_the_user_says_otherwise(before, after, expected):
    assert python("-c", EVENTS.format(before=before, after=after, key=KEY), cwd=ROOT) == expected


def test_bad_names_and_losses_are_refused():
    for name in "", " ", "x" * 65, 3:
        with pytest.raises(ValueError, match=r"name=.* is invalid"):
            torch_adc.Swarm("127.0.0.1:0", key=KEY, name=name)
    _, optimizer = build(2)
    optimizer.report_loss(1)  # It does nothing without a swarm.
    for loss in torch.ones(2), "1", None:
        with pytest.raises(TypeError, match="not one number"):
            optimizer.report_loss(loss)
