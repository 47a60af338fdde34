"""Checks that LowRankADC learns parameters that only some nodes' data reach."""

from functools import partial

import numpy as np
import pytest
import torch
from torch import nn

import torch_adc
from benchmarks.swarm.virtual import Network
from tests.support.jobs import build, train
from tests.support.marks import soak
from torch_adc.algorithms import LowRankADC

SIZE = 32
TARGETS = torch.randn(4, SIZE, SIZE, generator=torch.Generator().manual_seed(0)) / 5


def experts(count, stacked=False):
    zeros = torch.zeros(count, SIZE, SIZE)
    return nn.ParameterList([zeros] if stacked else [each.clone() for each in zeros])


def set_gradients(model, reached, others=None):
    """Pull the `reached` experts towards their targets, and give the rest the gradient `others`."""
    for number, x in enumerate(model):
        x.grad = x.detach() - TARGETS[number] if number in reached else others


def error(model):
    found = torch.stack([x.detach() for x in model]).view(-1, SIZE, SIZE)
    return float((found - TARGETS[: len(found)]).norm() / TARGETS[: len(found)].norm())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "nodes", "ratio", "base"),
    [
        ("none", 2, 10, partial(torch.optim.SGD, lr=0.04)),
        soak("none", 4, 100, partial(torch.optim.Adam, lr=0.02)),
        ("zero", 3, 300, partial(torch.optim.SGD, lr=0.06)),
        ("stacked", 3, 10, partial(torch.optim.SGD, lr=0.06)),
        ("now and then", 2, 10, partial(torch.optim.SGD, lr=0.04)),
    ],
)
def test_each_node_teaches_the_others_its_own_expert(kind, nodes, ratio, base):
    model = experts(nodes, kind == "stacked")
    replicas, optimizer = build(nodes, model=model, base=base, algorithm=LowRankADC(ratio))
    for step in range(200):
        for node, own in enumerate(replicas):
            if kind == "stacked":
                own[0].grad = torch.zeros_like(own[0])
                own[0].grad[node] = own[0].detach()[node] - TARGETS[node]
            else:
                reached = range(nodes) if kind == "now and then" and step % 9 == 0 else [node]
                set_gradients(own, reached, torch.zeros(SIZE, SIZE) if kind == "zero" else None)
        optimizer.step()
    assert max(map(error, replicas)) < 0.1


@pytest.mark.slow
@pytest.mark.parametrize("ratio", [10, soak(200)])
def test_swarm_members_teach_each_other_their_experts_at_different_speeds(ratio):
    network, members = Network(jitter=0.01), []
    for number in range(3):
        model, swarm = experts(3), network.host(str(number), ["0"] if number else [])
        base = torch.optim.SGD(model.parameters(), lr=0.1)
        options = {"algorithm": LowRankADC(ratio), "swarm": swarm}
        members.append((swarm, model, torch_adc.DecentralizedOptimizer(model, base, **options)))

    def step(number):
        set_gradients(members[number][1], [number])
        members[number][2].step()

    for number, (swarm, *_) in enumerate(members):
        swarm.repeat(0.1 + 0.03 * number, partial(step, number))
    network.run(30)
    assert max(error(model) for _, model, _ in members) < 0.1


@pytest.mark.parametrize("idle_flags", [[np.zeros(3, np.int16)], [np.zeros(4, np.int16)] * 2])
def test_a_list_of_idle_tensors_that_does_not_fit_is_refused(idle_flags):
    class Corrupting(LowRankADC):
        def hear(self, link, sent, heard):
            super().hear(link, sent, [*heard, *idle_flags] if heard else heard)

    with pytest.raises(torch_adc.MessageError, match="idle tensors does not fit"):
        train(*build(2, algorithm=Corrupting(5)), 5)
