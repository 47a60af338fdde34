"""Tests pairwise algorithms, in simulation and on real processes."""

import copy
import warnings

import numpy as np
import pytest
import torch
import torch.distributed as dist
from torch import nn

from tests.drivers.test_failures import TOLERANT, strike
from tests.parameters.test_reshaping import after_mixing
from tests.support.digits import digits, learn
from tests.support.jobs import build, flat, mlp, same, train
from tests.support.marks import soak
from tests.support.processes import launch
from torch_adc import MessageError, PeerError, TensorBoardMonitor, load_checkpoint, save_checkpoint
from torch_adc.algorithms import LinkAlgorithm, LowRankADC, lowrank_budget


def running_ahead(rank):
    """Rank 1 takes no step until rank 0 has taken all that need nothing from it."""
    replicas, optimizer = build(1, "low-rank", algorithm=LowRankADC(20, delay=7))
    if rank:
        dist.barrier()
    train(replicas, optimizer, 7)
    if not rank:
        dist.barrier()
    return train(replicas, optimizer, 9)


def test_a_node_runs_ahead_by_the_delay_and_ends_with_the_same_bits():
    expected = train(*build(2, "low-rank", algorithm=LowRankADC(20, delay=7)), 16)
    same(torch.cat(launch(running_ahead, 2)), expected)


def saved_early(rank, path):
    replicas, optimizer = build(1, "low-rank-late")
    train(replicas, optimizer, 2)
    save_checkpoint(path, optimizer)
    return train(replicas, optimizer, 12)


def test_a_simulation_resumes_processes_of_which_one_had_yet_to_speak(tmp_path):
    expected = torch.cat(launch(saved_early, 3, tmp_path))
    replicas, optimizer = build(3, "low-rank-late")
    load_checkpoint(tmp_path, optimizer)
    same(train(replicas, optimizer, 12), expected)


def on_the_wire(rank):
    replicas, optimizer = build(1, algorithm=LowRankADC(100))
    train(replicas, optimizer, 200)
    stats = optimizer.stats()
    return (stats.bytes_sent + stats.control_bytes) / (200 * 8 * flat(replicas).shape[1] / 100)


def test_the_budget_covers_all_that_the_transport_is_given():
    assert all(0.95 < share <= 1 for share in launch(on_the_wire, 3))


def stopped(rank):
    replicas, optimizer = build(1, algorithm=LowRankADC(100, delay=3))
    while not optimizer.should_stop():
        if (rank, optimizer.stats().step) == (0, 5):
            optimizer.request_stop()
        train(replicas, optimizer, 1)
    return optimizer.stats().step


def test_all_ranks_stop_at_one_step():
    assert len(set(launch(stopped, 5))) == 1


@pytest.mark.slow
def test_nodes_reach_consensus_when_a_model_changes_with_messages_in_flight():
    for simulated in after_mixing(0, 3, "low-rank-late", 8, 120):
        assert simulated.std(0).max() < 0.01


@pytest.mark.parametrize("idle_steps", [10, soak(120)])
def test_processes_match_simulation_when_a_model_changes_with_messages_in_flight(idle_steps):
    job = "low-rank-late", 8, idle_steps
    results = after_mixing(0, 3, *job), *launch(after_mixing, 3, 1, *job)
    for simulated, *ranks in zip(*results, strict=True):
        same(torch.cat(ranks), simulated)


@pytest.mark.slow
def test_a_parameter_can_be_viewed_another_way():
    replicas, optimizer = build(2, "low-rank-late", base=torch.optim.SGD)
    train(replicas, optimizer, 8)
    for replica in replicas:
        replica[0].weight.data = replica[0].weight.data.view(9, 31)
    optimizer.zero_grad()
    for _ in range(150):
        optimizer.step()
    assert optimizer.consensus_error() < 1e-3


def surviving(rank, arrays, fault):
    def before_step(step, optimizer):
        if step == 61:
            strike(fault, rank, 2, optimizer)

    algorithm = LowRankADC(delay=4)
    accuracy, optimizer = learn(arrays, algorithm, nodes=1, before_step=before_step, **TOLERANT)
    with optimizer.averaged():
        return accuracy, optimizer.stats().lost_links


@pytest.mark.parametrize(("fault", "dead"), [("kill", [2]), soak("cut", [])])
def test_survivors_train_on(fault, dead):
    for accuracy, lost in launch(surviving, 4, digits(), fault, casualties=dead):
        assert accuracy > 88 and set(lost) == ({(1, 2), (2, 3)} if dead else {(2, 3)})


def saving_after(rank, fault, folder):
    replicas, optimizer = build(1, "low-rank-late", **TOLERANT)
    train(replicas, optimizer, 7)
    strike(fault, rank, 2, optimizer)
    train(replicas, optimizer, 20)
    save_checkpoint(folder, optimizer)


def settling(rank, nodes, folder, steps):
    replicas, optimizer = build(nodes, "low-rank-late")
    with warnings.catch_warnings(action="ignore"):
        load_checkpoint(folder, optimizer)
    for _ in range(steps):
        optimizer.step()
    return flat(replicas)


@pytest.mark.parametrize(("fault", "dead"), [("cut", []), soak("kill", [2])])
def test_links_start_afresh_from_a_save_that_lacks_some(fault, dead, tmp_path):
    launch(saving_after, 4, fault, tmp_path, casualties=dead)
    same(torch.cat(launch(settling, 4, 1, tmp_path, 30)), settling(0, 4, tmp_path, 30))
    assert settling(0, 4, tmp_path, 200).std(0).max() < 1e-3


class Garbling(LowRankADC):
    def speak(self, link):
        if dist.get_rank():
            link.send([np.ones(5, int)])
        else:
            super().speak(link)

    def hear(self, link, sent, heard):
        if not dist.get_rank():
            super().hear(link, sent, heard)


def garbled(rank, policy):
    replicas, optimizer = build(1, algorithm=Garbling(20), on_peer_failure=policy)
    try:
        train(replicas, optimizer, 6)
    except (MessageError, PeerError) as error:
        return str(error)
    return optimizer.stats().dropped_nodes


def test_a_message_that_the_algorithm_refuses_follows_the_failure_policy():
    assert all("from node 1" in text for text in launch(garbled, 2, "raise"))
    assert launch(garbled, 2, "continue") == [(1,), (0,)]


def test_weights_loaded_on_all_nodes_stay_without_touching_the_budget():
    replicas, optimizer = build(4, algorithm=LowRankADC(), base=torch.optim.SGD)
    train(replicas, optimizer, 40)
    for replica in replicas:
        replica.load_state_dict(mlp(seed=1).state_dict())
    optimizer.zero_grad()
    for _ in range(60):
        optimizer.step()
    assert (flat(replicas) - flat([mlp(seed=1)])).abs().max() < 0.02
    assert optimizer.stats().compression_ratio > 300


@pytest.mark.slow
def test_training_goes_on_after_a_nan_is_repaired():
    replicas, optimizer = build(4, "low-rank")
    train(replicas, optimizer, 3)
    good = copy.deepcopy(replicas[1].state_dict())
    replicas[1][0].weight.data[2, 2] = torch.nan
    with pytest.raises(FloatingPointError, match="node 1"):
        optimizer.step()
    replicas[1].load_state_dict(good)
    optimizer.zero_grad()
    for _ in range(150):
        optimizer.step()
    assert optimizer.consensus_error() < 0.02


@pytest.mark.slow
def test_mixed_precision_with_an_overflow_and_the_monitor(tmp_path):
    torch.manual_seed(0)
    replicas, optimizer = build(3, "low-rank", nn.Linear(9, 3))
    scaler, x = torch.amp.GradScaler("cpu"), torch.randn(3, 64, 9)
    with TensorBoardMonitor(optimizer, tmp_path, every=20):
        for step in range(120):
            optimizer.zero_grad()
            with torch.autocast("cpu", torch.bfloat16):
                loss = (replicas(x) - x[..., :3]).square().mean((1, 2)).sum()
                scaler.scale(loss * (torch.inf if step == 9 else 1)).backward()
                scaler.step(optimizer)
            scaler.update()
    assert loss < 0.02 and list(tmp_path.glob("rank-0/events*"))


def test_a_copy_of_the_optimizer_goes_on_alike():
    job = build(3, "low-rank-late")
    train(*job, 7)
    same(train(*copy.deepcopy(job), 7), train(*job, 7))


def test_a_message_that_outgrows_the_credit_is_cut_to_fit(monkeypatch):
    monkeypatch.setattr(lowrank_budget, "_SYMBOL_BYTES", 0.05)  # a third of what one costs
    replicas, optimizer = build(2, algorithm=LowRankADC(17.5))
    train(replicas, optimizer, 1)
    assert 0.6 < optimizer.stats().bytes_sent / (2 * 8 * flat(replicas).shape[1] / 17.5) <= 1


@pytest.mark.parametrize(
    ("methods", "text"),
    [
        ({}, "must define speak"),
        ({"speak": lambda link: None}, "must define hear"),
        ({"speak": lambda link: link.send([np.ones(3)])}, "arrays of integers"),
        ({"speak": lambda link: link.send([torch.ones(3).long()])}, "NumPy"),
        ({"speak": lambda link: link.send([np.ones(10**5, int)])}, "in all"),
        ({"speak": lambda link: [link.send([]), link.send([])]}, "twice"),
        ({"speak": lambda link: link.refuse(1)}, r"node 0 .* 0\.bias"),
        ({"speak": lambda link: None, "hear": lambda link, *_: link.send([])}, "in speak"),
        ({"period": lambda shapes, matchings: 0}, "period=0"),
    ],
)
def test_mistakes_in_a_custom_pairwise_algorithm_are_explained(methods, text):
    algorithm = type(
        "Mistaken", (LinkAlgorithm,), {k: staticmethod(v) for k, v in methods.items()}
    )()
    with pytest.raises((RuntimeError, ValueError, FloatingPointError), match=text):
        train(*build(2, algorithm=algorithm), 2)


class Silent(LinkAlgorithm):
    """Sends nothing, and passes the step of each turn from `speak` to `hear`."""

    def __init__(self):
        self._memos = []

    def speak(self, link):
        link.memo["step"] = link.step

    def hear(self, link, sent, heard):
        self._memos.append(link.memo)


def test_the_memo_of_a_silent_turn_reaches_hear():
    algorithm = Silent()
    train(*build(2, algorithm=algorithm), 3)
    assert algorithm._memos == [{"step": 1}, {"step": 1}, {"step": 2}, {"step": 2}]
