"""A save that returns can be loaded, and no call destroys the last good one."""

import argparse
import collections
import copy
import dataclasses
import datetime
import errno
import random
import resource
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import torch
from torch import nn

from tests.support.jobs import Point, build, flat, mlp, same, train
from tests.support.processes import launch
from tests.support.states import fingerprint, refused
from torch_adc import DecentralizedOptimizer, load_checkpoint, replicate, save_checkpoint
from torch_adc.checkpoint import files

Score = collections.namedtuple("Score", "step loss")
EVERYDAY = {
    "history": collections.defaultdict(list, loss=[np.float32(0.5)]),
    "counts": collections.Counter({np.int64(3): 2, (1, frozenset("a")): 1}),
    "recent": collections.deque([Score(1, np.float64(0.25))], maxlen=5),
    "ordered": collections.OrderedDict(b={4}, a=range(3)),
    "arrays": [np.arange(6).reshape(2, 3).T, np.array(["é"]), np.empty((0, 2)), np.complex64(1j)],
    "generators": (random.Random(0).getstate(), np.random.default_rng(0).bit_generator.state),
    "options": argparse.Namespace(out=Path("a/b"), dtype=torch.bfloat16, on=torch.device("cpu")),
    "others": [b"", b"\xff", 1j, np.True_, torch.Size([2]), datetime.datetime(2026, 1, 2, 3)],
}


class Remembering(Point):
    notes, failing = None, False

    def get_extra_state(self):
        return self.notes

    def set_extra_state(self, notes):
        if self.failing:
            raise KeyError("not today")
        self.notes = notes


def contents(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


def test_everyday_values_come_back_as_they_were(tmp_path):
    replicas, optimizer = build(2, model=Remembering())
    replicas[1].notes, optimizer.param_groups[0]["lr"] = EVERYDAY, np.float32(0.25)
    save_checkpoint(tmp_path, optimizer, EVERYDAY)
    optimizer.consolidate_state_dict()
    for path in tmp_path.rglob("*.pt"):
        assert torch.load(path, weights_only=True)["format"] == 1
    others, resumed = build(2, model=Remembering())
    assert repr(load_checkpoint(tmp_path, resumed)) == repr(others[1].notes) == repr(EVERYDAY)
    assert type(others[1].notes["recent"][0]) is Score
    others, resumed = build(2, model=Remembering())
    resumed.load_state_dict(optimizer.state_dict())
    assert repr(others[1].notes) == repr(EVERYDAY)
    assert repr(resumed.param_groups[0]["lr"]) == repr(np.float32(0.25))


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (dataclasses.make_dataclass("Config", [])(), TypeError, r"extra\['a'\]\[0\].*Config"),
        (collections.defaultdict(lambda: 0), TypeError, "built-in factory"),
        (np.array([None]), TypeError, "ndarray"),
        ({"a": 1, Path("a"): 2}, TypeError, "keys differ only in type"),
        (torch.ones(1).as_subclass(nn.parameter.Buffer), ValueError, "would not load"),
    ],
)
def test_what_would_not_load_is_refused_and_leaves_nothing(value, error, text, tmp_path):
    _, optimizer = build(2)
    save_checkpoint(tmp_path, optimizer)
    before = contents(tmp_path)
    with pytest.raises(error, match=text):
        save_checkpoint(tmp_path, optimizer, {"a": [value]})
    assert contents(tmp_path) == before


def test_a_diverged_model_does_not_replace_a_good_save(tmp_path):
    replicas, optimizer = build(2)
    save_checkpoint(tmp_path / "good", optimizer)
    before = contents(tmp_path)
    replicas[1][2].bias.data[0] = torch.nan
    with pytest.raises(FloatingPointError, match=r"node 1 .* 2\.bias"):
        save_checkpoint(tmp_path / "good", optimizer)
    assert contents(tmp_path) == before
    save_checkpoint(tmp_path / "to inspect", optimizer)
    load_checkpoint(tmp_path / "good", optimizer)
    optimizer.state[replicas[0][0].bias]["momentum_buffer"] = torch.full((31,), torch.nan)
    with pytest.raises(FloatingPointError, match=r"node 0 .* momentum_buffer of 0\.bias"):
        save_checkpoint(tmp_path / "good", optimizer)


def with_a_full_disk(rank, folder):
    replicas, optimizer = build(1, model=Point(50_000))
    train(replicas, optimizer, 2)
    save_checkpoint(folder, optimizer, "first")
    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (300_000, limits[1]) if rank else limits)
    with pytest.raises(OSError if rank else ValueError, match=r"node-1.*File too large") as caught:
        save_checkpoint(folder, optimizer, "second")
    resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert rank == 0 or caught.value.errno == errno.EFBIG
    train(replicas, optimizer, 2)
    return load_checkpoint(folder, optimizer)


def test_a_full_disk_on_one_rank_is_named_and_costs_nothing(tmp_path):
    assert launch(with_a_full_disk, 2, tmp_path) == ["first"] * 2
    assert sorted(path.name for path in tmp_path.rglob("*")) == [
        *("node-0-of-2.pt", "node-1-of-2.pt", "save-000001")
    ]


@pytest.mark.parametrize("stage", ["write", "finish"])
def test_a_first_save_that_was_killed_is_no_save_and_is_cleared_away(stage, tmp_path):
    _, optimizer = build(3)
    real = getattr(files, stage)

    def until_node_2(file, *rest):
        if file.node == 2:
            shutil.copytree(tmp_path / "saves", tmp_path / "killed")
        real(file, *rest)

    with mock.patch.object(files, stage, until_node_2):
        save_checkpoint(tmp_path / "saves", optimizer)
    refused(tmp_path / "killed", "no complete checkpoint", error=FileNotFoundError)
    save_checkpoint(tmp_path / "killed", optimizer)
    assert [path.name for path in (tmp_path / "killed").iterdir()] == ["save-000002"]


def test_an_incomplete_save_falls_back_on_a_complete_one_with_a_warning(tmp_path):
    replicas, optimizer = build(3)
    x = train(replicas, optimizer, 2)
    save_checkpoint(tmp_path, optimizer)
    shutil.copytree(tmp_path / "save-000001", tmp_path / "save-000002")
    (tmp_path / "save-000002/node-1-of-3.pt").unlink()
    train(replicas, optimizer, 2)
    with pytest.warns(UserWarning, match="save-000002 is incomplete"):
        load_checkpoint(tmp_path, optimizer)
    same(flat(replicas), x)


def two_models():
    return [build(2), build(2, model=Point(4))]


def two_halves_of_one_model():
    replicas = replicate(mlp(), 2)
    halves = ([p for replica in replicas for p in replica[i].parameters()] for i in (0, 2))
    return [(replicas, DecentralizedOptimizer(replicas, torch.optim.SGD(h))) for h in halves]


@pytest.mark.parametrize("make", [two_models, two_halves_of_one_model])
def test_two_optimizers_share_a_directory(make, tmp_path):
    for run in range(2):
        for name, (replicas, optimizer) in zip("ab", make(), strict=True):
            if run:
                assert load_checkpoint(tmp_path, optimizer) == (name, 2)
            for _ in range(2):
                train(replicas, optimizer, 1)
                save_checkpoint(tmp_path, optimizer, (name, optimizer.stats().step))
    assert len(list(tmp_path.iterdir())) == 2


def test_two_open_optimizers_of_the_same_configuration_cannot_share_a_directory(tmp_path):
    (_, first), (_, second) = build(2), build(2)
    save_checkpoint(tmp_path, first, "first")
    with pytest.raises(ValueError, match="its own directory"):
        save_checkpoint(tmp_path, second)
    assert load_checkpoint(tmp_path, first) == "first"


def test_a_save_that_another_open_optimizer_loaded_is_its_own(tmp_path):
    save_checkpoint(tmp_path, build(2)[1], "teacher")
    (_, teacher), (_, student) = build(2), build(2)
    load_checkpoint(tmp_path, teacher)
    with pytest.raises(ValueError, match="its own directory"):
        save_checkpoint(tmp_path, student)
    assert load_checkpoint(tmp_path, teacher) == "teacher"


def test_one_jobs_damage_and_stray_files_do_not_block_another(tmp_path):
    (_, first), (_, second) = two_models()
    save_checkpoint(tmp_path, first, "first")
    save_checkpoint(tmp_path, second)
    shutil.copy(tmp_path / "save-000001/node-0-of-2.pt", tmp_path)
    for path in tmp_path.glob("save-000002/*"):
        path.write_bytes(b"")
    with pytest.warns(UserWarning, match="save-000002 is damaged"):
        assert load_checkpoint(tmp_path, first) == "first"
    with pytest.raises(ValueError, match="is damaged"):
        load_checkpoint(tmp_path, second)


def test_a_state_dict_in_extra_keeps_its_modules_versions(tmp_path):
    _, optimizer = build(2)
    state = nn.BatchNorm1d(2).state_dict()
    save_checkpoint(tmp_path, optimizer, [state, {1}])
    assert load_checkpoint(tmp_path, optimizer)[0]._metadata == state._metadata


def failing_on_one_rank(rank, folder):
    replicas, optimizer = build(1, model=Remembering(5), base=torch.optim.Adam)
    train(replicas, optimizer, 2)
    save_checkpoint(folder, optimizer)
    train(replicas, optimizer, 2)
    replicas[0].notes, replicas[0].failing = "later", rank == 1
    before = fingerprint(replicas, optimizer)
    with pytest.raises(KeyError if rank else ValueError, match="not today"):
        load_checkpoint(folder, optimizer)
    assert fingerprint(replicas, optimizer) == before
    return train(replicas, optimizer, 2)


def test_a_load_that_fails_halfway_on_one_rank_is_undone_on_all(tmp_path):
    expected = train(*build(2, model=Point(5), base=torch.optim.Adam), 6)
    same(torch.cat(launch(failing_on_one_rank, 2, tmp_path)), expected)


def test_a_state_that_the_base_optimizer_refuses_halfway_is_undone():
    job, other = build(2, base=torch.optim.Adam), build(2)
    train(*job, 2), train(*other, 2)
    before, state = fingerprint(*job), other[1].state_dict()
    del state["nodes"]
    with pytest.raises(KeyError):
        job[1].load_state_dict(state)
    assert fingerprint(*job) == before


@pytest.mark.parametrize("preset", ["adc", "lattice", "lead"])
def test_training_goes_on_after_loading_in_inference_mode(preset, tmp_path):
    replicas, optimizer = build(2, preset, base=torch.optim.Adam)
    train(replicas, optimizer, 2)
    with torch.inference_mode():
        save_checkpoint(tmp_path, optimizer)
        states = copy.deepcopy([replicas.state_dict(), optimizer.state_dict()])
    expected = train(replicas, optimizer, 2)
    with torch.inference_mode():
        load_checkpoint(tmp_path, optimizer)
    same(train(replicas, optimizer, 2), expected)
    with torch.inference_mode():
        replicas.load_state_dict(states[0])
        optimizer.load_state_dict(states[1])
    same(train(replicas, optimizer, 2), expected)


def test_buffers_that_a_module_resizes_on_loading(tmp_path):
    def make():
        return build(
            2, model=nn.Sequential(Point(), torch.ao.quantization.PerChannelMinMaxObserver())
        )

    (replicas, optimizer), (others, resumed) = make(), make()
    replicas[1][1](torch.randn(3, 4))
    save_checkpoint(tmp_path, optimizer)
    load_checkpoint(tmp_path, resumed)
    same(others[1][1].min_val, replicas[1][1].min_val)
