"""Tests that unusual models train correctly, and that wrapping leaves their tensors in place."""

import pytest
import torch
from torch import nn

import torch_adc
from tests.support.internals import estimates, state_of
from tests.support.jobs import ALGORITHMS, build, flat, mlp, same, train
from tests.support.marks import soak
from tests.support.processes import launch
from torch_adc.compressors import Identity

DEFAULTS = ["adc", "lattice", "choco-sign", "low-rank", "shared"]


class Awkward(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.first, self.tied = nn.Linear(3, 3), nn.Linear(3, 3)
        self.tied.weight = self.first.weight
        self.convolution = nn.Conv2d(2, 3, 2).to(memory_format=torch.channels_last)
        self.frozen = nn.Parameter(torch.randn(4), requires_grad=False)
        self.strided = nn.Parameter(torch.randn(4, 6)[:, ::2].t())
        self.empty, self.scalar = nn.Parameter(torch.empty(0, 3)), nn.Parameter(torch.tensor(2.0))
        self.complex = nn.Parameter(torch.randn(3, dtype=torch.complex64))
        self.wide = nn.Parameter(torch.randn(3, dtype=torch.float64))
        self.brain = nn.Parameter(torch.randn(3, dtype=torch.bfloat16))
        self.register_buffer("count", torch.tensor(7))
        self.register_buffer("mask", torch.tensor([-torch.inf, 0.1]))


def awkward(rank, nodes, preset):
    replicas, optimizer = build(nodes, preset, Awkward())
    looks = [
        (p.data_ptr(), p.stride(), p.dtype, p.untyped_storage().nbytes())
        for p in replicas.parameters()
    ]
    x = train(replicas, optimizer, 10)
    assert looks == [
        (p.data_ptr(), p.stride(), p.dtype, p.untyped_storage().nbytes())
        for p in replicas.parameters()
    ]
    with optimizer.averaged():
        for name in "frozen", "count", "mask":
            same(getattr(replicas[0], name), getattr(Awkward(), name))
        assert replicas[0].tied.weight is replicas[0].first.weight
    same(flat(replicas), x)
    optimizer.zero_grad()  # from here on every parameter is unused
    for node, replica in zip(optimizer.local_nodes, replicas, strict=True):
        for parameter in filter(lambda p: p.requires_grad, replica.parameters()):
            parameter.data += 40 * (node - 1)  # many of LatticeADC's grid steps
    before = optimizer.consensus_error()
    for _ in range(60):
        optimizer.step()
    assert optimizer.consensus_error() < before / 50
    return flat(replicas)


@pytest.mark.parametrize("preset", DEFAULTS)
def test_awkward_parameters_reach_consensus_in_place(preset):
    same(torch.cat(launch(awkward, 3, 1, preset)), awkward(0, 3, preset))


@pytest.mark.parametrize("preset", ALGORITHMS)
def test_memory_format_does_not_change_the_result(preset):
    model = nn.Conv2d(3, 4, 2)
    expected = train(*build(3, preset, model), 5)
    replicas, optimizer = build(3, preset, model.to(memory_format=torch.channels_last))
    torch.testing.assert_close(train(replicas, optimizer, 5), expected)


@pytest.mark.slow
@pytest.mark.parametrize("preset", DEFAULTS)
@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16, soak(torch.float64)])
def test_dtypes_learn(preset, dtype):
    replicas, optimizer = build(4, preset, nn.Linear(9, 3).to(dtype))
    x = torch.randn(4, 64, 9).to(dtype)
    for _ in range(150):
        optimizer.zero_grad()
        loss = (replicas(x) - x[..., :3]).square().mean((1, 2)).sum()
        loss.backward()
        optimizer.step()
    assert loss < 0.02
    assert estimates(state_of(optimizer)).dtype == torch.promote_types(dtype, torch.float32)


def test_an_unused_parameter_stays_put():
    replicas, optimizer = build(3)
    for _ in range(10):
        optimizer.zero_grad()
        sum(replica[0](torch.randn(9)).sum() for replica in replicas).backward()
        optimizer.step()
    same(replicas[1][2].weight, mlp()[2].weight)


@pytest.mark.parametrize("base", [torch.optim.SparseAdam, torch.optim.SGD])
def test_sparse_gradients(base):
    model = nn.Embedding(10, 4, sparse=True)
    replicas, optimizer = build(2, "dgd", model, lambda parameters: base(list(parameters), lr=0.1))
    scaler = torch.amp.GradScaler("cpu")
    for _ in range(3):
        optimizer.zero_grad()
        scaler.scale(replicas[0](torch.tensor([3])).sum()).backward()
        scaler.step(optimizer)
        scaler.update()
    assert (replicas[1].weight != model.weight).any(1).nonzero().tolist() == [[3]]


def test_the_model_can_move_after_wrapping():
    job, moved = build(3, base=torch.optim.SGD), build(3, base=torch.optim.SGD)
    for each in job, moved:
        train(*each, 3)
    moved[0].double().float()
    same(train(*moved, 3), train(*job, 3))
    moved[0].double()
    assert train(*moved, 3).dtype == torch.float64
    moved[0][1][0].bias.data = torch.zeros(2)
    moved[1].zero_grad()
    with pytest.raises(RuntimeError, match=r"0\.bias changed its size"):
        moved[1].step()


@pytest.mark.slow
def test_averaged_batch_norm_evaluates_well_and_is_put_back():
    from sklearn.datasets import load_digits

    images, labels = map(torch.tensor, load_digits(return_X_y=True))
    images = images.float()
    model = nn.Sequential(nn.Linear(64, 48), nn.BatchNorm1d(48), nn.ReLU(), nn.Linear(48, 10))
    replicas, optimizer = build(4, model=model)
    for _ in range(200):
        optimizer.zero_grad()
        for replica, batch in zip(replicas, torch.randint(1400, (4, 32)), strict=True):
            nn.functional.cross_entropy(replica(images[batch]), labels[batch]).backward()
        optimizer.step()
    before = {name: value.clone() for name, value in replicas.state_dict().items()}
    variances = torch.stack([replica[1].running_var for replica in replicas])
    with optimizer.averaged():
        torch.testing.assert_close(replicas[2][1].running_var, variances.mean(0))
        assert (replicas[2].eval()(images[1400:]).argmax(1) == labels[1400:]).float().mean() > 0.9
        replicas[0](images)  # in training mode, so it moves the statistics
    same(dict(replicas.state_dict()), before)


@pytest.mark.slow
def test_resnet18(tmp_path):
    from torchvision.models import resnet18

    replicas, optimizer = build(2, model=resnet18(num_classes=4), base=torch.optim.SGD)
    x, y, losses = torch.randn(2, 4, 3, 32, 32), torch.arange(4), []
    for _ in range(3):
        optimizer.zero_grad()
        losses.append(
            sum(nn.functional.cross_entropy(m(b), y) for m, b in zip(replicas, x, strict=True))
        )
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0] and optimizer.stats().compression_ratio > 30


@pytest.mark.slow
def test_a_hugging_face_model_trains_saves_and_resumes(tmp_path):
    from transformers import GPT2Config, GPT2LMHeadModel

    config = GPT2Config(vocab_size=128, n_positions=32, n_embd=32, n_layer=1, n_head=2)
    replicas, optimizer = build(
        2, model=GPT2LMHeadModel(config), base=lambda p: torch.optim.AdamW(p, 0.01)
    )
    text, losses = torch.tensor([list(b"nodes talk only to neighbours")]), []
    for _ in range(40):
        optimizer.zero_grad()
        losses.append(sum(replica(text, labels=text).loss for replica in replicas))
        losses[-1].backward()
        optimizer.step()
    assert losses[-1] < losses[0] / 2
    with optimizer.averaged():
        replicas[0].save_pretrained(tmp_path / "model")
        same(flat([GPT2LMHeadModel.from_pretrained(tmp_path / "model")]), flat(replicas)[:1])
    torch_adc.save_checkpoint(tmp_path, optimizer)
    others, resumed = build(2, model=GPT2LMHeadModel(config), base=torch.optim.AdamW)
    torch_adc.load_checkpoint(tmp_path, resumed)
    same(flat(others), flat(replicas))


def uncompressed(rank, nodes, dtypes):
    model = nn.Sequential(*(nn.Linear(50, 40).to(dtype) for dtype in dtypes))
    for layer in model:
        nn.init.constant_(layer.weight, 0.3), nn.init.zeros_(layer.bias)
    results = []
    for preset, options in ("dgd", {}), ("dgd-3", {}), ("adc", {"compressor": Identity()}):
        replicas, optimizer = build(nodes, preset, model, sync_init=False, **options)
        results.append((train(replicas, optimizer, 4), optimizer.stats().compression_ratio))
    return results


@pytest.mark.parametrize(
    "dtypes", [[torch.bfloat16], [torch.float16, torch.float32, torch.bfloat16, torch.float64]]
)
def test_uncompressed_parameters_travel_in_their_own_dtypes(dtypes):
    ranks = launch(uncompressed, 2, 1, dtypes)
    for (x, ratio), *parts in zip(uncompressed(0, 2, dtypes), *ranks, strict=True):
        same(torch.cat([part[0] for part in parts]), x)
        assert 0.99 < ratio < 1 and ratio == parts[0][1]
