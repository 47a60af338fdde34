"""Checks that links outlast a transfer, and that forked workers do not keep them open."""

import contextlib
import ctypes
import os
import resource
import signal
import socket
import sys
import threading
import time
from datetime import timedelta
from unittest import mock

import psutil
import pytest
import torch
import torch.distributed as dist
import zmq
from torch import nn

from tests.support.jobs import Point, build, flat, same, train
from tests.support.marks import soak
from tests.support.processes import launch
from tests.support.swarms import KEY, Learner, free_port, until
from tests.transport.test_gloo import throttle
from torch_adc import PeerError, Swarm
from torch_adc.wire import buffers

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="paces sockets, and forks")


@contextlib.contextmanager
def worker():
    """Fork a child that lives until the test is over, or for a minute."""
    ready, told = os.pipe()
    if not (pid := os.fork()):
        os.write(told, b".")
        time.sleep(60)
        os._exit(0)
    os.read(ready, 1)
    try:
        yield pid
    finally:
        os.kill(pid, signal.SIGKILL)


def die_and_leave_a_worker(folder):
    with worker() as pid:
        (folder / "worker").write_text(str(pid))
        os.kill(os.getpid(), signal.SIGKILL)


@pytest.fixture
def folder(tmp_path):
    yield tmp_path
    with contextlib.suppress(FileNotFoundError, ProcessLookupError):
        os.kill(int((tmp_path / "worker").read_text()), signal.SIGKILL)


def lock_step(rank, links, folder):
    os.environ.update(TORCH_ADC_LINKS=links, MASTER_ADDR="127.0.0.1")
    replicas, optimizer = build(1, "dgd", Point(750_000), timeout=timedelta(seconds=1.5))
    reserved, faults = buffers.reserved, [MemoryError] * 3
    for each in replicas.parameters():
        each.data.fill_(rank / 3)
    if rank == 0:  # This rank sends the mean, which takes two timeouts.
        throttle()

    def short(length):
        if faults and threading.current_thread() is not threading.main_thread():
            raise faults.pop()
        return reserved(length)

    with mock.patch.object(buffers, "reserved", short), contextlib.suppress(SystemExit), optimizer:
        with optimizer.averaged():
            mean = flat(replicas)
        sys.exit(0)
    assert not faults

    replicas, optimizer = build(1, timeout=timedelta(minutes=5))
    train(replicas, optimizer, 2)
    dist.barrier()
    if rank == 1:
        die_and_leave_a_worker(folder)
    with pytest.raises(PeerError, match="it died"):
        train(replicas, optimizer, 5)
    assert psutil.Process(int((folder / "worker").read_text())).status() != psutil.STATUS_ZOMBIE
    return mean


@pytest.mark.parametrize("links", ["gloo", "zeromq"])
def test_a_link_outlasts_a_long_last_transfer_and_a_lack_of_memory_but_not_its_rank(links, folder):
    (mean,) = launch(lock_step, 2, links, folder, casualties=[1], timeout=50)
    same(mean, torch.full_like(mean, 1 / 6))


def join(listen, peers, seconds, model=None):
    return Learner(Swarm(listen, peers, key=KEY, timeout=timedelta(seconds=seconds)), model=model)


def forking(rank, addresses, folder):
    if rank == 1:
        with socket.create_server(("127.0.0.1", 0)) as own:
            first = join(addresses[1], [], 60)
            with worker() as pid:
                held = {each.laddr.port for each in psutil.Process(pid).net_connections()}
                assert own.getsockname()[1] in held  # The program's own sockets are left alone.
                first.optimizer.close()
                member = join(addresses[1], [addresses[0]], 60)
        dist.barrier()
        die_and_leave_a_worker(folder)
    member = join(addresses[0], [], 60)
    until(lambda: len(member.swarm.members()) == 2)
    dist.barrier()
    until(lambda: len(member.swarm.members()) == 1, 40)
    return join(addresses[1], [], 60).swarm.address


def test_workers_keep_neither_the_port_nor_the_links_of_a_closed_or_dead_member(folder):
    addresses = [f"127.0.0.1:{free_port()}" for _ in range(2)]
    assert launch(forking, 2, addresses, folder, casualties=[1]) == addresses[1:]


def overloaded(rank, addresses, busy_seconds):
    """Rank 0 runs out of descriptors. Then it holds the GIL while rank 1 sends a model and dies."""
    model = nn.Sequential(nn.Linear(24, 80_000), nn.Linear(80_000, 24))
    member = join(None if rank else addresses[0], addresses, 2, model)
    until(lambda: len(member.swarm.members()) == 2)
    if rank == 0:
        limits = resource.getrlimit(resource.RLIMIT_NOFILE)
        resource.setrlimit(resource.RLIMIT_NOFILE, (32, limits[1]))
        with contextlib.ExitStack() as files:
            for _ in range(250):
                with contextlib.suppress(OSError):
                    files.enter_context(open(os.devnull))
                time.sleep(0.01)
        resource.setrlimit(resource.RLIMIT_NOFILE, limits)
    assert len(member.swarm.members()) == 2
    dist.barrier()
    receive, send = zmq.Socket.recv_multipart, zmq.Socket.send_multipart

    def busy(self, *arguments, **options):
        parts = receive(self, *arguments, **options)
        if len(parts[-1]) > 60_000:
            mock.patch.stopall()
            ctypes.PyDLL(None).sleep(busy_seconds)
        return parts

    def dying(self, parts, *arguments):
        if len(parts[-1]) > 60_000:
            mock.patch.stopall()
            threading.Timer(1, os.kill, [os.getpid(), signal.SIGKILL]).start()
        return send(self, parts, *arguments)

    if rank == 1:
        mock.patch.object(zmq.Socket, "send_multipart", dying).start()
        time.sleep(60)
    mock.patch.object(zmq.Socket, "recv_multipart", busy).start()
    with member.optimizer.averaged():
        pass
    member.optimizer.step()
    return len(member.swarm.members())


@pytest.mark.parametrize("busy_seconds", [3, soak(6)])
def test_a_member_outlives_a_lack_of_descriptors_and_a_death_while_it_is_busy(busy_seconds):
    addresses = [f"127.0.0.1:{free_port()}" for _ in range(2)]
    assert launch(overloaded, 2, addresses, busy_seconds, casualties=[1]) == [1]
