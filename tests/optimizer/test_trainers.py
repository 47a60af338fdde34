"""The Lightning and Accelerate recipes, on two real processes."""

import os

import pytest
import torch
import torch.distributed as dist

from tests.support.jobs import flat, same
from tests.support.processes import launch


def as_under_torchrun(rank, folder):
    os.chdir(folder)
    os.environ.update(RANK=str(rank), LOCAL_RANK=str(rank), WORLD_SIZE="2", LOCAL_WORLD_SIZE="2")
    os.environ.update(
        GROUP_RANK="0", TORCHELASTIC_RUN_ID="test", MASTER_ADDR="127.0.0.1", MASTER_PORT="1"
    )
    torch.manual_seed(0)


def all_reduced_values(run):
    """What `run` returns, and how many values any all-reduce carried, DDP's C++ ones included."""
    with torch.profiler.profile(record_shapes=True) as profile:
        dist.all_reduce(torch.zeros(7))  # shows that the count works
        result = run()
    shapes = [
        event.input_shapes[0] for event in profile.events() if event.name == "gloo:all_reduce"
    ]
    return result, max(torch.Size(shape).numel() for shape in shapes)


def lightning(rank, folder):
    from examples.with_lightning import fit

    as_under_torchrun(rank, folder)
    quiet = {"accelerator": "cpu", "logger": False, "enable_progress_bar": False}
    (trainer, _), largest = all_reduced_values(lambda: fit(2, gradient_clip_val=1.0, **quiet))
    resumed, _ = fit(4, trainer.checkpoint_callback.best_model_path, gradient_clip_val=1.0, **quiet)
    torch.manual_seed(0)
    straight, accuracy = fit(4, gradient_clip_val=1.0, enable_checkpointing=False, **quiet)
    same(flat([resumed.model]), flat([straight.model]))
    return largest, accuracy, straight.optimizers[0].stats(), flat([straight.model])


def accelerate(rank, folder):
    from examples.with_accelerate import fit

    as_under_torchrun(rank, folder)
    (optimizer, model, accuracy), largest = all_reduced_values(lambda: fit(4))
    return largest, accuracy, optimizer.stats(), flat([model])


@pytest.mark.parametrize("recipe", [lightning, accelerate])
def test_recipes_train_without_a_gradient_all_reduce(recipe, tmp_path):
    ranks = launch(recipe, 2, tmp_path)
    for largest, accuracy, stats, _ in ranks:
        assert largest == 7
        assert accuracy > 0.9 and stats.step == 4 * 29 and stats.compression_ratio > 10
    assert not torch.equal(ranks[0][3], ranks[1][3])
