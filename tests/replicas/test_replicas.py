"""Tests that calling replicas together equals calling them one by one."""

import copy

import pytest
import torch
from torch import nn
from torch.nn.utils import parametrizations, prune
from torch.utils._pytree import tree_leaves, tree_map
from torch.utils.checkpoint import checkpoint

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


class Stateful(nn.Linear):
    def __init__(self, update):
        super().__init__(4, 4)
        self.register_buffer("mean", torch.zeros(4))
        self.register_buffer("first", None)
        self.update, self.calls, self.log = update, 0, []

    def forward(self, x):
        self.update(self, x.detach().mean(0))
        return (super().forward(x) - self.mean.clone()) * (1 + self.calls) + sum(self.log)


class Recomputing(nn.Linear):
    def forward(self, x):
        return checkpoint(lambda x: nn.Linear.forward(self, x).tanh(), x, use_reentrant=False)


AWKWARD = {
    "lstm": lambda: nn.LSTM(4, 4, 2, bidirectional=True),
    "gru": lambda: nn.GRU(4, 4),
    "cell": lambda: nn.LSTMCell(4, 4),
    "spectral": lambda: parametrizations.spectral_norm(nn.Linear(4, 4)),
    "old spectral": lambda: nn.utils.spectral_norm(nn.Linear(4, 4)),
    "pruned": lambda: prune.l1_unstructured(nn.Linear(4, 4), "weight", 0.5),
    "cumulative": lambda: nn.BatchNorm1d(4, momentum=None),
    "assigned": lambda: Stateful(lambda m, x: setattr(m, "mean", (m.mean + x) / 2)),
    "in place": lambda: Stateful(lambda m, x: m.mean.lerp_(x, 0.5)),
    "data": lambda: Stateful(lambda m, x: m.mean.data.copy_(x)),
    "data assigned": lambda: Stateful(lambda m, x: setattr(m.mean, "data", x)),
    "lazy": lambda: Stateful(lambda m, x: m.first is None and setattr(m, "first", x)),
    "counter": lambda: Stateful(lambda m, x: setattr(m, "calls", m.calls + 1)),
    "logging": lambda: Stateful(lambda m, x: m.log.append(x)),
    "recomputing": lambda: Recomputing(4, 4),
    "branching": lambda: Stateful(lambda m, x: x.sum() > 0 and m.mean.add_(1)),
    "clamped": lambda: Stateful(lambda m, x: m.bias.detach().clamp_min_(0)),
}


@pytest.mark.parametrize("name", AWKWARD)
def test_stacked_calls_equal_the_loop_whatever_the_model_does(name):
    model, results = AWKWARD[name](), []
    batches = torch.randn(2, 3, 5, 4)
    for stacked in True, False:
        replicas = replicate(model, 3)
        for x in batches:
            outputs = replicas(x) if stacked else [m(b) for m, b in zip(replicas, x, strict=True)]
            if not stacked:
                outputs = tree_map(lambda *each: torch.stack(each), *outputs)
            sum(leaf.square().sum() for leaf in tree_leaves(outputs)).backward()
        results.append([outputs, replicas.state_dict(), [p.grad for p in replicas.parameters()]])
    torch.testing.assert_close(*results)


@pytest.mark.parametrize(
    "change",
    [
        lambda model: model[1].eval(),
        lambda model: setattr(model[2], "negative_slope", 0.5),
        lambda model: model[0].register_forward_hook(lambda _, x, y: 2 * y),
        lambda model: model.__setitem__(2, nn.Tanh()),
    ],
)
def test_a_replica_with_settings_of_its_own_keeps_them(change):
    replicas = replicate(nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4), nn.LeakyReLU()), 3)
    change(replicas[1])
    x = torch.randn(3, 8, 4)
    expected = torch.stack([m(batch) for m, batch in zip(copy.deepcopy(replicas), x, strict=True)])
    torch.testing.assert_close(replicas(x), expected)


def test_an_ordinary_model_is_run_once_and_a_mistake_is_the_users_own():
    model, calls = nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2)), []
    model.register_forward_hook(lambda *_: calls.append(1))
    replicas = replicate(model, 3)
    with pytest.raises(RuntimeError, match="cannot be multiplied"):
        replicas(torch.zeros(3, 4, 5))
    replicas(torch.zeros(3, 4, 2))
    with torch.inference_mode():
        replicas.eval()(torch.zeros(3, 4, 2))
    assert len(calls) == 2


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
