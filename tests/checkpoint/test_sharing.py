"""Tests programs that save to and load from one directory at the same time."""

import errno
import os
import shutil
import signal
import warnings
from concurrent.futures import ThreadPoolExecutor
from unittest import mock

import filelock
import pytest
import torch.distributed as dist

from tests.support.jobs import Point, build, flat, same, train
from tests.support.processes import launch
from torch_adc import load_checkpoint, save_checkpoint
from torch_adc.checkpoint import files

ROUNDS = 12


def meanwhile(stage, action):
    """Return a patch that runs `action` just before the next call of `files.<stage>`."""
    real, pending = getattr(files, stage), [action]

    def after_the_action(*arguments, **options):
        if pending:
            pending.pop()()
        return real(*arguments, **options)

    return mock.patch.object(files, stage, after_the_action)


def two_copies(folder):
    jobs = build(2), build(2)
    save_checkpoint(folder, jobs[0][1])
    load_checkpoint(folder, jobs[1][1])
    train(*jobs[0], 2), train(*jobs[1], 1)
    return jobs[0][1], jobs[1][1]


@pytest.mark.parametrize("stage", ["write", "read", "finish", "remove"])
@pytest.mark.parametrize("locks", ["shared", "none"])
def test_a_save_survives_another_at_any_stage(tmp_path, stage, locks, monkeypatch):
    if locks == "none":
        refusal = mock.Mock(side_effect=OSError(errno.ENOLCK, "No locks available"))
        monkeypatch.setattr(filelock.FileLock, "acquire", refusal)
    ahead, behind = two_copies(tmp_path)
    with meanwhile(stage, lambda: save_checkpoint(tmp_path, behind, "behind")):
        save_checkpoint(tmp_path, ahead, "ahead")
    with warnings.catch_warnings(action="ignore"):
        assert load_checkpoint(tmp_path, build(2)[1]) == "ahead"
    save_checkpoint(tmp_path, ahead)
    assert len(list(tmp_path.rglob("*"))) == 3


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("stage", ["of_save", "peek", "read"])
def test_a_load_takes_the_save_that_replaces_the_one_it_was_reading(tmp_path, stage):
    _, writer = build(2)
    save_checkpoint(tmp_path, writer, "replaced")
    with meanwhile(stage, lambda: save_checkpoint(tmp_path, writer, "new")):
        assert load_checkpoint(tmp_path, build(2)[1]) == "new"


def test_a_killed_save_makes_room_before_the_next_is_written(tmp_path):
    _, optimizer = build(2)
    save_checkpoint(tmp_path / "saves", optimizer)
    with meanwhile("finish", lambda: shutil.copytree(tmp_path / "saves", tmp_path / "killed")):
        save_checkpoint(tmp_path / "saves", optimizer)
    seen = []
    with meanwhile("write", lambda: seen.extend(sorted(os.listdir(tmp_path / "killed")))):
        save_checkpoint(tmp_path / "killed", optimizer)
    assert seen == ["save-000001", "save-000003"]


def save_and_load(folder, size, **options):
    """Train, save and load repeatedly. Models of different `size` count as different runs."""
    replicas, optimizer = build(1, model=Point(size), **options)
    for number in range(ROUNDS):
        x = train(replicas, optimizer, 1)
        save_checkpoint(folder, optimizer, (size, number))
        assert load_checkpoint(folder, optimizer) == (size, number)
        same(flat(replicas), x)


def test_threads_save_to_one_directory(tmp_path):
    with ThreadPoolExecutor(3) as pool:
        list(pool.map(lambda size: save_and_load(tmp_path, size), [1, 2, 3]))
    assert len(list(tmp_path.rglob("*"))) == 6


def in_pairs_and_then_alone(rank, folder):
    warnings.simplefilter("error", UserWarning)
    pair, alone = dist.new_subgroups(2)[0], dist.new_subgroups(1)[0]
    save_and_load(folder / "shared", 1 + rank // 2, process_group=pair)
    save_and_load(folder / f"host-{rank % 2}", 1 + rank // 2, process_group=pair)

    # Now ranks 0 to 2 are copies of one run, rank 2 dies in a save, and rank 3 only loads.
    warnings.simplefilter("ignore")
    replicas, optimizer = build(1, process_group=alone)
    if rank == 0:
        save_checkpoint(folder / "copies", optimizer, 0)
    dist.barrier()
    load_checkpoint(folder / "copies", optimizer)
    dist.barrier()
    if rank == 2:
        with meanwhile("finish", lambda: os.kill(os.getpid(), signal.SIGKILL)):
            save_checkpoint(folder / "copies", optimizer)
    steps = []
    for step in range(1, ROUNDS + 1):
        if rank == 3:
            steps.append(load_checkpoint(folder / "copies", optimizer))
        else:
            train(replicas, optimizer, 1)
            save_checkpoint(folder / "copies", optimizer, step)
    assert steps == sorted(steps)


def test_jobs_of_several_processes_save_to_one_directory(tmp_path):
    launch(in_pairs_and_then_alone, 4, tmp_path, casualties=[2])
    for name, count in ("shared", 6), ("host-0", 4), ("host-1", 4):
        assert len(list((tmp_path / name).rglob("*"))) == count
    replicas, optimizer = build(1)
    assert load_checkpoint(tmp_path / "copies", optimizer) == ROUNDS
    train(replicas, optimizer, 1)
    save_checkpoint(tmp_path / "copies", optimizer)
    assert len(list((tmp_path / "copies").rglob("*"))) == 2
