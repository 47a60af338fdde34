"""Tests a swarm of real processes on loopback."""

import os
import signal
import threading
import time
from datetime import timedelta

import psutil
import pytest
import torch

from tests.support.marks import soak
from tests.support.processes import launch
from tests.support.swarms import KEY, Learner, free_port, until
from torch_adc import Swarm
from torch_adc.algorithms import LowRankADC, SharedADC

STEPS = 450


ALGORITHMS = SharedADC(5), LowRankADC(20)


def join(listen, peers, rank, algorithm):
    swarm = Swarm(listen, peers, key=KEY, timeout=timedelta(seconds=6))
    return Learner(swarm, rank, part=rank, algorithm=algorithm)


def run(member, last, seconds=0.02):
    while member.clock < last:
        member.step()
        time.sleep(seconds)


def finish(member):
    with member.optimizer as optimizer, optimizer.averaged():
        assert member.clocks == sorted(member.clocks) and member.clock == STEPS
        return member.weight.clone(), member.error, optimizer.stats().step


def come_and_go(rank, addresses, folder, algorithm):
    """The founder is killed and its place taken, one is slow, and one joins late behind NAT."""
    if rank > 2:
        until((folder / "killed").exists, 90)
        time.sleep(0.5)  # for its port to be free
    member = join([*addresses, addresses[0], None][rank], addresses, rank, algorithm)
    if rank < 3:
        until(lambda: len(member.swarm.members()) >= 3 or member.clock, 60)
    if rank == 0:
        run(member, 60)
        (folder / "killed").touch()
        os.kill(os.getpid(), signal.SIGKILL)
    run(member, STEPS, 0.1 if rank == 2 else 0.02)
    return finish(member)


@pytest.mark.parametrize("algorithm", ALGORITHMS, ids=repr)
def test_members_that_come_go_and_lag_end_with_one_model(algorithm, tmp_path):
    addresses = [f"127.0.0.1:{free_port()}" for _ in range(3)]
    results = launch(come_and_go, 5, addresses, tmp_path, algorithm, casualties=[0])
    weights, errors, steps = zip(*results, strict=True)
    assert all(torch.equal(each, weights[0]) for each in weights) and errors[0] < 0.2
    assert steps[1] < 0.6 * steps[0] and max(steps[2:]) < STEPS - 55


def freeze(rank, addresses, folder, algorithm):
    member = join(addresses[rank], addresses, rank, algorithm)
    (folder / f"{rank}").write_text(str(os.getpid()))
    until(lambda: len(member.swarm.members()) == 3 or member.clock, 60)
    run(member, 40)
    if rank == 0:
        other = psutil.Process(int((folder / "2").read_text()))
        other.suspend()
        run(member, 100)  # no step waits for it
        until(lambda: len(member.swarm.members()) == 2)
        other.resume()
        until(lambda: len(member.swarm.members()) == 3)
        (folder / "back").touch()
    run(member, 100)
    until((folder / "back").exists, 60)
    run(member, STEPS)
    result = finish(member)
    assert not [each for each in threading.enumerate() if each.name == "torch_adc network"]
    return result


@pytest.mark.parametrize("algorithm", [ALGORITHMS[0], soak(ALGORITHMS[1])], ids=repr)
def test_a_frozen_member_is_dropped_and_comes_back(algorithm, tmp_path):
    addresses = [f"127.0.0.1:{free_port()}" for _ in range(3)]
    weights, errors, _ = zip(*launch(freeze, 3, addresses, tmp_path, algorithm), strict=True)
    assert all(torch.equal(each, weights[0]) for each in weights) and errors[0] < 0.2
