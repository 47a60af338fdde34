"""Measure a large swarm with churn, on an in-memory network: `python -m benchmarks.swarm.crowd`.

Every member runs the library's real membership protocol and algorithm, on a small model whose
gradients are noise.
"""

import statistics
from functools import partial
from typing import NamedTuple

import networkx
import torch

import torch_adc
from torch_adc.drivers.swarm.pairwise.sync import FRESH

from .. import report
from ..store import Record, ResultStore
from .virtual import Host, Network

_STEP_SECONDS, _MEAN_LIFETIME_SECONDS = 2.0, 1000
_WIDTH = 64  # The model is one square matrix.
_RATIO = 150


class Member(NamedTuple):
    host: Host
    optimizer: torch_adc.DecentralizedOptimizer


def _join(network: Network, present: list[Member]) -> Member:
    """Add a member, which joins through a random listening one. A quarter of all do not listen."""
    listeners = [each.host.name for each in present if each.host.accepts_connections]
    peers = [network.chance.choice(listeners)] if listeners else []
    host = network.host(f"h{len(network.hosts)}", peers, listens=len(network.hosts) % 4 < 3)
    model = torch.nn.ParameterList([torch.randn(_WIDTH, _WIDTH)])
    base, algorithm = (
        torch.optim.SGD(model.parameters(), 1e-3),
        torch_adc.algorithms.LowRankADC(_RATIO),
    )
    return Member(
        host, torch_adc.DecentralizedOptimizer(model, base, algorithm=algorithm, swarm=host)
    )


def _train(member: Member) -> None:
    (weights,) = member.optimizer.param_groups[0]["params"]

    def step() -> None:
        weights.grad = torch.randn_like(weights)
        member.optimizer.step()

    member.host.repeat(_STEP_SECONDS, step)


def _traffic(member: Member) -> tuple[float, ...]:
    """Return a member's seconds, steps, and bytes for training, new links and membership so far."""
    stats, kinds = member.optimizer.stats(), member.host.bytes_by_kind
    membership = kinds.total() - kinds["Data"]
    return member.host.now(), stats.step, stats.bytes_sent, stats.startup_bytes, membership


def _run(count: int, seconds: int = 60) -> Record:
    network, present = Network(latency=0.001), []  # A low latency lets the swarm form quickly.
    while len(present) < count:
        present.append(_join(network, present))
    network.latency, network.jitter = 0.05, 0.02
    for member in present:
        _train(member)
    # Measuring starts after the first steps, during which a new link costs no bytes.
    network.run(_STEP_SECONDS * (FRESH + 1))
    before = {member: _traffic(member) for member in present}
    connected, changes = [], 0

    def check_connectivity() -> None:
        connected.append(networkx.is_connected(network.graph()))
        network.after(0.25, check_connectivity)

    check_connectivity()
    began = network.now
    while network.now < began + seconds:
        network.run(min(_MEAN_LIFETIME_SECONDS / count, seconds / 2))
        leaver = present.pop(network.chance.randrange(count))
        leaver.host.kill(silently=changes % 2 == 0)
        present.append(_join(network, present))
        _train(present[-1])
        changes += 1
    increases = [
        [new - old for new, old in zip(_traffic(member), before[member], strict=True)]
        for member in present
        if member in before
    ]
    elapsed, steps, training, linking, membership = map(
        statistics.fmean, zip(*increases, strict=True)
    )
    graph = network.graph()
    degrees = [degree for _, degree in graph.degree]
    return {
        "replaced": changes,
        "checks": len(connected),
        "connected": sum(connected),
        "links": statistics.fmean(degrees),
        "most links": max(degrees),
        "diameter": networkx.diameter(graph) if networkx.is_connected(graph) else None,
        "training": training / steps,
        "linking": linking / elapsed,
        "membership": membership / elapsed,
    }


def tables(measure: bool = False) -> dict[str, str]:
    store = ResultStore("crowd", measure)
    records = [store.get_or_run({"members": count}, partial(_run, count)) for count in (8, 1000)]
    columns = {
        "Members": "{members:,}",
        "Members replaced": "{replaced}",
        "Connectivity checks passed, 4 per second": "{connected} of {checks}",
        "Links per member": "{links:.1f}, at most {most links}",
        "Diameter": "{diameter}",
        "Training, bytes per step": "{training:.0f}",
        "New links, bytes per second": "{linking:,.0f}",
        "Membership, bytes per second": "{membership:,.0f}",
    }
    return {"crowd": report.records_table(columns, records)}


if __name__ == "__main__":
    torch.set_num_threads(1)
    report.show(*tables(measure=True).values())
