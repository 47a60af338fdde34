"""Checks gloo links between processes: long messages, deaths in the middle of one, interfaces."""

import contextlib
import os
import signal
import socket
import sys
import threading
import time
from datetime import timedelta
from unittest import mock

import networkx as nx
import psutil
import pytest
import torch
import torch.distributed as dist

from tests.support.jobs import Point, build, same, train
from tests.support.processes import launch
from torch_adc import PeerError
from torch_adc.drivers.lockstep.dispatcher import Kind
from torch_adc.optimizer.base import parameter_device
from torch_adc.transport.gloo.link import Link
from torch_adc.transport.gloo.transport import connection_order
from torch_adc.transport.ranks import collective_device

SO_MAX_PACING_RATE = 47


def throttle():
    """Let each of this process's connections send a megabyte a second."""
    for connection in psutil.Process().net_connections("tcp"):
        with socket.fromfd(connection.fd, connection.family, connection.type) as own:
            own.setsockopt(socket.SOL_SOCKET, SO_MAX_PACING_RATE, 10**6)
            own.setsockopt(socket.SOL_SOCKET, socket.SO_SNDBUF, 2**14)


def killed_in_mid_frame(rank, policy):
    options = {"timeout": timedelta(seconds=60), "on_peer_failure": policy}
    replicas, optimizer = build(1, "dgd", Point(2_000_000), **options)
    throttle()
    train(replicas, optimizer, 1)
    dist.barrier()
    if rank == 1:
        time.sleep(0.5)
        os.kill(os.getpid(), signal.SIGKILL)
    with contextlib.suppress(PeerError):
        train(replicas, optimizer, 2)
        assert optimizer.stats().dropped_nodes == (1,)
    return optimizer.stats().wait_seconds


@pytest.mark.skipif(sys.platform != "linux", reason="paces a socket")
@pytest.mark.parametrize("policy", ["raise", "continue"])
def test_a_death_in_the_middle_of_a_frame_is_not_taken_for_silence(policy):
    (waited,) = launch(killed_in_mid_frame, 2, policy, casualties=[1], timeout=30)
    assert waited < 4


def without_a_round_trip(rank, nodes, count, size):
    """Rank 0's reader is stopped, so only what it has already posted can arrive."""
    _, optimizer = build(nodes, topology="complete")
    peers, works = optimizer._driver.peers, []
    send, stopped = dist.ProcessGroupGloo.send, threading.Lock()

    def spy(*arguments):
        works.append(send(*arguments))
        return mock.Mock()

    def fill(*arguments, fill=Link._post_receives):
        with stopped:
            fill(*arguments)

    def one_round():
        if rank == 0:
            return peers.receive(Kind.CONTROL, {1: count})[1]
        return [peers.send(0, Kind.CONTROL, bytes([i]) * size) for i in range(count)]

    with optimizer, mock.patch.object(Link, "_post_receives", fill):
        for _ in range(2):
            one_round()
        time.sleep(0.5)
        with stopped if rank == 0 else mock.patch.object(dist.ProcessGroupGloo, "send", spy):
            dist.barrier()
            if rank == 1:
                one_round()
                arrived = sum(work.wait(timedelta(seconds=20)) for work in works)
            dist.barrier()
        return arrived if rank else one_round() == [bytes([i]) * size for i in range(count)]


@pytest.mark.parametrize(
    ("nodes", "size", "expected"), [(1, 20_000_000, 153), (40, 100, 40), (4, 2**20, 32)]
)
def test_a_whole_round_fits_in_the_window(nodes, size, expected):
    assert launch(without_a_round_trip, 2, nodes, nodes, size) == [True, expected]


def posted_around_a_long_message(rank):
    _, optimizer = build(1)
    peers, counts, fill = optimizer._driver.peers, [], Link._post_receives

    def counted(reader, *arguments):
        fill(reader, *arguments)
        counts.append(len(reader._posted))

    with optimizer, mock.patch.object(Link, "_post_receives", counted):
        dist.barrier()
        for size in 20_000_000, 1:
            peers.send(1 - rank, Kind.CONTROL, bytes(size))
        peers.receive(Kind.CONTROL, {1 - rank: 2})
    return max(counts), counts[-1]


def test_the_window_opens_for_one_long_message_and_keeps_no_buffers_after_it():
    assert launch(posted_around_a_long_message, 2) == [(162, 10)] * 2


def two_interfaces(rank):
    os.environ["GLOO_SOCKET_IFNAME"] += "," + os.environ["GLOO_SOCKET_IFNAME"]
    replicas, optimizer = build(1, timeout=timedelta(seconds=2), on_peer_failure="continue")
    x = train(replicas, optimizer, 5)
    dist.barrier()
    if rank == 2:
        os.kill(os.getpid(), signal.SIGSTOP)
    train(replicas, optimizer, 5)
    optimizer.close()
    return x, [thread.name for thread in threading.enumerate() if "torch_adc" in thread.name]


def test_two_interfaces_train_drop_a_frozen_node_and_close():
    ranks = launch(two_interfaces, 3, casualties=[2])
    same(torch.cat([x for x, _ in ranks]), train(*build(3), 5)[:2])
    assert [threads for _, threads in ranks] == [[], []]


@pytest.mark.parametrize(
    ("backends", "model", "bound", "expected"),
    [
        ("cuda:nccl", "cuda:3", None, "cuda:3"),
        ("cuda:nccl", "cpu", torch.device("cuda:2"), "cuda:2"),
        ("cuda:nccl", "cpu", None, "cuda"),
        ("cpu:gloo,cuda:nccl", "cuda:3", None, "cpu"),
    ],
)
def test_start_up_uses_the_parameters_device_where_the_cpu_will_not_do(
    backends, model, bound, expected, monkeypatch
):
    monkeypatch.setattr(dist, "get_backend_config", lambda group: backends)
    parameters = [mock.Mock(device=torch.device(name)) for name in ("cpu", model)]
    device = parameter_device(mock.Mock(param_groups=[{"params": parameters}]))
    assert collective_device(mock.Mock(bound_device_id=bound), device) == torch.device(expected)


@pytest.mark.parametrize(
    ("graph", "most"),
    [
        (nx.cycle_graph(4), 2),
        (nx.cycle_graph(100), 2),
        (nx.cycle_graph(101), 3),
        (nx.complete_graph(16), 15),
        (nx.random_regular_graph(4, 200, seed=0), 15),
    ],
)
def test_links_open_in_few_passes_and_never_deadlock(graph, most):
    waiting = {rank: connection_order(rank, graph[rank]) for rank in graph}
    for _ in range(most):
        wanted = {rank: peers[0] for rank, peers in waiting.items() if peers}
        for rank, peer in wanted.items():
            if wanted[peer] == rank:
                waiting[rank].pop(0)
    assert not any(waiting.values())


def collectives_to_start(rank):
    with mock.patch.object(dist, "all_gather", wraps=dist.all_gather) as all_gather:
        build(1)[1].close()
    return [call.args[1].nbytes for call in all_gather.call_args_list]


def test_start_up_takes_few_collectives_and_begins_with_a_bare_length_as_every_release_does():
    for sizes in launch(collectives_to_start, 3):
        assert sizes[0] == 8 and len(sizes) <= 6
