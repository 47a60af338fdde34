"""Runs every exchange under every driver that supports it, in memory, with seeded faults.

A new exchange joins with a row in `EXCHANGES`. Four nodes fit one linear map, and each sees only
half of the inputs, so a node can learn the whole map only from its neighbours.
"""

import functools
import random
from typing import NamedTuple

import pytest
import torch
from torch import nn

from benchmarks.swarm.virtual import Network
from tests.support.jobs import same
from tests.support.marks import soak
from tests.support.swarms import TRUTH, WIDTH
from tests.support.threads import on_threads, options
from torch_adc import algorithms
from torch_adc.drivers.lockstep import startup as lockstep_startup
from torch_adc.drivers.swarm import startup as swarm_startup
from torch_adc.exchanges.broadcast.exchange import BroadcastExchange
from torch_adc.exchanges.pairwise.exchange import PairwiseExchange
from torch_adc.exchanges.shared.exchange import SharedExchange
from torch_adc.exchanges.shared.swarm.exchange import SwarmExchange
from torch_adc.optimizer.base import TorchBase
from torch_adc.transport import Alone

NODES, STEPS = 4, 80
ALONE = 0.7  # This is the relative error of a node that learns only from its own inputs.


class Faults(NamedTuple):
    """`seed` chooses the delays, and the node and step of the one `event`, if there is any."""

    seed: int
    event: str = ""

    @property
    def victim(self):
        return random.Random(self.seed).randrange(NODES)

    def strike(self, node):
        step = random.Random(self.seed).randrange(10, 40)
        return self.event if (node.number, node.driver.steps) == (self.victim, step) else ""


class Node:
    def __init__(self, number):
        self.number, self.model = number, nn.Linear(WIDTH, WIDTH, bias=False)
        nn.init.zeros_(self.model.weight)
        self.base, self.driver = torch.optim.SGD(self.model.parameters(), lr=1.0), None

    def start(self, startup, network, algorithm):
        chosen = options(algorithm, on_peer_failure="continue")
        self.driver = startup.start(self.model, TorchBase(self.base, None, False), network, chosen)
        return self

    def backward(self, step):
        generator = torch.Generator().manual_seed(NODES * step + self.number)
        x = torch.randn(8, WIDTH, generator=generator) * (
            torch.arange(WIDTH) % 2 == self.number % 2
        )
        self.model.zero_grad()
        (self.model(x) - x @ TRUTH.T).square().mean().backward()

    def step(self):
        self.backward(self.driver.steps)
        self.driver.step(self.base.step)

    def corrupt_next_message(self):
        """Flip a bit in the next message that reaches this node's exchange."""
        owner, name = self.driver.exchange, "receive"
        if isinstance(owner, SwarmExchange):  # Its messages are decoded before they reach it.
            owner, name = self.driver.listener, "on_data"
        intact, first = getattr(owner, name), []

        def receive(awaited, data):
            first[:] = first or [data]  # A driver may offer a message again.
            intact(awaited, bytes([*data[:-1], data[-1] ^ (data is first[0])]))

        setattr(owner, name, receive)

    def reload(self):
        saved = self.driver.export(whole=False)
        with self.driver.transaction() as undo:
            self.driver.prepare_load(saved)(undo)

    def result(self):
        stats, mean = self.driver.stats(), self.driver.mean_model().values["#0"]
        return Result(self.model.weight.detach().clone(), mean, stats, type(self.driver.exchange))


class Result(NamedTuple):
    weights: torch.Tensor
    mean: torch.Tensor
    stats: object
    exchange: type


def in_lockstep(algorithm, faults):
    def run(world):
        node = Node(world.rank).start(lockstep_startup, world, algorithm)
        try:
            for step in range(STEPS):
                if faults.strike(node) == "death":
                    for peer in node.driver.peers.live:
                        node.driver.peers.transport.hang_up(peer)
                    return None
                if faults.strike(node) == "corruption":
                    node.corrupt_next_message()
                if faults.event == "reload" and step == STEPS // 2:
                    node.reload()
                node.step()
            return node.result()
        finally:
            node.driver.close()

    return [each for each in on_threads(run, NODES, jitter=0.003, seed=faults.seed) if each]


def in_a_swarm(algorithm, faults):
    network = Network(faults.seed, jitter=0.05)
    hosts = [network.host(str(n), ["0"] if n else []) for n in range(NODES)]
    nodes = [Node(n).start(swarm_startup, host, algorithm) for n, host in enumerate(hosts)]

    def step(node):
        if faults.strike(node) == "death":
            return hosts[node.number].kill()
        if faults.strike(node) == "corruption":
            node.corrupt_next_message()
        if faults.event == "reload" and node.driver.steps == STEPS // 2:
            node.reload()
        node.step()
        return node.driver.swarm_step >= STEPS

    for host, node in zip(hosts, nodes, strict=True):
        host.repeat(0.2, functools.partial(step, node))
    network.run(0.25 * STEPS)
    return [node.result() for host, node in zip(hosts, nodes, strict=True) if host.alive]


# Each row has an algorithm, the exchange that runs it, and the drivers that support that exchange.
EXCHANGES = {
    "broadcast": (algorithms.ADC(), BroadcastExchange, [in_lockstep]),
    "broadcast-in-rounds": (algorithms.DGD(rounds=2), BroadcastExchange, [in_lockstep]),
    "pairwise": (algorithms.LowRankADC(10), PairwiseExchange, [in_lockstep, in_a_swarm]),
    "pairwise-late": (algorithms.LowRankADC(10, delay=3), PairwiseExchange, [in_lockstep]),
    "shared": (algorithms.SharedADC(1), SharedExchange, [in_lockstep]),
    "shared-late": (algorithms.SharedADC(1, delay=2), SharedExchange, [in_lockstep]),
    "shared-in-a-swarm": (algorithms.SharedADC(1), SwarmExchange, [in_a_swarm]),
}
CASES = [(name, driver) for name, (_, _, drivers) in EXCHANGES.items() for driver in drivers]
every_case = pytest.mark.parametrize(("name", "driver"), CASES)
pytestmark = pytest.mark.slow


@functools.cache
def outcome(name, driver, seed=0, event=""):
    return driver(EXCHANGES[name][0], Faults(seed, event))


def assert_all_have_learned_one_model(results):
    for each in results:
        assert (each.weights - TRUTH).norm() < ALONE / 2 * TRUTH.norm()
        same(each.mean, results[0].mean)
    if results[0].exchange in (SharedExchange, SwarmExchange):  # They give the shared model.
        assert (results[0].mean - TRUTH).norm() < ALONE / 2 * TRUTH.norm()
    else:
        torch.testing.assert_close(results[0].mean, sum(r.weights for r in results) / len(results))


@every_case
def test_each_node_learns_what_only_others_see(name, driver):
    results = outcome(name, driver)
    assert [each.exchange for each in results] == [EXCHANGES[name][1]] * NODES
    assert_all_have_learned_one_model(results)


@every_case
def test_one_seed_gives_the_same_bits_and_bytes(name, driver):
    again = driver(EXCHANGES[name][0], Faults(0))
    for first, second in zip(outcome(name, driver), again, strict=True):
        same(first.weights, second.weights)
        assert first.stats == second.stats and first.stats.bytes_sent > 0


@every_case
@pytest.mark.parametrize("seed", [2, *map(soak, range(5, 9))])
def test_the_survivors_of_a_death_train_on(name, driver, seed):
    results = outcome(name, driver, seed, "death")
    assert len(results) == NODES - 1
    assert_all_have_learned_one_model(results)


@every_case
def test_a_corrupted_message_costs_only_its_link(name, driver, caplog):
    results = outcome(name, driver, 3, "corruption")
    assert len(results) == NODES and caplog.text.count("checksum is wrong") == 1
    assert_all_have_learned_one_model(results)


@every_case
def test_nodes_go_on_from_records_saved_with_messages_in_flight(name, driver):
    assert_all_have_learned_one_model(outcome(name, driver, 4, "reload"))


@pytest.mark.parametrize("name", [name for name, driver in CASES if driver is in_lockstep])
def test_in_lockstep_neither_delays_nor_a_reload_change_the_simulation_s_bits(name):
    nodes = [Node(number) for number in range(NODES)]
    models = [node.model for node in nodes]
    base = torch.optim.SGD([model.weight for model in models], lr=1.0)
    chosen = options(EXCHANGES[name][0])
    simulation = lockstep_startup.start(models, TorchBase(base, None, False), Alone(), chosen)
    for step in range(STEPS):
        for node in nodes:
            node.backward(step)
        simulation.step(base.step)
    for results in outcome(name, in_lockstep), outcome(name, in_lockstep, 4, "reload"):
        same([each.weights for each in results], [model.weight.detach() for model in models])
        assert sum(each.stats.bytes_sent for each in results) == simulation.stats().bytes_sent
