"""Measure a large swarm with churn, on an in-memory network: `python -m benchmarks.swarm.crowd`.

Every member runs the library's real membership protocol and algorithm, on a small model with
synthetic gradients.
"""

import statistics
from functools import partial
from typing import NamedTuple

import networkx
import torch

import torch_adc
from torch_adc.drivers.swarm.pairwise.sync import FRESH
from torch_adc.optimizer import driver_of
from torch_adc.wire import records

from .. import report
from ..store import Record, ResultStore
from .virtual import Host, Network

_STEP_SECONDS, _MEAN_LIFETIME_SECONDS = 2.0, 1000
_WIDTH = 64  # The model is one square matrix.
_RATIO = 150
# This model has twelve shares. Beyond 16 members the ratio falls, to keep the rounds frequent.
_SHARED_SHAPE, _SHARED_RATIO = (7, 9000), 200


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


class _Fitter:
    """A member under SharedADC, whose gradients lead to `goal` through noise."""

    def __init__(
        self, network: Network, present: list["_Fitter"], goal: torch.Tensor, ratio: float
    ) -> None:
        listeners = [each.host.name for each in present if each.host.accepts_connections]
        peers = network.chance.sample(listeners, min(len(listeners), 3))
        number, self.goal, self.stopped = len(network.hosts), goal, False
        self.host = network.host(f"h{number}", peers, listens=number % 4 < 3)
        self.weights = torch.nn.Parameter(torch.zeros_like(goal))
        self.optimizer = torch_adc.DecentralizedOptimizer(
            torch.nn.ParameterList([self.weights]),
            torch.optim.SGD([self.weights], 0.02),
            algorithm=torch_adc.algorithms.SharedADC(ratio),
            swarm=self.host,
        )
        self.joined_at = self.optimizer.stats().swarm_step

    def step(self) -> bool:
        self.weights.grad = torch.randn_like(self.goal).add_(self.weights.detach() - self.goal)
        return self.stopped or self.optimizer.step()

    def train(self) -> None:
        self.host.repeat(self.host.network.chance.uniform(0.5, 2), self.step)


def shared_run(count: int, seed: int) -> Record:
    """Train under SharedADC for two simulated minutes, with churn and two splits, and then stop."""
    torch.manual_seed(seed)
    network, present, goal = Network(seed, 0.001, rate=1e8), [], torch.randn(_SHARED_SHAPE)
    chance, ratio = network.chance, _SHARED_RATIO / max(count / 16, 1)
    while len(present) < count:
        present.append(_Fitter(network, present, goal, ratio))
    network.latency, network.jitter, network.rate = 0.05, 0.2, 1e7
    network.run(5)
    for member in present:
        member.train()
    replaced, most_links, accused = 0, [0, 0], set()

    def note() -> None:
        for member in present:
            links, listens = member.host.links, member.host.port is not None
            most_links[listens] = max(most_links[listens], links)
            accused.update(member.optimizer.stats().outvoted)

    for event in "churn", "split", "churn", "split", "churn":
        end = network.now + chance.uniform(15, 30)
        if event == "split":
            part = chance.uniform(0.2, 0.5)
            side = {name: chance.random() < part for name in network.hosts}
            network.apart = lambda a, b, side=side: side[a] != side[b]
        while network.now < end:
            network.run(chance.uniform(0, 4 + 40 / count))
            note()
            if event == "churn":  # Every other time, it is a member that has the most links.
                busiest = max(present, key=lambda member: member.host.links)
                present.remove(leaver := busiest if replaced % 2 else chance.choice(present))
                leaver.host.kill(silently=chance.random() < 0.5)
                present.append(_Fitter(network, present, goal, ratio))
                present[-1].train()
                replaced += 1
        network.apart = lambda _a, _b: False
    for member in present:
        member.stopped = True
    stopped_at = network.now
    models = [driver_of(member.optimizer).exchange.model for member in present]
    while (
        not all(torch.equal(each, models[0]) for each in models) and network.now < stopped_at + 90
    ):
        network.run(1)
    settled = network.now - stopped_at
    network.run(10)
    stats = [(member.optimizer.stats(), member.joined_at) for member in present]
    budget = 8 * goal.numel() / ratio
    spent = [
        s.bytes_sent / budget / (s.swarm_step - at) for s, at in stats if s.swarm_step > at + 40
    ]
    return {
        "replaced": replaced,
        "models": len({records.digest(each) for each in models}),
        "seconds to agree": settled,
        "error": float((models[0] - goal.flatten()).norm() / goal.norm()),
        "outvoted": len(accused),
        "most bytes": max(spent),
        "most links, dialling": most_links[False],
        "most links, listening": most_links[True],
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
    shared = [
        store.get_or_run({"SharedADC": count, "seed": seed}, partial(shared_run, count, seed))
        for count, seed in ((16, 1), (256, 1))
    ]
    shared_columns = {
        "Members": "{SharedADC}",
        "Seed": "{seed}",
        "Members replaced": "{replaced}",
        "Different models at the end": "{models}",
        "Seconds from the last step until then": "{seconds to agree:.0f}",
        "Most bytes of a member, over its budget": "{most bytes:.2f}",
        "Most connections behind NAT": "{most links, dialling}",
        "Most of a listener": "{most links, listening}",
    }
    return {
        "crowd": report.records_table(columns, records),
        "shared crowd": report.records_table(shared_columns, shared),
    }


if __name__ == "__main__":
    torch.set_num_threads(1)
    report.show(*tables(measure=True).values())
