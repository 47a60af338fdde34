"""Tests the configurations that are refused before any message is sent."""

import pytest
import torch
from torch import nn

from benchmarks.swarm.virtual import Network
from tests.support.processes import launch
from torch_adc import DecentralizedOptimizer, load_checkpoint, save_checkpoint
from torch_adc.algorithms import LowRankADC


def wrap(model, **options):
    base = torch.optim.SGD(model.parameters(), lr=0.1)
    return DecentralizedOptimizer(model, base, algorithm=LowRankADC(), **options)


def too_large():
    """Return a model of 2**32 values, which share the memory of one."""
    return nn.ParameterList(torch.zeros(1).expand(2**16, 2**15) for _ in range(2))


def refusals(rank):
    scaled = nn.Linear(4, 4)
    scaled.lora_alpha = 16 << rank
    with pytest.raises(ValueError, match=r"4,294,967,296 values.*at most 4,294,967,295"):
        wrap(too_large())
    with pytest.raises(ValueError, match="lora_alpha is 16 on rank 0 but 32 on rank 1"):
        wrap(scaled)
    return True


def test_ranks_refuse_too_many_values_and_unlike_settings():
    assert all(launch(refusals, 2))


def test_a_member_refuses_too_many_values_before_it_enters():
    host = Network().host("a", ["b"])
    with pytest.raises(ValueError, match="at most 4,294,967,295"):
        wrap(too_large(), swarm=host)
    assert not host.entered


def test_a_save_is_refused_under_another_setting_of_the_model(tmp_path):
    save_checkpoint(tmp_path, wrap(nn.LayerNorm(400, eps=1e-5)))
    with pytest.raises(ValueError, match=r"eps is 1e-05 there but 0\.001 here"):
        load_checkpoint(tmp_path, wrap(nn.LayerNorm(400, eps=1e-3)))
