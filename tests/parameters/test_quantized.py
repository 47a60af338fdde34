"""A node that is given another's quantized weights is given their scales too."""

import pytest
import torch
from torch import nn

from benchmarks.swarm.virtual import Network
from tests.checkpoint.test_quantized import RESTORED, X
from tests.support.processes import launch
from torch_adc import DecentralizedOptimizer
from torch_adc.algorithms import LowRankADC

KINDS = ["an extra key", "float8", "a wrapper subclass", "an attribute"]


def node(kind, seed, **options):
    torch.manual_seed(seed)
    model = nn.ModuleList([RESTORED[kind](), nn.Linear(4, 50)])
    base = torch.optim.SGD(model[1].parameters(), lr=0.1)
    return model[0], DecentralizedOptimizer(model, base, algorithm=LowRankADC(4), **options)


def outputs(rank):
    found = []
    for kind in KINDS:
        layer, optimizer = node(kind, rank)
        with optimizer, optimizer.averaged():
            found.append(layer(X))
    return found


def test_ranks_start_from_the_first_ones():
    for kind, *shown in zip(KINDS, *launch(outputs, 2), strict=True):
        assert all(torch.equal(each, node(kind, 0)[0](X)) for each in shown), kind


@pytest.mark.parametrize("kind", KINDS)
def test_a_newcomer_gets_the_swarms(kind):
    network = Network()
    founders, _founder = node(kind, 0, swarm=network.host("a"))
    newcomers, newcomer = node(kind, 1, swarm=network.host("b", "a"))
    with newcomer.averaged():
        assert torch.equal(newcomers(X), founders(X))
