"""Tests how `averaged()` treats buffers and frozen parameters."""

import contextlib
import warnings

import torch
from torch import nn

from tests.support.jobs import Point, build, flat, same, train
from tests.support.processes import launch


class Quantizer(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("codebook", torch.zeros(1, 16, 8))
        self.register_buffer("counts", torch.zeros(16))
        self.register_buffer("uses", torch.zeros(16, dtype=torch.long))


class Statistics(nn.Module):
    def __init__(self):
        super().__init__()
        self.register_buffer("covariance", torch.zeros(8, 8))
        self.register_buffer("centre", torch.zeros(1, 8))
        self.register_buffer("level", torch.zeros(3, 3))
        self.register_buffer("mask", torch.full((3, 3), -torch.inf).triu(1))
        self.register_buffer("seen", torch.zeros(0))


def from_own_data(node):
    data = torch.randn(2000, 8, generator=torch.Generator().manual_seed(node))
    quantizer = {
        "codebook": 5 + data[None, :16],
        "counts": data[:16, 0],
        "uses": torch.full((16,), node),
    }
    statistics = {
        "covariance": data.T.cov(),
        "centre": data[:1],
        "level": torch.full((3, 3), node / 7),
    }
    return quantizer, statistics


def averaged_buffers(rank, nodes):
    replicas, optimizer = build(nodes, model=nn.Sequential(Quantizer(), Statistics(), Point()))
    for node, replica in zip(optimizer.local_nodes, replicas, strict=True):
        replica[1].seen = torch.ones(node)
        for module, buffers in zip(replica, from_own_data(node), strict=False):
            for name, value in buffers.items():
                getattr(module, name).copy_(value)
    before = {name: value.clone() for name, value in replicas.state_dict().items()}
    with warnings.catch_warnings(record=True, action="always") as caught, optimizer.averaged():
        inside = [{k: v.clone() for k, v in module.state_dict().items()} for module in replicas[-1]]
        replicas[0][1].centre = replicas[0][1].centre + 1
    same(dict(replicas.state_dict()), before)
    return inside[:2], [(str(each.message)[:17], each.filename) for each in caught]


def test_codebooks_come_from_one_node_and_statistics_are_averaged():
    owns = [from_own_data(node) for node in range(3)]
    for (quantizer, statistics), warned in (
        averaged_buffers(0, 3),
        launch(averaged_buffers, 3, 1)[2],
    ):
        same(quantizer, owns[0][0])
        for name in owns[0][1]:
            torch.testing.assert_close(statistics[name], sum(own[1][name] for own in owns) / 3)
        same(statistics["mask"], Statistics().mask)
        same(statistics["seen"], torch.ones(2))
        assert warned == [("buffer 0.codebook", __file__)]


def test_it_serves_as_any_context_manager_does():
    replicas, optimizer = build(2)
    x = train(replicas, optimizer, 2)
    mean = optimizer.averaged()(lambda: flat(replicas))()
    with contextlib.ExitStack() as stack:
        stack.enter_context(optimizer.averaged())
        same(flat(replicas), mean)
    (block := optimizer.averaged()).__enter__()
    assert hasattr(block, "__exit__")
    same(flat(replicas), mean)
    block.__exit__(None, None, None)
    same(flat(replicas), x)
    torch.testing.assert_close(mean, x.mean(0).expand_as(x))


class Normalized(nn.Module):
    """This model has torch's two spectral norms, and a frozen unit vector as older GANs do."""

    def __init__(self):
        super().__init__()
        self.new = nn.utils.parametrizations.spectral_norm(nn.Linear(6, 6))
        self.old = nn.utils.spectral_norm(nn.Linear(6, 6))
        self.old.weight = self.old.weight.detach()
        self.u = nn.Parameter(torch.eye(6)[0], requires_grad=False)


def unit_vectors(rank, nodes):
    replicas, optimizer = build(nodes, model=Normalized())
    names = [name for name in replicas[0].state_dict() if name[-1] in "uv"]
    for node, replica in zip(optimizer.local_nodes, replicas, strict=True):
        for name in names:
            replica.state_dict()[name].copy_(torch.eye(6)[node + 1])
    with warnings.catch_warnings(action="error"), optimizer.averaged():
        return [replicas[-1].state_dict()[name].tolist() for name in names]


class Merged(nn.Module):
    def __init__(self):
        super().__init__()
        self.adapter, frozen = nn.Linear(40, 40), torch.randn(3, 40, 40)
        self.merged, self.alike, self.untouched = (nn.Parameter(f, False) for f in frozen.clone())
        self.quantized = nn.Identity()
        self.quantized.codes = nn.Parameter(torch.zeros(4, 4, dtype=torch.int8), False)


def frozen_means(rank, nodes):
    torch.manual_seed(0)
    replicas, optimizer = build(nodes, model=(start := Merged()))

    def cost():
        before = optimizer.stats().control_bytes
        with warnings.catch_warnings(record=True, action="always") as caught, optimizer.averaged():
            moves = {
                k: (v - start.state_dict()[k]).float() for k, v in replicas[-1].state_dict().items()
            }
        return optimizer.stats().control_bytes - before, moves, [str(w.message) for w in caught]

    plain = cost()[0]
    for node, replica in zip(optimizer.local_nodes, replicas, strict=True):
        replica.merged.data += 0.01 * node  # which leaves node 0's as it was
        replica.alike.data += 1
        replica.quantized.codes.data += node + 1
    own = replicas[-1].merged.clone()
    sent, moves, warned = cost()
    same(replicas[-1].merged.detach(), own)
    assert sent <= 2.5 * plain  # two of the frozen matrices are not sent
    return {name: round(move.mean().item(), 4) for name, move in moves.items()}, warned


def other_tensors(rank, nodes):
    return unit_vectors(rank, nodes), *frozen_means(rank, nodes)


def test_unit_vectors_come_from_one_node_and_frozen_weights_that_differ_are_averaged():
    for vectors, moves, warned in other_tensors(0, 3), *launch(other_tensors, 3, 1):
        assert vectors == [torch.eye(6)[1].tolist()] * 5
        assert [moves[name] for name in ("merged", "alike", "untouched")] == [0.01, 1, 0]
        assert moves["quantized.codes"] == 1 and len(warned) == 1
        assert warned[0].startswith("frozen parameter quantized.codes")
