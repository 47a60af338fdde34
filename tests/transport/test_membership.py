"""Checks which members link to which, on a network in memory."""

import math
from functools import partial

import networkx
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.swarm.virtual import Network
from torch_adc import PeerError
from torch_adc.transport.mesh import Clock, ConfigMismatch
from torch_adc.transport.swarm.planner import MAX_LINKS

TIMEOUT = 15


class NullListener:
    on_link = on_visitor = on_data = on_end = staticmethod(lambda *_: None)


def start(network, name, peers=(), config=None, **options):
    host = network.host(str(name), map(str, peers), **options)
    host.enter(config or {"model": "one"}, 0, NullListener)
    return host


def grown(count, seed=0, pause=0.5, **options):
    network = Network(seed, jitter=0.02)
    for name in range(count):
        start(network, name, [0] if name else [], **(options if name else {}))
        network.run(pause)
    network.run(2 * TIMEOUT)
    return network


def checked_graph(network):
    """Return the graph, after checking that it is connected and that all know its members."""
    graph = network.graph()
    assert networkx.is_connected(graph)
    ids = {network.hosts[name].id for name in graph}
    for name in graph:
        members = network.hosts[name].members()
        assert {member.id for member in members} == ids and members[0].id == network.hosts[name].id
        assert sum(member.neighbor for member in members) == graph.degree[name]
    return graph


def degrees(graph):
    return sorted(degree for _, degree in graph.degree)


@pytest.mark.parametrize("seed", range(4))
def test_four_members_make_a_ring(seed):
    assert degrees(checked_graph(grown(4, seed))) == [2] * 4


@pytest.mark.slow
@pytest.mark.parametrize("pause", [0, 0.5])
def test_many_members_with_one_seed_have_few_links_and_a_short_diameter(pause):
    graph = checked_graph(grown(40, pause=pause))
    assert len(graph) == 40 and 4 <= degrees(graph)[0] <= degrees(graph)[-1] <= MAX_LINKS
    assert sum(degrees(graph)) < 4.5 * 40 and networkx.diameter(graph) <= math.log2(40) + 1


def test_a_settled_swarm_keeps_its_links():
    network = grown(12)
    network.run(4 * TIMEOUT)
    before = set(map(frozenset, network.graph().edges))
    network.run(10 * TIMEOUT)
    assert set(map(frozenset, network.graph().edges)) == before


@pytest.mark.parametrize("silently", [False, True])
def test_a_swarm_outlives_all_its_first_members(silently):
    network = grown(6)
    for name in range(6):
        network.hosts[str(name)].kill(silently=silently)
        start(network, name + 6, [name + 1])
        network.run(1.5 * TIMEOUT)
        assert len(checked_graph(network)) == 6


@pytest.mark.parametrize("barrier", [{"listens": False}, {"firewalled": True}])
def test_members_that_accept_no_connections_link_to_those_that_do(barrier):
    network = grown(2)
    for name in "ab":
        start(network, name, [0], **barrier)
    network.run(2 * TIMEOUT)
    assert set(checked_graph(network)["a"]) == set(checked_graph(network)["b"]) == {"0", "1"}
    network.hosts["0"].kill()
    network.run(TIMEOUT)
    assert len(checked_graph(network)) == 3


def test_the_only_listener_links_to_all_members():
    assert degrees(checked_graph(grown(12, listens=False))) == [1] * 11 + [11]


@pytest.mark.parametrize(
    ("count", "timeouts"), [(4, 0.5), (4, 2), (4, 20), pytest.param(24, 6, marks=pytest.mark.slow)]
)
def test_a_healed_partition_merges(count, timeouts):
    network = grown(count)
    network.hosts["0"].kill()  # This is the only seed that any member was given.
    start(network, count, [1])
    network.run(TIMEOUT)
    network.apart = lambda a, b: int(a) % 2 != int(b) % 2
    network.run(timeouts * TIMEOUT)
    if timeouts > 1:
        assert networkx.number_connected_components(network.graph()) == 2
    network.apart = lambda a, b: False
    network.run(3 * TIMEOUT)
    graph = checked_graph(network)
    assert len(graph) == count and networkx.edge_connectivity(graph) >= 2


@pytest.mark.parametrize("gap", [0, 0.3, 2, 40])
@pytest.mark.parametrize("order", ["abc", "cab"])
def test_one_list_serves_all_hosts_in_any_order(order, gap):
    network = Network(jitter=0.05)
    for name in order:
        start(network, name, "abc")
        network.run(gap)
    network.run(TIMEOUT)
    assert len(checked_graph(network)) == 3
    assert sorted(host.founded() for host in network.hosts.values()) == [False, False, True]


def test_a_member_that_cannot_join_is_told_why_and_disturbs_nobody():
    network = grown(3)
    other, lonely = start(network, "x", [0], {"model": "other"}), start(network, "y", ["nobody"])
    network.run(1)
    with pytest.raises(ConfigMismatch):
        other.founded()
    assert lonely.founded() is None
    network.run(TIMEOUT)
    with pytest.raises(PeerError, match=r"within timeout=15 s. nobody:7447 did not answer"):
        lonely.founded()
    assert len(checked_graph(network)) == 3


def test_two_members_that_name_only_each_other_are_told_to_found_a_swarm():
    network = Network()
    first, _ = start(network, "a", "b"), start(network, "b", "a")
    network.run(TIMEOUT + 1)
    with pytest.raises(PeerError, match="b:7447 is itself waiting to join"):
        first.founded()


def test_dead_members_are_forgotten():
    network = grown(3)
    for name in range(3, 90):
        start(network, name, [0])
        network.run(1)
        network.hosts[str(name)].kill()
    network.run(5 * TIMEOUT)
    membership = network.hosts["0"]
    assert len(membership._directory.records) == 3 and len(membership._planner._lost) <= 64
    assert len(membership.connections) < 16 and len(membership._planner._tries) <= 3


def test_the_clock_is_no_faster_for_having_more_members():
    clocks = [Clock() for _ in range(5)]
    for _ in range(100):
        for clock in clocks:  # Their steps overlap, and all hear of each step at once.
            clock.step(0)
            for other in clocks:
                other.hear(clock.now)
    assert {clock.now for clock in clocks} == {100}


def close_if_it_gave_up(host):
    """Close a member that could not join, as the optimizer's constructor would."""
    if isinstance(host.outcome, Exception):
        host.close()
    return host.outcome is not None


EVENTS = st.tuples(
    st.sampled_from(["join", "join", "hide", "kill", "vanish", "leave", "freeze", "split", "heal"]),
    st.integers(0, 99),
    st.sampled_from([0, 0.03, 0.2, 1, 5, 20]),
)


@pytest.mark.slow
@settings(max_examples=40)
@given(st.lists(EVENTS, max_size=14), st.integers(0, 2**16), st.sampled_from([0, 0.05, 0.8]))
def test_any_order_of_joins_deaths_and_delays_ends_in_one_swarm(events, seed, jitter):
    network = Network(seed, jitter=jitter)
    start(network, 0)  # This one stays, so that every member knows a live one.
    for number, (event, which, pause) in enumerate(events, 1):
        inside = sorted(network.graph())
        host = network.hosts[inside[which % len(inside)] if inside else "0"]
        if event in ("join", "hide"):
            new = start(network, number, sorted({host.name, "0"}), firewalled=event == "hide")
            new.repeat(1, partial(close_if_it_gave_up, new))
        elif event in ("split", "heal"):
            cut = which if event == "split" else 0
            network.apart = lambda a, b, cut=cut: cut >> int(a) % 7 & 1 != cut >> int(b) % 7 & 1
        elif event == "freeze":
            host.frozen = not host.frozen
        elif host.name != "0":
            host.close() if event == "leave" else host.kill(silently=event == "vanish")
        network.run(pause)
    network.apart = lambda a, b: False
    for host in network.hosts.values():
        host.frozen = False
    network.run(4 * TIMEOUT)
    assert all(each.outcome is not None for each in network.hosts.values() if each.alive)
    checked_graph(network)
