"""Tests that training resumes bit for bit, and that a load is refused where it would not."""

import copy
import io
import itertools
import os
import shutil
import signal
import sys

import pytest
import torch
import torch.distributed as dist

from tests.support.jobs import ALGORITHMS, Point, build, flat, mlp, same, train
from tests.support.marks import soak
from tests.support.processes import launch
from tests.support.states import fingerprint, refused
from torch_adc import PeerError, checkpoint, load_checkpoint, save_checkpoint


def through_a_file(value):
    torch.save(value, buffer := io.BytesIO())
    return torch.load(io.BytesIO(buffer.getvalue()), weights_only=True)


# These cover each kind of state that an algorithm can have. Simulations test all algorithms.
KINDS = [
    "adc",
    "lattice",
    "dgd-3",
    "choco-top",
    "lead",
    "sparseloco",
    "low-rank-late",
    "shared-late",
]


def resume_from_state_dicts(rank, nodes, presets):
    for preset in presets:
        replicas, optimizer = build(nodes, preset, base=torch.optim.Adam, seed=4)
        train(replicas, optimizer, 6)
        saved = through_a_file([replicas.state_dict(), optimizer.state_dict()])
        expected = train(replicas, optimizer, 6), optimizer.stats()
        fresh = build(nodes, preset, mlp(seed=9), torch.optim.Adam)
        for models, resumed in fresh, (replicas, optimizer):  # the second rolls back in mid-flight
            models.load_state_dict(saved[0])
            resumed.load_state_dict(copy.deepcopy(saved[1]))
            same(train(models, resumed, 6), expected[0])
            assert resumed.stats() == expected[1]
            resumed.close()


@pytest.mark.slow
def test_state_dict_resumes_every_algorithm_bit_for_bit_in_simulation():
    resume_from_state_dicts(0, 4, ALGORITHMS)


@pytest.mark.parametrize("presets", [KINDS, soak(list(ALGORITHMS))])
def test_state_dict_resumes_bit_for_bit_across_processes(presets):
    launch(resume_from_state_dicts, 3, 1, presets)


def resume_train_and_save(rank, nodes, folder, names):
    results = {}
    for preset in names:
        replicas, optimizer = build(nodes, preset, base=torch.optim.Adam)
        with optimizer:
            if (folder / preset).exists():
                assert load_checkpoint(folder / preset, optimizer) == {"epoch": (1, 2)}
            results[preset] = train(replicas, optimizer, 4)
            save_checkpoint(folder / preset, optimizer, {"epoch": (1, 2)})
    return results


@pytest.mark.parametrize(
    ("nodes", "size", "names"),
    [
        (4, 2, KINDS),
        (8, 8, ["adc"]),
        soak(8, 2, list(ALGORITHMS)),
    ],
)
def test_checkpoints_move_between_simulation_and_processes(nodes, size, names, tmp_path):
    resume_train_and_save(0, nodes, tmp_path, names)
    ranks = launch(resume_train_and_save, size, nodes // size, tmp_path, names)
    back = resume_train_and_save(0, nodes, tmp_path, names)
    for preset in names:
        straight = build(nodes, preset, base=torch.optim.Adam)
        same(torch.cat([results[preset] for results in ranks]), train(*straight, 8))
        same(back[preset], train(*straight, 4))
        assert [path.name for path in (tmp_path / preset).iterdir()] == ["save-000003"]


def own_disk(rank, folder):
    return resume_train_and_save(rank, 1, folder / f"host-{rank}", ["adc"])["adc"]


def test_hosts_need_no_shared_file_system(tmp_path):
    launch(own_disk, 3, tmp_path)
    same(torch.cat(launch(own_disk, 3, tmp_path)), train(*build(3, base=torch.optim.Adam), 8))


def killed_while_saving(rank, folder, lines):
    """Kill rank 1 once it has run `lines` lines of the saving module."""
    replicas, optimizer = build(1)
    train(replicas, optimizer, 2)
    save_checkpoint(folder, optimizer)
    train(replicas, optimizer, 2)
    counter = itertools.count()

    def trace(frame, event, _):
        if frame.f_code.co_filename != checkpoint.saving.__file__:
            return None
        if event == "line" and next(counter) == lines:
            os.kill(os.getpid(), signal.SIGKILL)
        return trace

    sys.settrace(trace if rank == 1 else None)
    try:
        save_checkpoint(folder, optimizer)
    except PeerError:
        return False
    return True


@pytest.mark.parametrize("stride", [13, soak(4)])
def test_a_kill_at_any_moment_of_a_save_leaves_a_whole_checkpoint(stride, tmp_path):
    expected, steps = {step: train(*build(2), step) for step in (2, 4)}, set()
    for lines in itertools.count(0, stride):
        (finished,) = launch(killed_while_saving, 2, tmp_path / str(lines), lines, casualties=[1])
        replicas, optimizer = build(2)
        load_checkpoint(tmp_path / str(lines), optimizer)
        steps.add(optimizer.stats().step)
        same(flat(replicas), expected[optimizer.stats().step])
        if finished:
            break
    assert steps == {2, 4}


@pytest.fixture
def saved(tmp_path):
    """Return a folder with a save at step 5. Its sibling `early` has a save at step 2."""
    job = build(3)
    for name, steps in ("early", 2), ("late", 3):
        train(*job, steps)
        save_checkpoint(tmp_path / name, job[1])
    return tmp_path / "late"


def node_file(folder, node):
    return folder / "save-000001" / f"node-{node}-of-3.pt"


@pytest.mark.parametrize(
    ("options", "text"),
    [
        ({"model": Point(3)}, r"model parameter 0\.weight is float32\[31, 9\] there but absent"),
        ({"topology": "star"}, "topology is"),
        ({"nodes": 4}, "nodes=3.* there but .*nodes=4"),
        ({"nodes": 2}, "nodes=3.* there but .*nodes=2"),
        ({"preset": "dgd"}, "algorithm is ADC"),
        ({"base": torch.optim.Adam}, "base optimizer is SGD there but Adam"),
    ],
)
def test_another_job_is_refused(saved, options, text):
    refused(saved, text, build(**{"nodes": 3} | options))


def test_wrong_files_are_refused(saved):
    shutil.copy(node_file(saved, 0), node_file(saved, 1))
    refused(saved, "belongs to node 0, not to node 1")
    shutil.copy(node_file(saved.parent / "early", 1), node_file(saved, 1))
    refused(saved, "node 0 is at step 5 and node 1 at step 2")
    torch.save(torch.load(node_file(saved, 1)) | {"format": 99}, node_file(saved, 1))
    refused(saved, "format 99.*upgrade")
    node_file(saved, 1).unlink()
    refused(saved, r"only nodes \[0, 2\] of its 3")
    refused(saved / "save-000001", "pass its parent")
    refused(node_file(saved, 0), "Not a directory", error=NotADirectoryError)
    refused(saved / "nothing", "no complete checkpoint", error=FileNotFoundError)


def test_damaged_files_are_refused(saved):
    path = node_file(saved, 2)
    data, record = path.read_bytes(), torch.load(path)
    damaged = [b"", data[: len(data) // 2]]
    for tensor in record["estimate"], record["model"]["0.weight"], record["message"]:
        at = data.index(tensor.numpy().tobytes()) + 7
        damaged.append(data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :])
    for content in damaged:
        path.write_bytes(content)
        refused(saved, r"node-2-of-3\.pt is damaged")


def test_extra_that_could_not_be_loaded_is_refused_and_the_last_save_stays(saved):
    _, optimizer = build(3)
    with pytest.raises(TypeError, match="cannot store"):
        save_checkpoint(saved, optimizer, extra=object())
    load_checkpoint(saved, optimizer)
    assert optimizer.stats().step == 5


def refusals_across_ranks(rank, folder):
    refused(folder, "node-1-of-3.pt is damaged", job := build(1))
    replicas, optimizer = job
    states = [None] * 3
    dist.all_gather_object(states, through_a_file(optimizer.state_dict()))
    before = fingerprint(*job)
    with pytest.raises(ValueError, match=f"node {rank} needs its own"):
        optimizer.load_state_dict(states[rank - 1])
    assert fingerprint(*job) == before

    train(replicas, optimizer, 1)
    later = through_a_file(optimizer.state_dict())
    train(replicas, optimizer, 1)
    optimizer.load_state_dict(later if rank else states[0])
    with pytest.raises(
        (ValueError, PeerError), match=r"mixed steps \(rank 0 step 1, rank 1 step 2"
    ):
        optimizer.step()


def test_all_ranks_refuse_together(saved):
    node_file(saved, 1).write_bytes(b"not a checkpoint")
    launch(refusals_across_ranks, 3, saved)


def round_trip_on_one_rank(rank):
    replicas, optimizer = build(1)
    for _ in range(3):
        if rank == 0:
            optimizer.load_state_dict(through_a_file(optimizer.state_dict()))
        x = train(replicas, optimizer, 2)
    return x


def test_one_rank_can_save_and_reload_its_state_alone():
    same(torch.cat(launch(round_trip_on_one_rank, 2)), train(*build(2), 6))


def consolidated(rank):
    replicas, optimizer = build(1)
    train(replicas, optimizer, 4)
    optimizer.consolidate_state_dict(to=1)
    return through_a_file(optimizer.state_dict())


def test_a_consolidated_state_holds_every_node():
    replicas, optimizer = build(3)
    optimizer.load_state_dict(launch(consolidated, 3)[1])
    same(train(replicas, optimizer, 4), train(*build(3), 8))


def test_a_state_kept_in_another_dtype_is_refused(tmp_path):
    replicas, optimizer = build(2)
    replicas.double()
    save_checkpoint(tmp_path, optimizer)
    refused(tmp_path, "kept in torch.float32", build(2, model=mlp(torch.float64)))


def test_a_plain_optimizers_state_is_a_warm_start():
    replicas, optimizer = build(2)
    with pytest.warns(UserWarning, match="not bit for bit"):
        optimizer.load_state_dict(torch.optim.SGD(replicas.parameters(), lr=0.7).state_dict())
    assert optimizer.param_groups[0]["lr"] == 0.7


def test_a_folder_that_another_rank_removes_is_passed_over(saved, monkeypatch):
    old, scandir = saved / "save-000000", os.scandir
    old.mkdir()

    def racing(path):
        if os.fspath(path) == str(old):
            old.rmdir()
        return scandir(path)

    monkeypatch.setattr(os, "scandir", racing)
    load_checkpoint(saved, optimizer := build(3)[1])
    assert optimizer.stats().step == 5 and not old.exists()
