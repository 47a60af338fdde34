"""Checks that every transport keeps the same contract. To add one, list it in `TRANSPORTS`."""

import copy
import functools
import os
import queue
import random
import threading
import time
from collections import defaultdict
from datetime import timedelta

import pytest
import torch

from tests.support.jobs import ALGORITHMS, build, flat, mlp, same, set_gradients, train
from tests.support.processes import launch
from tests.support.threads import on_threads, started
from torch_adc.transport import ranks

PATIENCE = timedelta(seconds=30)
ENDED = "ended"
PRESETS = ["lattice", "lead", "low-rank"]


def in_a_process(rank, links, function, *arguments):
    os.environ.update(TORCH_ADC_LINKS=links, MASTER_ADDR="127.0.0.1")
    return function(ranks.rendezvous(None, torch.device("cpu")), *arguments)


def on_gloo(function, size, *arguments):
    return launch(in_a_process, size, "gloo", function, *arguments)


def on_zeromq(function, size, *arguments):
    return launch(in_a_process, size, "zeromq", function, *arguments)


# Each runs `function(rendezvous, *arguments)` on so many ranks, and returns their results.
TRANSPORTS = [
    pytest.param(on_gloo, marks=pytest.mark.processes),
    pytest.param(on_zeromq, marks=pytest.mark.processes),
    on_threads,
]
pytestmark = pytest.mark.parametrize("run", TRANSPORTS)


def in_sequence(world, scenarios):
    return [function(world, *arguments) for function, *arguments in scenarios]


@functools.cache
def outcomes(run, size):
    """Run all scenarios for so many ranks in one set of processes, since starting them is slow."""
    scenarios = {
        2: {each.__name__: [each] for each in (starting_late, from_several_threads)},
        3: {each.__name__: [each] for each in (gathering, exchanging, closing_one_link)},
        4: {name: [training, mlp(), name] for name in PRESETS},
    }[size]
    by_rank = run(in_sequence, size, list(scenarios.values()))
    return dict(zip(scenarios, map(list, zip(*by_rank, strict=True)), strict=True))


class Endpoint:
    """This holds one rank's links to all the others, and records what arrives on them."""

    def __init__(self, world, started=True):
        self.peers = [peer for peer in range(world.size) if peer != world.rank]
        self.events = {peer: queue.SimpleQueue() for peer in self.peers}
        self.world, self.transport = world, world.connect(dict.fromkeys(self.peers, 1), PATIENCE)
        if started:
            self.transport.start(self)

    def on_message(self, peer, kind, data):
        self.events[peer].put((kind, data))

    def on_end(self, peer):
        self.events[peer].put(ENDED)

    def next(self, peer):
        return self.events[peer].get(timeout=PATIENCE.seconds)

    def __enter__(self):
        return self

    def __exit__(self, error, *_):
        if not error:
            self.world.gather(b"")
        for peer in self.peers:
            self.transport.hang_up(peer)


def noise(length):
    return random.Random(length).randbytes(length)


LENGTHS = [(0, 1, 2), (0, 0, 0), (0, 5000, 1), *((n, 0, n - 1) for n in range(230, 260))]


def gathering(world):
    return world.rank, world.size, [world.gather(noise(each[world.rank])) for each in LENGTHS]


def test_ranks_gather_bytes_of_any_length(run):
    sent = [list(map(noise, each)) for each in LENGTHS]
    assert outcomes(run, 3)["gathering"] == [(rank, 3, sent) for rank in range(3)]


def messages(sender, receiver):
    sizes = [0, 1, 2**17 - 1, 2**17, 2**17 + 1, 3_000_000, 0, *range(50)]
    return [
        (255 - i, bytes([sender, receiver, i]) * (n // 3) + bytes(n % 3))
        for i, n in enumerate(sizes)
    ]


def exchanging(world):
    with Endpoint(world) as endpoint:
        began, transport = time.monotonic(), endpoint.transport
        sent = [
            (peer, *message) for peer in endpoint.peers for message in messages(world.rank, peer)
        ]
        world.gather(b"")
        assert all(transport.send(*each) for each in sent)
        for peer in endpoint.peers:
            assert all(endpoint.next(peer) == message for message in messages(peer, world.rank))
            assert began < transport.heard_at(peer) <= time.monotonic()
        return transport.bytes_sent / sum(len(data) for _, _, data in sent)


def test_messages_arrive_whole_in_order_and_counted(run):
    assert all(1 <= overhead < 1.01 for overhead in outcomes(run, 3)["exchanging"])


def starting_late(world):
    with Endpoint(world, started=world.rank == 0) as endpoint:
        if world.rank == 0:
            endpoint.transport.send(1, 7, bytes(20_000_000))
        world.gather(b"")  # This shows that the send has returned, although nobody reads.
        if world.rank == 1:
            endpoint.transport.start(endpoint)
            return endpoint.next(0) == (7, bytes(20_000_000))
        return True


def test_sending_waits_for_nobody_and_loses_nothing(run):
    assert outcomes(run, 2)["starting_late"] == [True, True]


def from_several_threads(world):
    with Endpoint(world) as endpoint:

        def send(kind):
            for number in range(20):
                endpoint.transport.send(1 - world.rank, kind, bytes([number]) * 200_000)

        senders = [threading.Thread(target=send, args=[kind]) for kind in range(3)]
        for thread in senders:
            thread.start()
        found = defaultdict(list)
        for _ in range(60):
            kind, data = endpoint.next(1 - world.rank)
            found[kind].append(set(data))
        for thread in senders:
            thread.join()
        return dict(found)


def test_threads_that_send_at_once_do_not_mix_their_messages(run):
    expected = {kind: [{number} for number in range(20)] for kind in range(3)}
    assert outcomes(run, 2)["from_several_threads"] == [expected, expected]


def closing_one_link(world):
    with Endpoint(world) as endpoint:
        transport, seen = endpoint.transport, []
        if world.rank == 0:
            transport.send(1, 1, b"last message")
            transport.hang_up(1, grace=10)
        if world.rank < 2:
            seen = [endpoint.next(1 - world.rank) for _ in range(1 + world.rank)]
            seen.append(transport.send(1 - world.rank, 1, b"too late"))
            transport.send(2, 1, b"still here")
        else:
            seen = [endpoint.next(peer) for peer in range(2)]
        return seen


def test_both_ends_learn_that_a_link_closed_and_other_links_stay_open(run):
    assert outcomes(run, 3)["closing_one_link"] == [
        [ENDED, False],
        [(1, b"last message"), ENDED, False],
        [(1, b"still here")] * 2,
    ]


def training(world, model, preset):
    model = copy.deepcopy(model)
    job, base = started(world, model, *ALGORITHMS[preset], topology="ring", momentum=0.9)
    for number in range(6):
        set_gradients(model, world.rank, number)
        job.step(base.step)
    result = flat([model]), job.stats().bytes_sent, job.consensus_error()
    job.close()
    return result


@pytest.mark.parametrize("preset", PRESETS)
def test_a_job_ends_with_the_same_weights_as_the_simulation(run, preset):
    replicas, optimizer = build(4, preset)
    x = train(replicas, optimizer, 6)
    ends, sent, errors = zip(*outcomes(run, 4)[preset], strict=True)
    same(torch.cat(ends), x)
    assert sum(sent) == optimizer.stats().bytes_sent
    assert errors == pytest.approx([optimizer.consensus_error()] * 4)
