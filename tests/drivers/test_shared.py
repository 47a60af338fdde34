"""Tests what the driver of a shared model adds: its thread, its bytes, and regrouping."""

import os
import random
import signal
import time
from functools import partial

import pytest
import torch
import torch.distributed as dist
from torch import nn

from tests.support.internals import state_of
from tests.support.jobs import Point, build, flat, mlp, same, set_gradients, train
from tests.support.marks import soak
from tests.support.processes import launch
from tests.support.threads import on_threads, options
from torch_adc import (
    DecentralizedOptimizer,
    MessageError,
    PeerError,
    load_checkpoint,
    save_checkpoint,
)
from torch_adc.algorithms import SharedADC
from torch_adc.drivers.lockstep import startup
from torch_adc.drivers.lockstep.dispatcher import Kind
from torch_adc.optimizer import driver_of
from torch_adc.optimizer.base import TorchBase


def wide():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(300, 260), nn.Linear(260, 500), nn.Linear(500, 3))


def costs(rank, nodes):
    threads = len(os.listdir("/proc/self/task"))
    replicas, optimizer = build(nodes, model=wide(), algorithm=SharedADC(100))
    with optimizer:
        x, trained = train(replicas, optimizer, 20), optimizer.stats()
        threads = len(os.listdir("/proc/self/task")) - threads
        with optimizer.averaged():
            model = flat(replicas)[0]
        return x, model, threads, trained, optimizer.stats()


def test_processes_match_a_simulation_keep_to_the_budget_and_need_no_more_threads():
    most_threads = []
    for size in 2, 5:
        xs, models, threads, trained, evaluated = zip(*launch(costs, size, 1), strict=True)
        x, model, *_ = costs(0, size)
        same(torch.cat(xs), x)
        same(torch.stack(models), model.expand(size, -1))
        budget = 8 * len(model) / 100
        for before, after in zip(trained, evaluated, strict=True):
            assert 16 * budget < before.bytes_sent + before.control_bytes <= 20 * budget
            assert after.control_bytes - before.control_bytes < 2 * budget
        most_threads.append(max(threads))
    assert most_threads[1] <= most_threads[0]


def two_optimizers(rank):
    model = wide()
    bases = torch.optim.Muon([model[1].weight]), torch.optim.Adam([*model[::2].parameters()])
    optimizers = [DecentralizedOptimizer(model, b, algorithm=SharedADC(20)) for b in bases]
    for step in range(4):
        set_gradients(model, rank, step)
        for each in optimizers:
            each.step()
    with optimizers[0].averaged(), optimizers[1].averaged():
        same(flat([model[::2]])[0], state_of(optimizers[1]).model)
        return flat([model]), sum(each.stats().control_bytes for each in optimizers)


def test_two_optimizers_of_one_model_send_no_model_for_each_other():
    (first, sent), (second, _) = launch(two_optimizers, 2)
    same(first, second)
    assert sent < first.nbytes / 10


def start(world, delay=1):
    model = nn.ParameterList([torch.zeros(31, 9), torch.zeros(31), torch.zeros(12, 31)])
    base = torch.optim.Adam(model.parameters(), lr=0.01)
    chosen = options(SharedADC(10, delay), on_peer_failure="continue")
    driver = startup.start(model, TorchBase(base, None, False), world, chosen)

    def step():
        set_gradients(model, world.rank, driver.steps)
        driver.step(base.step)

    return driver, step


def reloading(world, at):
    driver, step = start(world, delay=4)
    for number in range(20):
        if number == at:
            assert len(driver.exchange.state.rounds) > 1
            with driver.transaction() as undo:
                driver.prepare_load(driver.export(whole=False))(undo)
            driver.mean_model()
        step()
    driver.close()
    return driver.exchange.state.model


def test_several_rounds_in_flight_are_sent_again_after_a_load():
    same(on_threads(reloading, 3, 11, jitter=0.002), on_threads(reloading, 3, None))


def answers_between_steps(world):
    driver, step = start(world)
    while not driver.exchange.state.rounds:
        step()
    deadline = time.monotonic() + 20  # No rank steps again until all have the others' moves.
    boxes = driver.peers._dispatcher.inboxes
    owners = set(driver.exchange.state.rounds[0].group.shares) - {world.rank}
    while not all(boxes[owner].count(Kind.MOVE) for owner in owners):
        assert time.monotonic() < deadline
        time.sleep(0.01)
    world.gather(b"")
    driver.close()
    return len(owners)


def test_owners_answer_between_steps():
    assert sum(on_threads(answers_between_steps, 3, jitter=0.05)) > 0


def with_faults(world, seed, cuts):
    """Two ranks die after sending a random number of messages, or else some links are cut."""
    chance = random.Random(seed)
    victims, delay = chance.sample(range(world.size), 0 if cuts else 2), chance.randrange(4)
    allowed = dict(zip(victims, chance.sample(range(5, 60), 2), strict=False)).get(world.rank)
    driver, step = start(world, delay)
    transport, send, sent = driver.peers.transport, driver.peers.transport.send, []

    def dying(peer, kind, data):
        sent.append(kind)
        if len(sent) == allowed:
            for pipe in transport.outgoing.values():
                pipe.closed = True
                pipe.put(None)
        return send(peer, kind, data)

    transport.send = dying
    try:
        for number in range(30):
            for other in [b for a, b in cuts if a == world.rank and number == 5 + b]:
                transport.hang_up(other)
            step()
        if allowed and len(sent) >= allowed:
            return None
        state = driver.exchange.state
        mean = torch.cat([v.flatten() for v in driver.mean_model().values.values()])
        return state.members, state.owners, state.heard, mean, state.model
    finally:
        driver.close()


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(4), *map(soak, range(4, 60))])
def test_survivors_hold_the_same_bits_whenever_owners_die(seed):
    results = [
        each for each in on_threads(with_faults, 5, seed, [], jitter=0.002, seed=seed) if each
    ]
    assert len(results) == 3
    for members, owners, heard, mean, model in results:
        assert len(members) == 3 and owners == members and heard > 20
        same([mean, model], [results[0][4]] * 2)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("cuts", "groups"),
    [
        ([(0, 1)], {((0, 1, 2, 3), (2, 3))}),
        ([(0, 1), (2, 3)], {((0, 2, 3), (0,)), ((1,), (1,))}),
    ],
)
def test_only_owners_need_all_their_links(cuts, groups):
    results = on_threads(with_faults, 4, 1, cuts, jitter=0.002)
    assert {each[:2] for each in results} == groups
    for members, _, heard, _, model in results:
        same(model, results[members[0]][4])
        assert heard > 20 or len(members) == 1


def one_is_killed(rank, folder):
    replicas, optimizer = build(1, "shared-late", mlp(), on_peer_failure="continue")
    train(replicas, optimizer, 9)
    if rank == 0:
        os.kill(os.getpid(), signal.SIGKILL)
    train(replicas, optimizer, 20)
    save_checkpoint(folder, optimizer)
    with optimizer.averaged():
        return flat(replicas), optimizer.stats().dropped_nodes


def test_the_survivors_of_a_killed_rank_save_a_model_that_resumes(tmp_path):
    models, dropped = zip(*launch(one_is_killed, 4, tmp_path, casualties=[0]), strict=True)
    assert set(dropped) == {(0,)}
    replicas, optimizer = build(4, "shared-late")
    with pytest.warns(UserWarning, match="node 0 was lost"):
        load_checkpoint(tmp_path, optimizer)
    with optimizer.averaged():
        same(flat(replicas)[:3], torch.cat(models))
    assert train(replicas, optimizer, 10).isfinite().all()


def faulty(rank, fault):
    base = partial(torch.optim.Adam, lr=0.01)
    replicas, optimizer = build(1, model=Point(900), base=base, algorithm=SharedADC(5))
    train(replicas, optimizer, 3)
    peers = driver_of(optimizer).peers
    dist.barrier()
    if rank == 1 and fault == "nan":
        replicas[0].x.data[5] = torch.nan
    elif rank == 1:
        send = peers.send
        peers.send = lambda peer, kind, data: send(
            peer, kind, data[::-1] if kind == fault else data
        )
    with pytest.raises((PeerError, MessageError, FloatingPointError), match="node 1 "):
        train(replicas, optimizer, 10)
    return bool(state_of(optimizer).model.abs().max() < 1)


@pytest.mark.parametrize("fault", ["nan", Kind.GOSSIP, soak(Kind.MOVE)])
def test_nan_and_damage_name_their_node_on_every_rank_and_stay_out_of_the_model(fault):
    assert launch(faulty, 3, fault) == [True] * 3
