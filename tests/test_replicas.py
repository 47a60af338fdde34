import copy

import pytest
import torch
from torch import nn

from torch_adc import replicate


def test_copies_are_independent_of_each_other_and_of_the_original():
    model = nn.Linear(2, 2)
    replicas = replicate(model, 3)
    assert len({p.data_ptr() for p in [*replicas.parameters(), *model.parameters()]}) == 8
    assert all(torch.equal(replica.weight, model.weight) for replica in replicas)


def test_batched_forward_equals_the_loop_with_batch_norm_and_tied_weights():
    shared = nn.Linear(4, 4)
    model = nn.Sequential(shared, nn.BatchNorm1d(4), nn.Tanh(), nn.Linear(4, 4), shared).double()
    model[3].weight = shared.weight
    model[3].bias.requires_grad = False
    batched = replicate(model, 5)
    for parameter in batched.parameters():
        nn.init.normal_(parameter)
    looped, x = copy.deepcopy(batched), torch.randn(5, 8, 4).double()
    outputs = (
        batched(x),
        torch.stack([replica(batch) for replica, batch in zip(looped, x, strict=True)]),
    )
    for output in outputs:
        output.square().sum().backward()
    torch.testing.assert_close(*outputs)
    torch.testing.assert_close(*([p.grad for p in each.parameters()] for each in (batched, looped)))
    torch.testing.assert_close(batched.state_dict(), looped.state_dict())
    assert batched[0][3].weight is batched[0][0].weight


def test_dropout_differs_between_replicas():
    first, second = replicate(nn.Dropout(), 2)(torch.ones(2, 100))
    assert not torch.equal(first, second)


def test_bad_input():
    replicas = replicate(nn.Linear(2, 2), 3)
    with pytest.raises(ValueError, match="each of the 3 replicas"):
        replicas(torch.zeros(8, 2))
    replicas[1].eval()
    with pytest.raises(ValueError, match="eval mode"):
        replicas(torch.zeros(3, 2))
    with pytest.raises(ValueError, match="n=0"):
        replicate(nn.Linear(2, 2), 0)
