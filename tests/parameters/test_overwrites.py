"""Tests weights that are loaded or edited after the optimizer has wrapped the model."""

import copy
import itertools

import pytest
import torch
from torch import nn

from tests.support.jobs import build, flat, mlp, same, train
from tests.support.processes import launch
from torch_adc import Algorithm, DecentralizedOptimizer, load_checkpoint, save_checkpoint

ALGORITHMS = [
    "adc",
    "adc-levels",
    "lattice",
    "dgd",
    "choco-sign",
    "choco-top",
    "choco-random",
    "lead",
]
ALGORITHMS += ["sparseloco", "low-rank", "low-rank-late", "shared", "shared-late"]


def slow_sgd(parameters):
    return torch.optim.SGD(parameters, lr=1e-5)


def by_state_dict(model, source):
    model.load_state_dict(source.state_dict())


def behind_autograds_back(model, source):
    nn.utils.vector_to_parameters(flat([source])[0], model.parameters())


@pytest.mark.slow
@pytest.mark.parametrize("preset", ALGORITHMS)
@pytest.mark.parametrize("steps", [0, 1, 5])
@pytest.mark.parametrize("load", [by_state_dict, behind_autograds_back])
def test_loaded_weights_stay_as_if_they_had_been_there_from_the_start(preset, steps, load):
    trained, distances = mlp(seed=1), []
    for start in trained, mlp():
        replicas, optimizer = build(4, preset, start, slow_sgd)
        train(replicas, optimizer, steps)
        for replica in replicas:
            load(replica, trained)
        distances.append((train(replicas, optimizer, 10) - flat([trained])).abs().median())
    assert distances[1] < 2 * distances[0] + 1e-4


def loading(rank, nodes, folder):
    """Only node 1 loads, and only one layer. The save holds the message with the exact values."""
    results = []
    for preset, dtype in itertools.product(("adc-paper", "adc"), (torch.float32, torch.bfloat16)):
        replicas, optimizer = build(nodes, preset, mlp(dtype), slow_sgd)
        train(replicas, optimizer, 2)
        if 1 in optimizer.local_nodes:
            by_state_dict(replicas[optimizer.local_nodes.index(1)][0], mlp(seed=1)[0])
        before = optimizer.stats().bytes_sent
        train(replicas, optimizer, 1)
        sent = optimizer.stats().bytes_sent - before
        save_checkpoint(own := folder / f"{preset}-{dtype}", optimizer)
        x = train(replicas, optimizer, 3)
        load_checkpoint(own, optimizer)
        same(train(replicas, optimizer, 3), x)
        results.append((x, sent))
    return results


def test_one_node_sends_just_what_it_loaded_once_and_counts_it(tmp_path):
    ranks = launch(loading, 3, 1, tmp_path / "real")
    # At so low a rate the paper's grid carries next to nothing, and the default's a bit a value.
    sizes = (4, 250), (2, 250), (4, 900), (2, 900)
    for (x, sent), (size, rest), *parts in zip(loading(0, 3, tmp_path), sizes, *ranks, strict=True):
        same(torch.cat([part[0] for part in parts]), x)
        assert sent == sum(part[1] for part in parts)
        assert 0 < sent - 2 * 310 * size < rest


def test_weights_can_be_loaded_twice_in_a_row():
    replicas, optimizer = build(3, base=slow_sgd)
    for seed in range(3):
        for replica in replicas:
            by_state_dict(replica, mlp(seed=seed))
        train(replicas, optimizer, 1)
    assert (train(replicas, optimizer, 5) - flat([mlp(seed=2)])).abs().median() < 1e-3


def test_a_few_rows_changed_before_the_first_step_stay():
    replicas, optimizer = build(3, model=nn.Embedding(1000, 8))
    for replica in replicas:
        replica.weight.data[5:7] = 0.3
    before = flat(replicas)
    for _ in range(5):
        optimizer.step()
    torch.testing.assert_close(flat(replicas), before)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_replicas_set_from_one_vector_stay_apart(dtype):
    replicas, optimizer = build(3, "dgd", mlp(dtype))
    vector = flat([mlp(dtype, seed=1)])[0]
    for replica in replicas:
        nn.utils.vector_to_parameters(vector, replica.parameters())
    expected = train(*build(3, "dgd", mlp(dtype, seed=1)), 4)
    torch.testing.assert_close(train(replicas, optimizer, 4), expected)


def test_loading_over_nodes_that_differed_is_warned_of():
    models = [mlp(seed=seed) for seed in range(2)]
    base = slow_sgd(nn.ModuleList(models).parameters())
    optimizer = DecentralizedOptimizer(models, base, sync_init=False)
    by_state_dict(models[0], models[1])
    with pytest.warns(UserWarning, match="load them first"):
        optimizer.step()


class Summing(Algorithm):
    """This algorithm keeps a running sum, so it must see every change to an estimate."""

    def step(self, nodes):
        pull = nodes.memory("pull")
        if nodes.in_flight:
            nodes.estimates += (q := nodes.receive())
            pull += nodes.pull(q)
        torch.testing.assert_close(pull, nodes.pull(nodes.estimates))
        nodes.x += 0.5 * pull
        nodes.send(nodes.x, minus=nodes.own(nodes.estimates), gain=100)


def test_overwritten_weights_reach_an_algorithm_as_an_ordinary_difference():
    replicas, optimizer = build(3, base=slow_sgd, algorithm=Summing())
    train(replicas, optimizer, 3)
    for node, replica in enumerate(replicas):
        by_state_dict(replica, mlp(seed=node))
    assert train(replicas, optimizer, 40).std(0).max() < 0.01


def test_weights_loaded_beside_an_older_optimizer_state_are_noticed():
    replicas, optimizer = build(3, base=slow_sgd)
    train(replicas, optimizer, 2)
    others, resumed = build(3, model=mlp(seed=1), base=slow_sgd)
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    assert (train(others, resumed, 5) - flat([mlp(seed=1)])).abs().median() < 1e-3


@pytest.mark.parametrize(
    "edit",
    [
        lambda p: p.clamp_(-0.05, 0.05),
        lambda p: p.add_(0.02 * torch.randn_like(p)),
        lambda p: p.div_(p.norm(dim=-1, keepdim=True)),
    ],
    ids=["clamping", "noise", "normalising"],
)
def test_an_edit_at_every_step_is_still_compressed(edit):
    replicas, optimizer = build(3, model=nn.Linear(100, 100), base=torch.optim.SGD)
    totals = []
    for _ in range(100):
        train(replicas, optimizer, 1)
        totals.append(optimizer.stats().bytes_sent)
        for parameter in replicas.parameters():
            edit(parameter.data)
    a_whole_weight = 2 * 4 * 100 * 100
    assert torch.tensor(totals).diff()[2:].max() < a_whole_weight
