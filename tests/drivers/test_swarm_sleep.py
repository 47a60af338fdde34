"""Tests a member whose machine sleeps, so that its monotonic clock stands still."""

import time

import pytest

from benchmarks.swarm.virtual import Network
from tests.support.marks import soak
from tests.support.swarms import virtual

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("seconds", "offline", "clock"),
    [(7, 0, "time"), (7, 2, "time"), (7, 0, "clock_gettime"), soak(20, 2, "time")],
)
def test_a_member_that_slept_sets_nobody_back(seconds, offline, clock, monkeypatch):
    """Only `clock` shows the sleep, and the network is `offline` for some seconds after it."""
    if clock == "clock_gettime" and not hasattr(time, "CLOCK_BOOTTIME"):
        pytest.skip("only Linux has a boot clock")
    network, (awake, laptop) = virtual(2, Network(latency=0.01), part=None, lr=0.05)
    awake.train(10**6, 0.02), laptop.train(20, 0.02)
    network.run(1)
    laptop.swarm.frozen, network.apart = True, lambda a, b: True
    network.run(seconds)
    real = getattr(time, clock)
    monkeypatch.setattr(time, clock, lambda *which: real(*which) + seconds)
    laptop.swarm.frozen, laptop.swarm.now = False, lambda: network.now - seconds
    laptop.train(10**6, 0.02)
    network.run(offline)
    network.apart, before = lambda a, b: False, awake.error
    assert laptop.error > 0.6
    for _ in range(10):
        network.run(0.2)
        assert awake.error < before + 0.05
    assert laptop.error < before + 0.05


@pytest.mark.parametrize("leap", [3600, -3600])
def test_a_wall_clock_that_is_stepped_costs_no_link(leap, monkeypatch):
    network, members = virtual(2)
    for member in members:
        member.train(10**6)
    network.run(5)
    before, real = members[0].optimizer.stats(), time.time
    monkeypatch.setattr(time, "time", lambda: real() + leap)
    network.run(3)
    after = members[0].optimizer.stats()
    assert after.startup_bytes == before.startup_bytes and after.bytes_sent > before.bytes_sent
