"""Many members with churn, on a network in memory: `python -m benchmarks.swarm.crowd`.

All run the library's own membership and rule, on a small model whose gradients are noise.
"""

import statistics
from functools import partial
from typing import NamedTuple

import networkx
import torch

import torch_adc
from torch_adc.runtime.swarm.origin import FRESH

from .. import report
from ..ledger import Ledger, Line
from .virtual import Host, Network

_STEP, _SIDE, _RATIO = 2.0, 64, 150  # seconds, the side of the model's one matrix, and its ratio
_LIFE = 1000  # seconds that a member stays on average


class Member(NamedTuple):
    host: Host
    optimizer: torch_adc.DecentralizedOptimizer


def _join(network: Network, present: list[Member]) -> Member:
    """Through any one that listens. A quarter do not."""
    listeners = [each.host.name for each in present if each.host.takes_calls]
    peers = [network.chance.choice(listeners)] if listeners else []
    host = network.host(f"h{len(network.hosts)}", peers, listens=len(network.hosts) % 4 < 3)
    model = torch.nn.ParameterList([torch.randn(_SIDE, _SIDE)])
    base, rule = torch.optim.SGD(model.parameters(), 1e-3), torch_adc.algorithms.LowRankADC(_RATIO)
    return Member(host, torch_adc.DecentralizedOptimizer(model, base, algorithm=rule, swarm=host))


def _train(member: Member) -> None:
    (weights,) = member.optimizer.param_groups[0]["params"]

    def step() -> None:
        weights.grad = torch.randn_like(weights)
        member.optimizer.step()

    member.host.repeat(_STEP, step)


def _traffic(member: Member) -> tuple[float, ...]:
    """So far: seconds, steps, the rule's bytes, those for new links, and membership's."""
    stats, kinds = member.optimizer.stats(), member.host.bytes_by_kind
    upkeep = kinds.total() - kinds["Data"]
    return member.host.now(), stats.step, stats.bytes_sent, stats.startup_bytes, upkeep


def _run(count: int, seconds: int = 60) -> Line:
    network, present = Network(latency=0.001), []  # so that the first members are soon there
    while len(present) < count:
        present.append(_join(network, present))
    network.latency, network.jitter = 0.05, 0.02
    for member in present:
        _train(member)
    network.run(_STEP * (FRESH + 1))  # before which the first members link for nothing
    before = {member: _traffic(member) for member in present}
    connected, changes = [], 0

    def look() -> None:
        connected.append(networkx.is_connected(network.graph()))
        network.after(0.25, look)

    look()
    began = network.now
    while network.now < began + seconds:
        network.run(min(_LIFE / count, seconds / 2))
        leaver = present.pop(network.chance.randrange(count))
        leaver.host.kill(silently=changes % 2 == 0)
        present.append(_join(network, present))
        _train(present[-1])
        changes += 1
    spans = [
        [new - old for new, old in zip(_traffic(member), before[member], strict=True)]
        for member in present
        if member in before
    ]
    elapsed, steps, training, linking, upkeep = map(statistics.fmean, zip(*spans, strict=True))
    graph = network.graph()
    degrees = [degree for _, degree in graph.degree]
    return {
        "replaced": changes,
        "looks": len(connected),
        "connected": sum(connected),
        "links": statistics.fmean(degrees),
        "most links": max(degrees),
        "diameter": networkx.diameter(graph) if networkx.is_connected(graph) else None,
        "training": training / steps,
        "linking": linking / elapsed,
        "upkeep": upkeep / elapsed,
    }


def tables(measure: bool = False) -> dict[str, str]:
    ledger = Ledger("crowd", measure)
    lines = [ledger.line({"members": count}, partial(_run, count)) for count in (8, 1000)]
    columns = {
        "Members": "{members:,}",
        "Members replaced": "{replaced}",
        "Connectivity checks passed, 4 per second": "{connected} of {looks}",
        "Links per member": "{links:.1f}, at most {most links}",
        "Diameter": "{diameter}",
        "Training, bytes per step": "{training:.0f}",
        "New links, bytes per second": "{linking:,.0f}",
        "Membership, bytes per second": "{upkeep:,.0f}",
    }
    return {"crowd": report.listed(columns, lines)}


if __name__ == "__main__":
    torch.set_num_threads(1)
    report.show(*tables(measure=True).values())
