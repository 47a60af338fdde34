"""Checks the plan of a shared model, and what `averaged()` gives after the user's edits."""

import pickle
from functools import partial

import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch import nn

from tests.support.internals import state_of
from tests.support.jobs import build, flat, mlp, same, train
from torch_adc import DecentralizedOptimizer, load_checkpoint, save_checkpoint
from torch_adc.algorithms import SharedADC
from torch_adc.exchanges.shared.plan import Plan
from torch_adc.monitor import TensorBoardMonitor
from torch_adc.transport.base import framed_on_dense_links as framed
from torch_adc.wire import shared_messages

SHAPES = st.lists(st.lists(st.integers(1, 90), max_size=3).map(torch.Size), min_size=1, max_size=6)


@settings(max_examples=40)
@given(SHAPES, st.integers(2, 9), st.integers(0, 3), st.integers(1, 600), st.integers(1, 5))
def test_a_plan_covers_each_value_once_and_keeps_to_its_budget(shapes, nodes, others, ratio, delay):
    owners, budget = range(min(others, nodes - 1), nodes), 8 * sum(map(torch.Size.numel, shapes))
    plan = Plan(shapes, nodes, owners, budget / ratio, delay, framed)
    covered = [torch.zeros(shape) for shape in shapes]
    for share in (share for group in plan.groups for share in group.shares.values()):
        for tile in share.tiles:
            tile.region.of(covered[tile.region.tensor]).add_(1)
    assert all((each == 1).all() for each in covered)
    sent, last = [0] * nodes, {}
    for step in range(1, min(4 * int(plan.period) + 4, 200)):
        for number in plan.due(step):
            assert delay <= step - last.get(number, -delay)
            last[number] = step
            for owner, share in plan.groups[number].shares.items():
                cost = framed(shared_messages.length(share.nbytes))
                sent = [s + cost * (nodes - 1 if n == owner else 1) for n, s in enumerate(sent)]
        assert max(sent) <= step * budget / ratio * (1 + 1e-12)
    assert plan.period > 60 or len(last) == len(plan.groups)


def test_a_large_model_has_even_rounds_even_shares_and_little_overhead():
    layer = [(2048, 2048)] * 4 + [(5632, 2048)] * 2 + [(2048, 5632), (2048,), (2048,)]
    shapes = list(map(torch.Size, [(32000, 2048)] * 2 + layer * 22))
    size = sum(map(torch.Size.numel, shapes))
    plan = Plan(shapes, 16, range(16), 8 * size / 300, 1, framed)
    assert plan.overhead < 0.02 and len(plan.groups) == 8
    assert max(group.nbytes for group in plan.groups) < 1.15 * size / 8 / 8


def averaged(replicas, optimizer):
    with optimizer.averaged():
        return flat(replicas)


def test_averaged_gives_the_shared_model_and_restores_the_nodes():
    replicas, optimizer = build(3, "shared-late")
    own = train(replicas, optimizer, 9)
    same(averaged(replicas, optimizer), state_of(optimizer).model.expand(3, -1))
    same(flat(replicas), own)


def test_an_edit_of_one_value_since_the_last_step_is_in_the_averaged_model():
    replicas, optimizer = build(3, "shared")
    train(replicas, optimizer, 5)
    before = averaged(replicas, optimizer)
    for replica in replicas:
        replica[2].weight.data[1, 7] = 100
    with optimizer.averaged():
        assert replicas[0][2].weight[1, 7] == 100
        same(flat([replicas[0][0]])[0], before[0, :310])


@pytest.mark.parametrize("steps", [0, 1, 3, 12])
@pytest.mark.parametrize("trained", [0, 7])
def test_loaded_weights_are_the_averaged_model_at_every_later_step(trained, steps):
    replicas, optimizer = build(3, "shared-late", base=partial(torch.optim.Adam, lr=1e-3))
    train(replicas, optimizer, trained)
    optimizer.zero_grad()
    for replica in replicas:
        replica.load_state_dict(mlp(seed=1).state_dict())
    for _ in range(steps):
        optimizer.step()
    same(averaged(replicas, optimizer), flat([mlp(seed=1)] * 3))
    assert steps < 12 or torch.equal(state_of(optimizer).model, flat([mlp(seed=1)])[0])


def test_nodes_that_start_apart_share_their_mean():
    models = [mlp(seed=seed) for seed in range(3)]
    base, mean = torch.optim.SGD(nn.ModuleList(models).parameters()), flat(models).mean(0)
    optimizer = DecentralizedOptimizer(models, base, algorithm=SharedADC(5), sync_init=False)
    for _ in range(5):
        optimizer.step()
    torch.testing.assert_close(state_of(optimizer).model, mean)
    torch.testing.assert_close(flat(models), mean.expand(3, -1))


@pytest.mark.parametrize("nodes", [1, 2, 6])
@pytest.mark.filterwarnings("ignore:node . was lost before this save or is new")
def test_a_checkpoint_resumes_on_another_number_of_nodes(nodes, tmp_path):
    replicas, optimizer = build(4, "shared-late", base=torch.optim.Adam)
    train(replicas, optimizer, 10)
    save_checkpoint(tmp_path, optimizer, extra="kept")
    saved = averaged(replicas, optimizer)[0]
    replicas, optimizer = build(nodes, "shared-late", mlp(seed=5), torch.optim.Adam)
    assert load_checkpoint(tmp_path, optimizer) == "kept" and optimizer.stats().step == 10
    assert nodes == 1 or torch.equal(averaged(replicas, optimizer)[0], saved)
    assert all(state["step"] == 10 for state in optimizer.state.values())
    train(replicas, optimizer, 12)
    assert 0 < (averaged(replicas, optimizer) - saved).abs().max() < 0.1
    save_checkpoint(tmp_path, optimizer)
    assert len(list(tmp_path.glob("*/*.pt"))) == nodes


def test_a_copy_made_with_rounds_in_flight_trains_on_like_the_original():
    job = build(3, "shared-late")
    train(*job, 7)
    same(train(*pickle.loads(pickle.dumps(job)), 9), train(*job, 9))


@pytest.mark.slow
def test_the_monitor_writes_the_distance_from_the_shared_model(tmp_path):
    from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

    replicas, optimizer = build(3, "shared")
    with TensorBoardMonitor(optimizer, tmp_path, every=5):
        distance = (train(replicas, optimizer, 5) - state_of(optimizer).model).norm()
    events = EventAccumulator(str(tmp_path / "rank-0")).Reload()
    assert events.Scalars("consensus/neighborhood_error")[0].value == pytest.approx(distance)
