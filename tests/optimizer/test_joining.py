"""Tests ranks that have different numbers of batches, with and without `Join`."""

import contextlib
from datetime import timedelta

import pytest
import torch
import torch.distributed as dist
from torch.distributed.algorithms.join import Join, Joinable, JoinHook

from tests.support.jobs import Point, build, flat, train
from tests.support.processes import launch
from torch_adc import PeerError, load_checkpoint, save_checkpoint


def uneven(rank, preset):
    replicas, optimizer = build(1, preset)
    with optimizer:
        for _epoch in range(2):
            with Join([optimizer]):
                train(replicas, optimizer, [3, 9, 0][rank])
        return optimizer.stats().step, optimizer.consensus_error()


@pytest.mark.parametrize("preset", ["lattice", "lead", "low-rank-late", "shared-late"])
def test_uneven_batches_finish_under_join(preset):
    results = launch(uneven, 3, preset)
    assert results == [(18, results[0][1])] * 3


def uneven_without_join(rank):
    replicas, optimizer = build(1, timeout=timedelta(seconds=20))
    with optimizer:
        train(replicas, optimizer, 3)
        if rank:
            with pytest.raises(PeerError, match=r"node 0 \(rank 0\) closed .*Join"):
                train(replicas, optimizer, 3)


def test_uneven_batches_without_join_are_explained():
    launch(uneven_without_join, 2)


def with_collective_calls(rank, folder):
    jobs = [build(1, "lattice"), build(1, "lead", Point(5))]
    join, seen = Join([optimizer for _, optimizer in jobs]), []
    for _epoch in range(2):
        with join:
            for batch in range([1, 0, 4][rank]):
                for replicas, optimizer in jobs:
                    train(replicas, optimizer, 1)
                for replicas, optimizer in jobs:
                    optimizer.consolidate_state_dict(to=2)
                    with optimizer.averaged():
                        mean = flat(replicas)
                    seen.append((mean, optimizer.consensus_error()))
                    save_checkpoint(folder, optimizer, {"batch": batch, "from": {rank}})
    return seen[-2:], [load_checkpoint(folder, optimizer) for _, optimizer in jobs]


def test_ranks_out_of_batches_take_part_in_collective_calls(tmp_path):
    ranks = launch(with_collective_calls, 3, tmp_path)
    assert [extras for _, extras in ranks] == [[{"batch": 3, "from": {2}}] * 2] * 3
    jobs = [build(3, "lattice"), build(3, "lead", Point(5))]
    for (replicas, optimizer), (mean, error) in zip(jobs, ranks[2][0], strict=True):
        load_checkpoint(tmp_path, optimizer)
        assert optimizer.stats().step == 8
        assert error == pytest.approx(optimizer.consensus_error())
        torch.testing.assert_close(mean[0], flat(replicas).mean(0))


def with_own_directories(rank, folder):
    replicas, optimizer = build(1)
    with Join([optimizer]):
        for _ in range(1 + rank):
            train(replicas, optimizer, 1)
            save_checkpoint(folder / str(rank), optimizer)
    with Join([optimizer]):
        if rank:
            with pytest.raises(ValueError, match="out of batches under Join"):
                save_checkpoint(folder / "elsewhere", optimizer)
            train(replicas, optimizer, 2)  # the other rank is still there


def test_a_rank_out_of_batches_keeps_to_its_own_directory(tmp_path):
    launch(with_own_directories, 2, tmp_path)
    saved = sorted(str(path.relative_to(tmp_path)) for path in tmp_path.rglob("*.pt"))
    assert saved == [f"{rank}/save-000002/node-{rank}-of-2.pt" for rank in range(2)]


def with_a_schedule(rank, folder):
    replicas, optimizer = build(1)
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
    with Join([optimizer]):
        for _ in range(1 + 3 * rank):
            train(replicas, optimizer, 1)
            scheduler.step()
            save_checkpoint(folder, optimizer, scheduler.state_dict())
    scheduler.load_state_dict(load_checkpoint(folder, optimizer))
    return optimizer.param_groups[0]["lr"], scheduler.get_last_lr()[0]


def test_a_rank_out_of_batches_saves_the_rate_that_goes_with_the_schedule(tmp_path):
    assert launch(with_a_schedule, 2, tmp_path) == [(0.05 / 16, 0.05 / 16)] * 2


def leaving_a_step_apart(rank):
    replicas, optimizer = build(1)
    with contextlib.suppress(KeyboardInterrupt), Join([optimizer]):
        train(replicas, optimizer, 2 + rank)
        raise KeyboardInterrupt
    optimizer.consensus_error()
    dist.all_reduce(total := torch.ones(3))
    return total.tolist(), optimizer.stats().step


def test_the_process_group_is_in_step_after_an_interrupt():
    assert launch(leaving_a_step_apart, 2, timeout=40) == [([2, 2, 2], 3)] * 2


def between_two_steps(rank):
    first, second = build(1), build(1)
    refusal = pytest.raises(RuntimeError, match="between the steps" if rank else None)
    with refusal, first[1], second[1], Join([first[1], second[1]]):
        for _ in range(1 + rank):
            train(*first, 1)
            second[1].consensus_error()
            train(*second, 1)
    return first[1].stats().step


def test_a_call_between_two_optimizers_steps_is_refused_once_a_rank_is_out():
    assert launch(between_two_steps, 2)[1] == 2


class Foreign(Joinable):
    join_device = torch.device("cpu")
    join_process_group = property(lambda self: dist.group.WORLD)

    def __init__(self):
        super().__init__()

    def join_hook(self):
        return JoinHook()


def behind_another_joinable(rank):
    _, optimizer = build(1)
    with Join([Foreign(), optimizer]):
        assert optimizer.consensus_error() == 0
    refusal = pytest.raises(RuntimeError, match="after the `with Join` block" if rank else None)
    with refusal, optimizer, Join([Foreign(), optimizer]):
        if rank:
            optimizer.consensus_error()


def test_a_call_that_other_joinables_would_block_is_refused():
    launch(behind_another_joinable, 2)
