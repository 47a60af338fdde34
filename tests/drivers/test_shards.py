"""Tests two nodes of two ranks each, where FSDP2 shards the model within a node."""

import shutil

import pytest
import schedulefree
import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

from benchmarks.swarm.virtual import Network
from tests.support.jobs import ALGORITHMS, same
from tests.support.marks import soak
from tests.support.processes import launch
from torch_adc import DecentralizedOptimizer, load_checkpoint, save_checkpoint

TRUTH = torch.randn(16, 1, generator=torch.Generator().manual_seed(0)) / 4


def sites():
    return init_device_mesh("cpu", (2, 2), mesh_dim_names=("across", "within"))


def network(seed):
    """The last layer leaves one rank an empty shard, and the first an uneven one."""
    torch.manual_seed(seed)
    return nn.Sequential(
        nn.Linear(16, 63), nn.Tanh(), nn.Linear(63, 32), nn.Tanh(), nn.Linear(32, 1)
    )


def site(mesh, preset, base=torch.optim.AdamW, **options):
    model = network(mesh.get_local_rank("across"))
    for module in model[0], model[2], model:
        fully_shard(module, mesh=mesh["within"])
    options = {
        "process_group": mesh.get_group("across"),
        "algorithm": ALGORITHMS[preset][0],
    } | options
    return model, DecentralizedOptimizer(model, base(model.parameters(), lr=0.01), **options)


def batch(rank, step):
    x = torch.randn(16, 16, generator=torch.Generator().manual_seed(4 * step + rank))
    return x, x @ TRUTH


def train(model, optimizer, steps):
    for _ in range(steps):
        x, y = batch(dist.get_rank(), optimizer.stats().step)
        optimizer.zero_grad()
        (model(x) - y).square().mean().backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimizer.step()
    return whole(model)


def whole(model):
    return torch.cat([value.full_tensor().flatten() for value in model.state_dict().values()])


@torch.no_grad()
def error(model):
    x, y = batch(0, 1000)
    return float((model(x) - y).square().mean() / y.square().mean())


def training(rank, preset):
    mesh = sites()
    model, optimizer = site(mesh, preset)
    same(whole(model), nn.utils.parameters_to_vector(network(0).parameters()).detach())
    train(model, optimizer, 50)
    across = mesh.get_group("across")
    calls = [group._get_sequence_number_for_group() for group in (across, dist.group.WORLD)]
    own = train(model, optimizer, 10)
    assert calls == [group._get_sequence_number_for_group() for group in (across, dist.group.WORLD)]

    own_error = error(model)  # which leaves the last layer gathered
    with optimizer.averaged():
        mean_error, mean = error(model), whole(model)
        error(model)
    assert error(model) == own_error
    same(whole(model), own)
    return own, mean, mean_error, optimizer.consensus_error(), optimizer.stats()


@pytest.mark.parametrize("preset", ["low-rank", "shared", soak("lattice")])
def test_sites_train_and_send_as_one_device_would(preset):
    own, means, errors, spreads, stats = zip(*launch(training, 4, preset), strict=True)
    assert not torch.equal(own[0], own[2]) and len(set(errors)) == 1 and errors[0] < 0.1
    torch.testing.assert_close(
        means, [means[0] if preset == "shared" else (own[0] + own[2]) / 2] * 4
    )
    assert spreads == pytest.approx([float((own[0] - own[2]).norm()) / 2**0.5] * 4, rel=1e-4)
    size = 4 * len(own[0])
    assert stats[0].bytes_uncompressed + stats[1].bytes_uncompressed == 60 * size
    assert stats[0].bytes_sent + stats[1].bytes_sent <= 60 * 2 * size / 20


def resuming(rank, folder):
    mesh = sites()
    for preset in "adc", "low-rank-late", "shared-late":
        model, optimizer = site(mesh, preset)
        train(model, optimizer, 5)
        save_checkpoint(folder / preset, optimizer, extra=5)
        if rank == 0:
            shutil.copytree(folder / preset, folder / "earlier", dirs_exist_ok=True)
        train(model, optimizer, 2)
        error(model)
        save_checkpoint(folder / preset, optimizer, extra=7)
        expected = train(model, optimizer, 6)

        model, optimizer = site(mesh, preset)
        error(model)
        assert load_checkpoint(folder / preset, optimizer) == 7
        same(train(model, optimizer, 6), expected)

    dist.barrier()
    if rank == 0:  # as a kill would leave it: the older save, and a newer one of one shard
        shutil.copytree(folder / "earlier", folder / preset, dirs_exist_ok=True)
        shutil.rmtree(folder / preset / "shard-1-of-2" / "save-000002")
    dist.barrier()
    assert load_checkpoint(folder / preset, optimizer) == 5
    same(train(model, optimizer, 8), expected)

    dist.barrier()
    if rank == 0:
        shutil.rmtree(folder / preset / "shard-1-of-2")
    dist.barrier()
    with pytest.raises((FileNotFoundError, ValueError), match="no complete checkpoint"):
        load_checkpoint(folder / preset, optimizer)
    return optimizer.stats().step


def test_resume_is_exact_and_all_shards_take_the_same_save(tmp_path):
    assert launch(resuming, 4, tmp_path) == [13] * 4


def with_copies(rank):
    model, optimizer = site(sites(), "dgd", schedulefree.AdamWScheduleFree)
    optimizer.train()
    train(model, optimizer, 10)
    return optimizer._driver.models.base.copy_keys


def test_a_base_optimizers_own_copies_are_followed():
    assert all(keys["z"] for keys in launch(with_copies, 4))


def mistakes(rank):
    mesh = sites()
    with pytest.raises(ValueError, match=r"sharded over ranks.*process_group=mesh"):
        site(mesh, "adc", process_group=None)
    crossed, _ = dist.new_subgroups_by_enumeration([[0, 3], [1, 2]])
    with pytest.raises(ValueError, match=r"shard is shard-\d-of-2 on rank 0 but"):
        site(mesh, "adc", process_group=crossed)
    with pytest.raises(ValueError, match="step together"):
        site(mesh, "low-rank", process_group=None, swarm=Network().host("a"))

    hybrid = fully_shard(network(0), mesh=mesh)
    wrapped = nn.parallel.DistributedDataParallel(network(0), process_group=mesh.get_group(1))
    for model in hybrid, wrapped:
        with pytest.raises(ValueError, match=r"fully_shard\(model, mesh=mesh\[\"within\"\]\)"):
            base = torch.optim.SGD(model.parameters())
            DecentralizedOptimizer(model, base, process_group=mesh.get_group("across"))
    return True


def test_what_would_send_gradients_between_sites_is_refused_with_the_recipe():
    assert launch(mistakes, 4) == [True] * 4
