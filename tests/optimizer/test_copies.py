"""Tests base optimizers that keep master weights or their own copy of the parameters."""

import copy
from functools import partial

import madgrad
import pytest
import schedulefree
import torch
from torch import nn

from tests.support.jobs import Point, build, flat, mlp, same, train
from tests.support.processes import launch
from torch_adc import load_checkpoint, save_checkpoint


class Descent(torch.optim.Optimizer):
    """This optimizer runs SGD on the tensors that `own` returns, and copies them to the model."""

    def __init__(self, parameters):
        super().__init__(parameters, {"lr": 0.05})

    @torch.no_grad()
    def step(self):
        for index, p in enumerate(self.param_groups[0]["params"]):
            p.copy_(self.own(index, p).sub_(p.grad, alpha=0.05))


class InState(Descent):
    def own(self, index, p):
        return self.state[p].setdefault(
            "wide", p.to(torch.promote_types(p.dtype, torch.float32), copy=True)
        )


class FlatAndNested(Descent):
    def own(self, index, p):
        inner = self.state[p].setdefault("inner", {"wide": p.flatten().clone()})
        return inner["wide"].view_as(p)


class InAnInnerOptimizer(Descent):
    def __init__(self, parameters):
        super().__init__(parameters)
        self.inner = torch.optim.SGD([p.detach().clone() for p in self.param_groups[0]["params"]])

    def own(self, index, p):
        return self.inner.param_groups[0]["params"][index]


class InOneVector(Descent):
    def __init__(self, parameters):
        super().__init__(parameters)
        self.vector = nn.utils.parameters_to_vector(self.param_groups[0]["params"]).detach()

    def own(self, index, p):
        sizes = [each.numel() for each in self.param_groups[0]["params"]]
        return self.vector.split(sizes)[index].view_as(p)


class FromItsStart(Descent):
    def own(self, index, p):
        origin = self.state[p].setdefault("origin", p.clone())
        total = self.state[p].setdefault("total", torch.zeros_like(p))
        point = origin - 0.05 * total
        total += p.grad
        return point


class WithoutACopy(Descent):
    def own(self, index, p):
        self.state[p].setdefault("velocity", p.grad.clone())
        self.state[p].setdefault("spare", torch.zeros_like(p))
        return p - self.state[p]["spare"]


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["adc", "lattice", "dgd", "lead", "low-rank", "shared"])
@pytest.mark.parametrize(
    "base", [InState, FlatAndNested, InAnInnerOptimizer, InOneVector, FromItsStart, WithoutACopy]
)
def test_descent_on_a_copy_is_plain_descent(preset, base):
    # SharedADC has other settings for torch's SGD than for optimizers that it does not know.
    plain = WithoutACopy if preset == "shared" else partial(torch.optim.SGD, lr=0.05)
    expected = train(*build(3, preset, mlp(torch.float64), plain), 20)
    torch.testing.assert_close(train(*build(3, preset, mlp(torch.float64), base), 20), expected)


def distance_from_the_optimum(preset, base, steps=300):
    targets = 1 + torch.randn(4, 200, generator=torch.Generator().manual_seed(0))
    replicas, optimizer = build(4, preset, Point(200, torch.float32), base)
    getattr(optimizer, "train", tuple)()
    for _ in range(steps):
        for replica, target in zip(replicas, targets, strict=True):
            replica.x.grad = replica.x.detach() - target
        optimizer.step()
    getattr(optimizer, "eval", tuple)()
    return (flat(replicas) - targets.mean(0)).norm(dim=1).max() / targets.mean(0).norm()


REAL = {
    "start": FromItsStart,
    "sgd": partial(schedulefree.SGDScheduleFree, lr=0.1),
    "adamw": partial(schedulefree.AdamWScheduleFree, lr=0.05),
    "reference": partial(schedulefree.SGDScheduleFreeReference, lr=0.1),
    "madgrad": partial(madgrad.MADGRAD, lr=0.02),
    "mirror": partial(madgrad.MirrorMADGRAD, lr=0.2),
}


@pytest.mark.slow
@pytest.mark.parametrize("preset", ["adc", "lattice"])
@pytest.mark.parametrize("name", REAL)
def test_nodes_that_want_different_points_meet_near_the_optimum(preset, name):
    # Left alone, a node ends 0.8 away. Scaling each node's own gradient costs plain Adam 0.3.
    bound = 0.35 if name in ("adamw", "madgrad", "mirror") else 0.06
    assert distance_from_the_optimum(preset, REAL[name]) < bound


def test_a_schedule_free_variant_that_cannot_be_followed_is_named():
    replicas, optimizer = build(2, base=schedulefree.SGDScheduleFreeClosure)
    with pytest.warns(UserWarning, match="SGDScheduleFreeClosure .* train"):
        optimizer.step(lambda: replicas(torch.ones(2, 9)).sum().backward())


def resumed(rank, nodes, folder):
    results = []
    for name, base in (REAL | {"master": InState}).items():
        dtype = torch.bfloat16 if name == "master" else torch.float32
        jobs = [build(nodes, "adc", mlp(dtype), base) for _ in range(3)]
        getattr(jobs[0][1], "train", tuple)()
        train(*jobs[0], 7)
        save_checkpoint(folder / name, jobs[0][1])
        load_checkpoint(folder / name, jobs[1][1])
        for source, target in zip(jobs[0], jobs[2], strict=True):
            target.load_state_dict(copy.deepcopy(source.state_dict()))
        ends = [train(*job, 5) for job in jobs]
        same(ends[1:], [ends[0]] * 2)
        results.append(ends[0])
    return results


def test_they_resume_exactly_and_end_alike_across_processes(tmp_path):
    ranks = launch(resumed, 2, 1, tmp_path / "real")
    for simulated, *parts in zip(resumed(0, 2, tmp_path), *ranks, strict=True):
        torch.testing.assert_close(torch.cat(parts), simulated)


def test_schedule_free_evaluation_commutes_with_averaging():
    (replicas, optimizer), other = (build(3, base=REAL["adamw"]) for _ in range(2))
    for job in (replicas, optimizer), other:
        job[1].train()
        train(*job, 10)
    with optimizer.averaged():
        optimizer.eval()
        inside = flat(replicas)
    same(train(replicas, optimizer, 0), flat(other[0]))
    assert optimizer.param_groups[0]["train_mode"]
    other[1].eval()
    torch.testing.assert_close(inside, flat(other[0]).mean(0).expand_as(inside))
