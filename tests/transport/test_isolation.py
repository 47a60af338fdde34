"""Checks the warnings of a member that is left alone, on a network in memory."""

import pytest

from benchmarks.swarm.virtual import Network
from tests.transport.test_membership import TIMEOUT, grown, start


@pytest.fixture
def warnings(caplog):
    return lambda: [each.getMessage() for each in caplog.records if each.levelname == "WARNING"]


def step(host, seconds, count):
    host.repeat(seconds, lambda: host.clock.step(0) or host.clock.now >= count)


@pytest.mark.parametrize(("silently", "cause"), [(False, "died"), (True, "no heartbeat")])
def test_the_death_of_the_last_neighbour_is_reported_once(warnings, silently, cause):
    network = grown(3)
    for name, count in ("2", 0), ("1", 1):
        network.hosts[name].kill(silently=silently)
        network.run(4 * TIMEOUT)
        assert len(warnings()) == count
    assert all(part in warnings()[0] for part in ("is alone", cause, network.hosts["1"].id))


def test_a_member_that_is_cut_off_says_so_and_says_when_it_is_back(warnings):
    network = grown(4)
    network.apart = lambda a, b: "3" in (a, b)
    network.run(2 * TIMEOUT)
    network.apart = lambda a, b: False
    network.run(2 * TIMEOUT)
    alone, back = warnings()
    assert "is alone" in alone and "no longer alone" in back


def test_changing_links_and_the_end_of_a_run_cause_no_warning(warnings):
    network = grown(14, pause=0)
    *others, last = network.hosts.values()
    for host in others:
        host.close()
        network.run(0.1)
    step(last, 0.01, 150)
    network.run(4 * TIMEOUT)
    assert len(last.members()) == 1 and not warnings()


@pytest.mark.parametrize("seconds", [0.01, 4])
def test_a_member_that_trains_on_after_the_others_have_left_says_so(warnings, seconds):
    network = grown(2)
    network.hosts["0"].close()
    step(network.hosts["1"], seconds, 10**6)
    network.run(1.5 * TIMEOUT)
    assert ["left the swarm" in each for each in warnings()] == [True]


def test_a_founder_says_nothing_unless_it_was_meant_to_have_peers(warnings):
    network = Network()
    for host in start(network, "a"), start(network, "b", "b"), start(network, "c", "cd"):
        step(host, 1, 10**6)
    network.run(2 * TIMEOUT)
    assert ["none of its peers (d:7447)" in each for each in warnings()] == [True]
