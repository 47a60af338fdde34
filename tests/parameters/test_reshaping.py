"""Tests models whose structure changes after the optimizer has wrapped them."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrize, prune

from tests.support.jobs import build, flat, mlp, same, train
from tests.support.processes import launch
from torch_adc import load_checkpoint, save_checkpoint


def pruned(model, node, optimizer):
    prune.l1_unstructured(model[0], "weight", 0.5)


def pruned_for_good(model, node, optimizer):
    pruned(model, node, optimizer)
    prune.remove(model[0], "weight")


def pruned_on_one_node(model, node, optimizer):
    if node == 1:
        pruned(model, node, optimizer)


def parametrized(model, node, optimizer):
    parametrize.register_parametrization(model[2], "weight", nn.Tanh())


def moved(model, node, optimizer):
    model[0] = nn.Sequential(model[0])


def replaced(model, node, optimizer, size=31):
    parameters = optimizer.param_groups[0]["params"]
    place = [id(p) for p in parameters].index(id(model[0].bias))
    parameters[place] = model[0].bias = nn.Parameter(torch.full((size,), float(node)))


def grown(model, node, optimizer):
    replaced(model, node, optimizer, 40)


def grown_in_place(model, node, optimizer):
    model[0].bias.data = torch.full((40,), float(node))
    optimizer.state.pop(model[0].bias, None)


def new_head(model, node, optimizer):
    model[2] = mlp(seed=node)[0]
    optimizer.add_param_group({"params": model[2].parameters()})


def headless(model, node, optimizer):
    del model[2]


CHANGES = [
    *(pruned, pruned_for_good, pruned_on_one_node, parametrized, moved),
    *(replaced, grown, grown_in_place, new_head, headless),
]


def changed(change, nodes, preset, steps):
    replicas, optimizer = build(nodes, preset)
    train(replicas, optimizer, steps)
    for node, replica in zip(optimizer.local_nodes, replicas, strict=True):
        change(replica, node, optimizer)
    return replicas, optimizer


@pytest.mark.slow
@pytest.mark.parametrize("change", CHANGES)
@pytest.mark.parametrize("preset", ["adc", "lattice", "lead", "low-rank-late", "shared-late"])
@pytest.mark.parametrize("steps_since", [0, 2])
def test_a_changed_model_resumes_exactly(change, preset, steps_since, tmp_path):
    job = changed(change, 3, preset, 3)
    train(*job, steps_since)
    states = copy.deepcopy([part.state_dict() for part in job])
    save_checkpoint(tmp_path, job[1])
    expected = train(*job, 3)
    for replicas, optimizer in job, changed(change, 3, preset, 0):
        load_checkpoint(tmp_path, optimizer)
        same(train(replicas, optimizer, 3), expected)
    for part, state in zip(job, states, strict=True):
        part.load_state_dict(state)
    same(train(*job, 3), expected)


def after_mixing(rank, nodes, preset="dgd", steps=3, idle_steps=3):
    results = []
    for change in CHANGES:
        replicas, optimizer = changed(change, nodes, preset, steps)
        if rank == 0:
            optimizer.state_dict()
        optimizer.zero_grad()
        for _ in range(idle_steps):
            optimizer.step()
        results.append(flat(replicas).sort().values)  # pruning reorders the parameters
    return results


def test_every_parameter_of_a_changed_model_is_mixed():
    for simulated, *ranks in zip(after_mixing(0, 3), *launch(after_mixing, 3, 1), strict=True):
        same(torch.cat(ranks), simulated)
        assert simulated.std(0).max() < 1e-5


def test_a_parameter_that_the_base_optimizer_does_not_have_is_named():
    replicas, optimizer = build(2)
    train(replicas, optimizer, 2)
    for replica in replicas:
        replica.load_state_dict(mlp(seed=1).state_dict(), assign=True)
    with pytest.raises(RuntimeError, match=r"0\.weight was replaced.*add_param_group"):
        optimizer.step()
    optimizer.add_param_group({"params": replicas.parameters()})
    assert not torch.equal(train(replicas, optimizer, 2)[0], flat([mlp(seed=1)])[0])
