"""The faults that four members under LowRankADC, or eight under SharedADC, meet on test hosts."""

import contextlib
import signal
import tempfile
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from .. import hosts
from .cluster import Cluster
from .member import MemberConfig

NODES, SHARED_NODES = 4, 8


def _members(**last: Any) -> list[dict[str, Any]]:
    """Return the overrides for four members that join through node 0. The last also gets `last`."""
    members = [{"node": node, "peers": [0] * bool(node)} for node in range(NODES)]
    return [*members[:-1], members[-1] | last]


def _no_faults(cluster: Cluster) -> None:
    cluster.start(cluster.prepare(*_members()))


def _slow(cluster: Cluster) -> None:
    cluster.start(cluster.prepare(*_members(slowdown=4)))


def _frozen(cluster: Cluster) -> None:
    cluster.start(members := cluster.prepare(*_members()))
    for fraction, number in (0.3, signal.SIGSTOP), (0.5, signal.SIGCONT):
        cluster.wait_for_progress(fraction)
        members[-1].send_signal(number)


def _restarted(cluster: Cluster) -> None:
    replacements = [{"node": node, "peers": list(range(NODES))} for node in range(NODES)]
    members = cluster.prepare(*_members(), *replacements)
    cluster.start(members[:NODES])
    for node in range(NODES):
        cluster.wait_for_progress(0.15 + 0.2 * node)
        cluster.kill(members[node])
        cluster.wait_for_progress(0.18 + 0.2 * node)
        cluster.join(members[NODES + node])


def _late_join(cluster: Cluster) -> None:
    members = cluster.prepare(*_members())
    cluster.start(members[:2])
    # Two members take the first third of all steps, which is half of the run's duration.
    cluster.wait_for_progress(1 / 3)
    for member in members[2:]:
        cluster.join(member)


def _firewalled(cluster: Cluster) -> None:
    for node in 2, 3:
        cluster.block(node, "tcp flags & (syn | ack) == syn")
    _no_faults(cluster)


def _partitioned(linked: bool, cluster: Cluster) -> None:
    """Partition the network into two halves for a fifth of the run.

    The order of the ring is random, so `linked` says whether the members of a half are neighbours.
    """
    _no_faults(cluster)
    cluster.wait_for_progress(0.4)
    half = 0, next(node for node in range(1, NODES) if cluster.linked(0, node) == linked)
    cluster.split(half, 0.4, 0.6)


def _eight(slowdowns: Sequence[float] = (1,), listeners: int = 4) -> list[dict[str, Any]]:
    """Return the overrides for eight members, of which the last are behind NAT."""
    return [
        {
            "node": node,
            "peers": [0] * bool(node),
            "listens": node < listeners,
            "slowdown": slowdowns[node % len(slowdowns)],
        }
        for node in range(SHARED_NODES)
    ]


def _undisturbed(cluster: Cluster, **options: Any) -> None:
    cluster.start(cluster.prepare(*_eight(**options)))


def _churn(cluster: Cluster) -> None:
    """Replace the founder first, and then a member behind NAT and a listener in turn."""
    order, first = [0, 4, 1, 5, 2, 6, 3, 7, 0], _eight()
    others = [first[node] | {"peers": [n for n in range(4) if n != node]} for node in order]
    processes = cluster.prepare(*first, *others)
    cluster.start(members := processes[:SHARED_NODES])
    for tenth, (node, newcomer) in enumerate(zip(order, processes[SHARED_NODES:], strict=True), 1):
        cluster.wait_for_progress(tenth / 10)
        cluster.kill(members[node])
        cluster.join(newcomer)
        members[node] = newcomer


def _split(cluster: Cluster) -> None:
    _undisturbed(cluster)
    cluster.split(range(0, SHARED_NODES, 2), 0.4, 0.6)


class Scenario(NamedTuple):
    """A script of faults, and its network. `round_trip` is in milliseconds, `loss` in percent."""

    script: Callable[[Cluster], None]
    rate: str = "20mbit"
    round_trip: int = 100
    loss: float = 0


SCENARIOS = {
    "No rate limit or latency": Scenario(_no_faults, rate="unlimited", round_trip=0),
    "No faults": Scenario(_no_faults),
    "One member is 4 times slower": Scenario(_slow),
    "One member is frozen for 20% of the run": Scenario(_frozen),
    "Each member is killed and restarted": Scenario(_restarted),
    "Two members join halfway": Scenario(_late_join),
    "Two members accept no connections": Scenario(_firewalled),
    "A partition cuts two links for 20% of the run": Scenario(partial(_partitioned, True)),
    "A partition cuts all four links for 20% of the run": Scenario(partial(_partitioned, False)),
    "2% of packets are lost": Scenario(_no_faults, loss=2),
}
SHARED_SCENARIOS = {
    "Undisturbed": Scenario(_undisturbed),
    "Undisturbed, and all listen": Scenario(partial(_undisturbed, listeners=SHARED_NODES)),
    "Speeds differ fourfold": Scenario(partial(_undisturbed, slowdowns=(1, 4, 1.5, 2.5))),
    "A member is killed and another joins, every tenth of the run": Scenario(_churn),
    "Split in two for a fifth of the run": Scenario(_split),
}


def run(scenario: Scenario, config: MemberConfig) -> dict[str, Any]:
    with contextlib.ExitStack() as cleanup:
        names = cleanup.enter_context(
            hosts.hosts(config.nodes, scenario.rate, scenario.round_trip, scenario.loss)
        )
        folder = cleanup.enter_context(tempfile.TemporaryDirectory())
        (counter_file := Path(folder, "steps")).touch()
        cluster = Cluster(
            names, config._replace(counter_file=str(counter_file), log=folder), cleanup
        )
        scenario.script(cluster)
        return cluster.outcome()
