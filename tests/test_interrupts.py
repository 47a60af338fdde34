"""Tests real signals that arrive at any instant, in one process and in several."""

import contextlib
import faulthandler
import itertools
import os
import signal
import sys
import threading
import time
from datetime import timedelta

import networkx
import pytest
import torch
import torch.distributed as dist

import torch_adc
from tests.support.internals import estimates_by_node
from tests.support.jobs import Point, build, flat, mlp, same, set_gradients, train
from tests.support.marks import soak
from tests.support.processes import ROOT, launch
from torch_adc import PeerError, load_checkpoint, save_checkpoint


def signal_in(seconds, number=signal.SIGINT):
    signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Timer(seconds, os.kill, (os.getpid(), number)).start()


def interrupted_at(line, work):
    """Send SIGINT after `line` lines of our or torch.optim's code, and return whether it came."""
    lines, watched = itertools.count(), (str(ROOT / "torch_adc"), torch.optim.__path__[0])

    def trace(frame, event, _):
        if event == "line" and next(lines) == line:
            signal.raise_signal(signal.SIGINT)
        return trace if frame.f_code.co_filename.startswith(watched) else None

    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with torch.enable_grad():  # torch's own code may be caught with it off
            sys.settrace(trace)
            work()
    except KeyboardInterrupt:
        return True
    else:
        assert next(lines) <= line, "the interrupt was swallowed"
        return False
    finally:
        sys.settrace(None)
        signal.signal(signal.SIGINT, previous)


@pytest.mark.slow
@pytest.mark.parametrize("stride", [37, soak(7)])
@pytest.mark.parametrize("preset", ["adc", "lattice", "lead"])
@pytest.mark.parametrize("done", [0, 2])
def test_a_step_is_taken_whole_or_not_at_all(preset, done, stride):
    expected, outcomes = train(*build(2, preset, base=torch.optim.Adam), 4), set()
    for line in itertools.count(0, stride):
        replicas, optimizer = build(2, preset, base=torch.optim.Adam)
        train(replicas, optimizer, done)
        for node, replica in enumerate(replicas):
            set_gradients(replica, node, done)
        if not interrupted_at(line, optimizer.step):
            break
        outcomes.add(optimizer.stats().step)
        same(train(replicas, optimizer, 4 - optimizer.stats().step), expected)
    assert outcomes == {done, done + 1}


@pytest.mark.slow
def test_averaged_always_puts_the_models_back():
    replicas, optimizer = build(2)
    x = train(replicas, optimizer, 2)

    def evaluate():
        with optimizer.averaged():
            pass

    for line in itertools.takewhile(lambda line: interrupted_at(line, evaluate), itertools.count()):
        same(flat(replicas), x)
        assert not optimizer._driver.models.averaged, line
    same(train(replicas, optimizer, 2), train(*build(2), 4))


def interrupted_by_timers(rank, folder):
    """Timers land inside the compiled loops, which tracing cannot reach."""
    signal.signal(signal.SIGALRM, handler := lambda *_: sys.exit(3))
    replicas, optimizer = build(2, "lattice", Point(100_000, torch.float32))
    train(replicas, optimizer, 2)
    rounding, z = torch_adc.compressors.RandomRounding(), torch.rand(100_000)
    x = torch.rand(2, 9)
    stacked = torch_adc.replicate(mlp(), 2)
    for work in optimizer.step, optimizer.stats, lambda: rounding(z), lambda: stacked(x):
        for attempt in range(1, 40):
            with pytest.raises(SystemExit):
                signal.setitimer(signal.ITIMER_REAL, attempt * 1e-4)
                while True:
                    work()
    same(flat(stacked), flat([mlp()] * 2))
    save_checkpoint(folder, optimizer)
    load_checkpoint(folder, optimizer)
    optimizer.step()
    return signal.getsignal(signal.SIGALRM) is handler and flat(replicas).isfinite().all().item()


def test_a_handler_that_exits_never_crashes_a_compiled_loop(tmp_path):
    assert launch(interrupted_by_timers, 1, tmp_path) == [True]


def test_a_closure_is_interrupted_at_once():
    _, optimizer = build(2)
    previous, reached = signal.signal(signal.SIGINT, signal.default_int_handler), []
    with pytest.raises(KeyboardInterrupt):
        optimizer.step(lambda: reached.append(signal.raise_signal(signal.SIGINT)))
    signal.signal(signal.SIGINT, previous)
    assert (reached, optimizer.stats().step) == ([], 0)


def test_signals_are_deferred_again_after_a_closure_that_calls_the_library():
    _, optimizer = build(2)
    optimizer._base.register_step_post_hook(lambda *_: signal.raise_signal(signal.SIGINT))
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    with pytest.raises(KeyboardInterrupt):
        optimizer.step(optimizer.stats)
    assert signal.signal(signal.SIGINT, previous) is signal.default_int_handler
    assert optimizer.stats().step == 1


def caught_while_waiting(rank, preset):
    """Rank 0 has one neighbour's message, and the other neighbour waits for it to give up."""
    replicas, optimizer = build(1, preset)
    train(replicas, optimizer, 3)
    dist.barrier()
    if rank == 0:
        with pytest.raises(KeyboardInterrupt):
            signal_in(0.5)
            train(replicas, optimizer, 2)
        optimizer.state_dict()
    if preset == "adc":  # ADC's wait can be interrupted at once
        dist.barrier()
    elif rank == 2:
        time.sleep(1.5)
    train(replicas, optimizer, 8 - optimizer.stats().step)
    return estimates_by_node(optimizer)


@pytest.mark.parametrize("preset", ["adc", "lead", "dgd-3"])
def test_an_interrupted_wait_loses_no_message(preset):
    ranks = launch(caught_while_waiting, 3, preset)
    same(ranks[1], ranks[0])
    same(ranks[2], ranks[0])


def ctrl_c_on_all_ranks(rank, preset, folder):
    replicas, optimizer = build(1, preset, topology=networkx.path_graph(3))
    train(replicas, optimizer, 3)
    dist.barrier()
    with contextlib.suppress(KeyboardInterrupt):
        signal_in(0.5 + 0.3 * rank)
        time.sleep(100 * (rank == 0))  # so that the others get as far ahead as they can
        train(replicas, optimizer, 100)
    left_at = optimizer.stats().step
    save_checkpoint(folder, optimizer)
    return left_at, train(replicas, optimizer, 3)


@pytest.mark.parametrize(
    ("preset", "steps"),
    [
        ("lattice", [3, 4, 5]),
        ("lead", [3, 4, 5]),
        ("low-rank", [3, 5, 6]),
        ("low-rank-now", [3, 5, 6]),
        ("shared", [3, 4, 4]),
    ],
)
def test_ranks_interrupted_at_different_steps_save_together(preset, steps, tmp_path):
    ranks = launch(ctrl_c_on_all_ranks, 3, preset, tmp_path)
    assert [left_at for left_at, _ in ranks] == steps
    replicas, optimizer = build(3, preset, topology=networkx.path_graph(3))
    load_checkpoint(tmp_path, optimizer)
    assert optimizer.stats().step == steps[-1]
    same(train(replicas, optimizer, 3), torch.cat([x for _, x in ranks]))


def interrupted_twice(rank):
    _, optimizer = build(1, timeout=timedelta(seconds=10))
    if rank == 0:
        with pytest.raises(KeyboardInterrupt):
            signal_in(0.3), signal_in(0.6)
            optimizer.consensus_error()
    dist.barrier()
    with pytest.raises(PeerError, match=r"node 0 .* KeyboardInterrupt"):
        optimizer.consensus_error()
    return optimizer.state_dict()["nodes"][rank]["step"]


def test_a_second_interrupt_gives_up_a_collective_call():
    assert launch(interrupted_twice, 2) == [0, 0]


def preempted(rank, preset, policy, requests, folder):
    graph = networkx.path_graph(4)
    replicas, optimizer = build(1, preset, topology=graph, on_peer_failure=policy)
    signal.signal(signal.SIGTERM, lambda *_: optimizer.request_stop())
    while not optimizer.should_stop():
        if requests.get(rank) == optimizer.stats().step:
            signal.raise_signal(signal.SIGTERM)
        train(replicas, optimizer, 1)
    left_at = optimizer.stats().step
    save_checkpoint(folder, optimizer)
    return left_at


@pytest.mark.parametrize(
    ("preset", "policy", "requests", "last"),
    [
        ("adc", "raise", {0: 5}, 9),
        ("lattice", "continue", {3: 0}, 5),
        ("lead", "raise", {0: 6, 3: 5}, 9),
        ("dgd-3", "raise", {1: 5}, 7),
    ],
)
def test_one_rank_is_preempted_and_all_stop_at_one_step(preset, policy, requests, last, tmp_path):
    assert launch(preempted, 4, preset, policy, requests, tmp_path) == [last] * 4
    job, straight = (build(4, preset, topology=networkx.path_graph(4)) for _ in range(2))
    load_checkpoint(tmp_path, job[1])
    same(train(*job, 2), train(*straight, last + 2))


def test_a_simulation_stops_at_once():
    _, optimizer = build(3)
    assert not optimizer.should_stop()
    optimizer.request_stop()
    assert optimizer.should_stop()


def with_a_native_handler(rank, path):
    heard = []
    signal.signal(signal.SIGTERM, lambda *_: heard.append("python"))
    with path.open("w") as file:
        faulthandler.register(signal.SIGTERM, file, chain=True)
        train(*build(2), 2)
        signal.raise_signal(signal.SIGTERM)
    return heard, "with_a_native_handler" in path.read_text()


def test_a_native_handler_in_front_of_pythons_stays(tmp_path):
    assert launch(with_a_native_handler, 1, tmp_path / "stack") == [(["python"], True)]
