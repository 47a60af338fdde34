"""Tests faults that are injected into real processes at a chosen rank and step."""

import functools
import logging
import os
import signal
import statistics
import time
from datetime import timedelta

import networkx
import pytest
import torch
import torch.distributed as dist

import torch_adc
from tests.support.digits import digits, learn
from tests.support.internals import estimates, neighborhood_of
from tests.support.jobs import build, flat, same, train
from tests.support.marks import soak
from tests.support.processes import launch
from torch_adc import MessageError, PeerError
from torch_adc.algorithms import ADC, LatticeADC
from torch_adc.drivers.lockstep.collectives import LinkedCall
from torch_adc.drivers.lockstep.dispatcher import Kind
from torch_adc.kernels import mixing

TIMEOUT = 3.0
PATIENT = {"timeout": timedelta(seconds=TIMEOUT)}
TOLERANT = PATIENT | {"on_peer_failure": "continue"}
SIGNALS = {"kill": signal.SIGKILL, "stop": signal.SIGSTOP}


def strike(fault, rank, victim, optimizer):
    """Kill or freeze the victim, or make its link to the next rank swallow everything."""
    ends = {victim, (victim + 1) % dist.get_world_size()}
    if fault == "cut" and rank in ends:
        transport, other = optimizer._driver.peers.transport, sum(ends) - rank
        send = transport.send
        transport.send = lambda peer, *rest: peer == other or send(peer, *rest)
    elif fault in SIGNALS and rank == victim:
        os.kill(os.getpid(), SIGNALS[fault])


def raising(rank, fault, folder):
    replicas, optimizer = build(1, **PATIENT)
    train(replicas, optimizer, 5)
    dist.barrier()
    strike(fault, rank, 1, optimizer)
    began = time.monotonic()
    with pytest.raises(PeerError, match=r"^node 1 \(rank 1\)"):
        train(replicas, optimizer, 50)
    waited = time.monotonic() - began
    with pytest.raises(PeerError, match="earlier failure"):
        optimizer.step()
    torch.save([replicas.state_dict(), optimizer.state_dict()], folder / f"{rank}.pt")
    optimizer.close()
    return waited


@pytest.mark.parametrize("fault", SIGNALS)
def test_every_survivor_names_the_dead_node_and_can_save(fault, tmp_path):
    waits = launch(raising, 4, fault, tmp_path, casualties=[1])
    # A death must show well before silence could. A second is left for a loaded machine.
    assert max(waits) < {"kill": TIMEOUT / 2, "stop": TIMEOUT + 1}[fault]
    assert all(t.isfinite().all() for t in torch.load(tmp_path / "3.pt")[0].values())


def slow(rank, pause):
    replicas, optimizer = build(1, timeout=timedelta(seconds=1), on_peer_failure="continue")
    train(replicas, optimizer, 3)
    time.sleep(pause * (rank == 0))
    return train(replicas, optimizer, 7), optimizer.stats().dropped_nodes


def test_a_slow_node_and_those_waiting_for_it_are_never_dropped():
    ranks = launch(slow, 4, 4)
    same(torch.cat([x for x, _ in ranks]), train(*build(4), 10))


def test_a_node_that_never_comes_back_is_dropped_in_the_end():
    assert launch(slow, 2, 100, casualties=[0])[0][1] == (0,)


def learn_through(rank, arrays, algorithm, fault, victim, at):
    def before_step(step, optimizer):
        if step == at:
            strike(fault, rank, victim, optimizer)

    accuracy, optimizer = learn(arrays, algorithm(), nodes=1, before_step=before_step, **TOLERANT)
    place = neighborhood_of(optimizer)
    row = mixing.pull(torch.eye(4)[list(place.rows)], place.weights)[0] + torch.eye(4)[rank]
    with optimizer.averaged():
        return accuracy, optimizer.stats(), row, flat(optimizer._driver.models.modules)


@functools.cache
def undisturbed(algorithm):
    return learn(digits(), algorithm())[0]


@pytest.mark.parametrize(
    ("fault", "algorithm", "victim", "at"),
    [
        ("kill", ADC, 0, 0),
        ("stop", ADC, 0, 0),
        soak("cut", ADC, 0, 0),
        soak("kill", LatticeADC, 2, 60),
        soak("stop", LatticeADC, 2, 60),
        ("cut", LatticeADC, 2, 60),
        soak("kill", ADC, 0, 250),
        soak("stop", ADC, 0, 250),
        soak("cut", ADC, 0, 250),
    ],
)
def test_survivors_train_on(fault, algorithm, victim, at):
    dead = () if fault == "cut" else (victim,)
    ranks = launch(learn_through, 4, digits(), algorithm, fault, victim, at, casualties=dead)
    ends = [victim + 1] if fault == "cut" else [victim + 1, (victim - 1) % 4]
    lost = {tuple(sorted((victim, end))) for end in ends}
    assert statistics.fmean(result[0] for result in ranks) > undisturbed(algorithm) - 1 > 88
    for _, stats, _, mean in ranks:
        assert (stats.dropped_nodes, set(stats.lost_links), stats.split) == (dead, lost, False)
        same(mean, ranks[0][3])
    w = torch.stack([result[2] for result in ranks])[:, [n for n in range(4) if n not in dead]]
    same(w, w.T)
    torch.testing.assert_close(w.sum(1), torch.ones(len(w)))


class Recorder(logging.Handler):
    text = ""

    def emit(self, record):
        self.text += record.getMessage() + "\n"


def split(rank):
    logging.getLogger("torch_adc").addHandler(log := Recorder())
    replicas, optimizer = build(1, topology=networkx.path_graph(4), **TOLERANT)
    train(replicas, optimizer, 3)
    strike("kill", rank, 1, optimizer)
    train(replicas, optimizer, 10)
    return optimizer.stats(), log.text, optimizer.consensus_error()


def test_a_split_graph_is_reported():
    alone, near, far = launch(split, 4, casualties=[1])
    assert [stats.dropped_nodes for stats, _, _ in (alone, near, far)] == [
        (1, 2, 3),
        (0, 1),
        (0, 1),
    ]
    assert all(stats.split and "graph is split" in log for stats, log, _ in (alone, near, far))
    assert "drops its link to node 1" in near[1]
    assert alone[2] == 0 < near[2] == far[2]


def dying_in_a_collective(rank, sends):
    replicas, optimizer = build(1, **TOLERANT)
    x = train(replicas, optimizer, 3)
    if rank == 0:
        calls, tell = iter(range(sends)), LinkedCall.send
        LinkedCall.send = lambda *args: (
            strike("kill", 0, 0, None) if next(calls, None) is None else tell(*args)
        )
    with optimizer.averaged():
        return x, flat(replicas)


@pytest.mark.parametrize("sends", [0, 2, 5])
def test_a_death_inside_averaged_leaves_the_survivors_mean(sends):
    ranks = launch(dying_in_a_collective, 4, sends, casualties=[0])
    for _, mean in ranks:
        torch.testing.assert_close(mean[0], torch.cat([x for x, _ in ranks]).mean(0))


def save_survivors(rank, folder):
    replicas, optimizer = build(1, **TOLERANT)
    train(replicas, optimizer, 3)
    torch_adc.save_checkpoint(folder, optimizer)
    strike("kill", rank, 0, optimizer)
    x = train(replicas, optimizer, 5)
    torch_adc.save_checkpoint(folder, optimizer)
    return x


def test_checkpoints_cover_the_survivors_and_the_dead_node_can_rejoin(tmp_path):
    survivors = torch.cat(launch(save_survivors, 4, tmp_path, casualties=[0]))
    replicas, optimizer = build(4)
    with pytest.warns(UserWarning, match="node 0 was lost .* copy of node 1"):
        torch_adc.load_checkpoint(tmp_path, optimizer)
    same(flat(replicas), survivors[[0, 0, 1, 2]])
    assert train(replicas, optimizer, 3).isfinite().all() and optimizer.stats().step == 11


def poisoned(rank, options):
    replicas, optimizer = build(1, **options)
    train(replicas, optimizer, 3)
    if rank == 2:
        replicas[0][0].bias.data[3] = torch.nan
    if rank == 2 or options == PATIENT:
        error = FloatingPointError if rank == 2 else PeerError
        with pytest.raises(error, match=r"node 2 has NaN.* parameter 0\.bias"):
            train(replicas, optimizer, 10)
    else:
        train(replicas, optimizer, 10)
        assert optimizer.stats().dropped_nodes == (2,)
    return flat(replicas).isfinite().all().item()


@pytest.mark.parametrize("options", [PATIENT, TOLERANT])
def test_nan_stays_on_its_node(options):
    assert launch(poisoned, 4, options) == [True, True, False, True]


def tampered(rank, how):
    replicas, optimizer = build(1, **PATIENT)
    train(replicas, optimizer, 3)
    job = optimizer._driver
    if rank == 1:
        link, (old,) = job.peers.transport, job.exchange.state.round.messages
        change = {
            "truncated": lambda data: data[:-9],
            "corrupted": lambda data: data[:20] + bytes([data[20] ^ 4]) + data[21:],
            "repeated": lambda data: old,
            "out of order": lambda data: None,
        }[how]
        send, changes = link.send, iter([change])

        def tamper(peer, kind, data):
            data = next(changes, bytes)(data) if kind == Kind.GOSSIP else data
            return data is None or send(peer, kind, data)

        link.send = tamper
        with pytest.raises(PeerError, match=how):
            train(replicas, optimizer, 10)
        return
    train(replicas, optimizer, 1)
    before = estimates(job.exchange.state).clone(), optimizer.state_dict()["nodes"][0]["digest"]
    with pytest.raises(MessageError, match=f"message 4 from node 1 .*{how}"):
        optimizer.step()
    same(estimates(job.exchange.state), before[0])
    assert optimizer.state_dict()["nodes"][0]["digest"] == before[1]


@pytest.mark.parametrize("how", ["truncated", "corrupted", "repeated", "out of order"])
def test_a_bad_message_touches_no_state(how):
    launch(tampered, 2, how)
