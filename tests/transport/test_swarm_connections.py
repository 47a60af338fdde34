"""Checks a swarm's connections under everyday faults, with all members in this process."""

import gc
import os
import signal
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from unittest import mock

import pytest
import torch
import zmq
from torch import nn

from tests.support.forwarding import Forwarder
from tests.support.marks import soak
from tests.support.swarms import KEY, Learner, free_port, until
from torch_adc import PeerError, Swarm
from torch_adc.transport.swarm import addresses, sockets
from torch_adc.wire import buffers, membership, peer_messages

pytestmark = [pytest.mark.slow, pytest.mark.timeout(90)]


@pytest.mark.parametrize(("retry_ms", "loading_seconds"), [(100, 1.2), soak(2000, 3.5)])
def test_a_new_member_waits_for_a_forwarded_founder_that_starts_late_and_loads_slowly(
    member, monkeypatch, retry_ms, loading_seconds
):
    monkeypatch.setattr(sockets, "_MAX_RETRY_MS", retry_ms)
    port, second = free_port(), timedelta(seconds=1)
    with Forwarder(port) as outer, ThreadPoolExecutor() as pool:
        with pytest.raises(PeerError, match=r"did not answer.*port forwarding") as caught:
            member(None, [outer.address], seconds=1)
        assert "key" not in str(caught.value)
        joining, dropped = pool.submit(member, None, [outer.address], 1, seconds=60), outer.dropped
        until(lambda: outer.dropped > dropped + 8)
        with Swarm(f"127.0.0.1:{port}", key=KEY, timeout=second) as loading:
            with pytest.raises(PeerError, match="different key"):
                member(None, [outer.address], key=KEY.upper(), seconds=60)
            time.sleep(loading_seconds)
            founder = Learner(loading)
            assert torch.equal(joining.result(60).weight, founder.weight)


def test_handshakes_that_time_out_at_a_busy_founder_are_not_blamed_on_the_key(member):
    bind = zmq.Socket.bind

    def impatient(self, address):
        self.handshake_ivl = 150
        return bind(self, address)

    with mock.patch.object(zmq.Socket, "bind", impatient):
        loading = Swarm("127.0.0.1:0", key=KEY)
    with loading, pytest.raises(PeerError, match="still loading"):
        member(None, [loading.address], seconds=2)


CELL = "learner = Learner(Swarm(address, key=KEY))"


@pytest.fixture
def notebook():
    names = {"Learner": Learner, "Swarm": Swarm, "KEY": KEY, "address": f"127.0.0.1:{free_port()}"}
    exec(CELL, names)
    yield names
    names["learner"].optimizer.close()


def test_a_cell_that_is_run_again_takes_over_its_port(notebook, caplog):
    earlier = notebook["learner"]
    earlier.step()
    exec(CELL, notebook)
    notebook["learner"].step()
    assert "the earlier Swarm" in caplog.text
    with pytest.raises(RuntimeError, match="a later Swarm of this process took its place"):
        earlier.step()


def test_a_swarm_that_may_still_be_in_use_keeps_its_port(notebook):
    def refused(cell, names):
        with pytest.raises(OSError, match=r"earlier Swarm of this process.*close\(\)"):
            exec(cell, names)

    refused("other = Learner(Swarm(address, key=KEY))", notebook)
    refused(CELL, dict(notebook))
    with ThreadPoolExecutor(1) as background:
        background.submit(notebook["learner"].step).result()
        refused(CELL, notebook)
    notebook["learner"].step()


def test_the_port_of_a_forgotten_swarm_is_free_and_another_programs_is_not(member):
    gc.disable()
    try:
        forgotten = Learner(Swarm("127.0.0.1:0", key=KEY))
        address, forgotten.cycle = forgotten.swarm.address, forgotten
        del forgotten
        assert member(address).swarm.address == address
    finally:
        gc.enable()
    with socket.create_server(("127.0.0.1", 0)) as other, pytest.raises(OSError) as caught:
        member(f"127.0.0.1:{other.getsockname()[1]}")
    assert "Choose a free port" in str(caught.value) and "this process" not in str(caught.value)


NO_MEMORY = RuntimeError("DefaultCPUAllocator: can't allocate memory: you tried to allocate 8")
EXHAUSTIONS = [
    (threading.Thread, "start", RuntimeError("can't start new thread")),
    (zmq.Context, "socket", zmq.ZMQError(24)),
    (socket, "getaddrinfo", MemoryError()),
    (zmq.Poller, "poll", MemoryError()),
    (zmq.Socket, "send_multipart", MemoryError()),
    (zmq.Socket, "recv_multipart", MemoryError()),
    (membership, "encode", MemoryError()),
    (buffers, "reserved", MemoryError()),
    (peer_messages, "decode", NO_MEMORY),
    (peer_messages, "encode", MemoryError()),
]


def test_a_member_survives_resource_exhaustion_in_its_background_threads(member, caplog):
    """One peer is down, so the member keeps dialling. Restoring a link meets the next fault."""

    def wide():
        return nn.Sequential(nn.Linear(24, 1000), nn.Linear(1000, 24))

    def exchanged():
        for each in pair:
            each.optimizer.step()
        return [each.optimizer.stats().bytes_sent for each in pair]

    founder = member(model=wide(), seconds=2)
    peers = [founder.swarm.address, f"127.0.0.1:{free_port()}"]
    pair = founder, member(None, peers, 1, wide(), seconds=2)
    founder.step()
    for owner, name, error in EXHAUSTIONS:
        faults, real = [error] * 2, getattr(owner, name)

        def short(*arguments, faults=faults, real=real, **options):
            if faults and threading.current_thread().name.startswith("torch_adc"):
                raise faults.pop()
            return real(*arguments, **options)

        with mock.patch.object(owner, name, short):
            until(lambda faults=faults: exchanged() and not faults)
    before = exchanged()
    until(lambda: all(new > old + 5000 for new, old in zip(exchanged(), before, strict=True)), 30)
    assert [len(each.swarm.members()) for each in pair] == [2, 2]
    assert "short of memory, threads or file descriptors" in caplog.text


def test_any_other_error_in_a_background_thread_is_raised(member):
    founder = member(seconds=1)
    with (
        mock.patch.object(zmq.Poller, "poll", side_effect=KeyError("a bug")),
        pytest.raises(PeerError, match="a bug"),
    ):
        until(founder.step)


def test_a_member_that_averages_and_closes_finishes_a_transfer_of_several_timeouts(member):
    """The receiver pings seldom, and the sender gets a signal that asks for no stop."""
    port, handler = free_port(), signal.signal(signal.SIGUSR1, lambda *_: None)
    with Forwarder(port) as narrow:
        models = nn.Linear(1000, 1000), nn.Linear(1000, 1000)
        first = member(f"127.0.0.1:{port}", model=models[0], seconds=1, advertise=narrow.address)
        second = member(None, [narrow.address], 1, models[1], seconds=30)
        second.weight.add_(1)
        narrow.rate = 1.6e6
        with first.optimizer.averaged():
            mean = first.weight.clone()
        (timer := threading.Timer(0.2, os.kill, [os.getpid(), signal.SIGUSR1])).start()
        first.optimizer.close()
        timer.join()
    signal.signal(signal.SIGUSR1, handler)
    torch.testing.assert_close(mean, first.weight + 0.5)
    until(lambda: len(second.swarm.members()) == 1)
    with second.optimizer.averaged():
        assert torch.equal(second.weight, mean)


def test_a_link_local_address_is_dialled_in_its_zone(member):
    index, name = socket.if_nameindex()[0]
    dialled, connect = [], zmq.Socket.connect

    def note(self, endpoint):
        return dialled.append(endpoint) if endpoint.startswith("tcp") else connect(self, endpoint)

    with mock.patch.object(zmq.Socket, "connect", note), pytest.raises(PeerError):
        member(None, [f"[fe80::1%{name}]:7447"], seconds=1)
    assert set(dialled) == {f"tcp://[fe80::1%{index}]:7447"}
    with pytest.raises(ValueError, match=r"no zone.*%eth0"):
        member(None, ["[fe80::1]:7447"])


@pytest.mark.parametrize(
    ("host", "expected"),
    [("fe80::2%en0", ["fe80::2%3"]), ("fe80::2", ["fe80::2%3"]), ("2001:db8::2", ["2001:db8::2"])],
)
def test_the_zone_of_another_machine_is_replaced_by_this_ones(host, expected):
    assert addresses.in_zones(host, ["fe80::1%3", "0.0.0.0"]) == expected
