"""A save replaces only what its own run has left behind, and a load says what it passed over."""

import copy
import shutil
from pathlib import Path

import pytest
import torch
from torch import nn

from tests.support.jobs import build, flat, same, train
from tests.support.states import refused
from tests.support.swarms import Learner, Network, virtual
from torch_adc import load_checkpoint, save_checkpoint
from torch_adc.wire import records

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

FIXTURES = Path(__file__).parents[1] / "fixtures" / "format-1"


def numbers(folder):
    return sorted(int(path.name.removeprefix("save-")) for path in folder.iterdir())


def script(folder, steps, resume_from=None, **how):
    """Act as a whole training script, and return the weights that it saved."""
    replicas, optimizer = build(2)
    with optimizer:
        if resume_from:
            load_checkpoint(resume_from, optimizer, **how)
        train(replicas, optimizer, steps)
        save_checkpoint(folder, optimizer, optimizer.stats().step)
    return flat(replicas)


def loaded(folder, **how):
    with build(2)[1] as optimizer:
        return load_checkpoint(folder, optimizer, **how)


@pytest.mark.parametrize("steps", [1, 6, 9])
def test_a_script_that_missed_its_load_leaves_the_earlier_run_to_be_resumed(tmp_path, steps):
    script(tmp_path, 6)
    with pytest.warns(UserWarning, match="save-000001 is the save of another run at step 6"):
        script(tmp_path, steps)
    with pytest.warns(UserWarning, match="save-000002 was loaded.*save=1 of another run at step 6"):
        assert loaded(tmp_path) == steps
    same(script(tmp_path, 4, tmp_path, save=1), train(*build(2), 10))
    assert numbers(tmp_path) == [2, 3]
    with pytest.warns(UserWarning, match="save-000003 was loaded"):
        assert loaded(tmp_path) == 10
    with pytest.raises(ValueError, match=r"no save 1: pass one of \[2, 3\]"):
        loaded(tmp_path, save=1)


def test_a_job_goes_back_to_its_own_run_although_another_saved_since(tmp_path):
    replicas, optimizer = build(2)
    train(replicas, optimizer, 3)
    save_checkpoint(tmp_path, optimizer, "mine")
    with pytest.warns(UserWarning, match="another run"):
        script(tmp_path, 2)
    assert load_checkpoint(tmp_path, optimizer) == "mine"


def test_a_diverged_run_does_not_become_the_one_to_resume(tmp_path):
    script(tmp_path, 2)
    replicas, optimizer = build(2)
    replicas[0][0].bias.data[0] = torch.nan
    with pytest.raises(FloatingPointError):
        save_checkpoint(tmp_path, optimizer)
    assert loaded(tmp_path) == 2


def test_resuming_and_saving_keeps_one_save_in_each_directory(tmp_path):
    latest, best = tmp_path / "latest", tmp_path / "best"
    script(latest, 1)
    shutil.copytree(latest, tmp_path / "before")
    for _ in range(3):
        script(best, 1, latest)
        script(latest, 1, latest)
    shutil.copytree(tmp_path / "before", latest, dirs_exist_ok=True)  # as a kill may leave it
    script(latest, 0, latest)
    assert (numbers(latest), numbers(best), loaded(latest)) == ([5], [3], 4)


def test_a_copy_of_a_run_that_is_behind_does_not_replace_the_other(tmp_path):
    script(tmp_path, 2)
    replicas, behind = build(2)
    load_checkpoint(tmp_path, behind)
    script(tmp_path, 5, tmp_path)
    for _ in range(2):
        train(replicas, behind, 1)
        save_checkpoint(tmp_path, behind, "behind")
    assert numbers(tmp_path) == [2, 4]
    with pytest.warns(UserWarning, match="save=4 of the same run at step 4"):
        assert loaded(tmp_path) == 7
    with pytest.warns(UserWarning, match="save=2 of the same run at step 7"):
        assert load_checkpoint(tmp_path, behind) == "behind"


def test_a_job_that_goes_back_on_purpose_replaces_its_own_later_save(tmp_path):
    replicas, optimizer = build(2)
    for name in "best", "latest":
        train(replicas, optimizer, 2)
        save_checkpoint(tmp_path / name, optimizer, name)
    load_checkpoint(tmp_path / "best", optimizer)
    save_checkpoint(tmp_path / "latest", optimizer, "gone back")
    assert loaded(tmp_path / "latest") == "gone back" and numbers(tmp_path / "latest") == [2]


def test_a_state_dict_carries_the_run_and_a_failed_load_does_not(tmp_path):
    replicas, optimizer = build(2)
    train(replicas, optimizer, 2)
    save_checkpoint(tmp_path / "first", optimizer)
    state = copy.deepcopy(optimizer.state_dict())
    optimizer.close()

    other = build(2)
    save_checkpoint(tmp_path / "second", other[1])
    other[0][1].register_load_state_dict_pre_hook(lambda *_: 1 / 0)
    refused(tmp_path / "first", "division", other, ZeroDivisionError)
    save_checkpoint(tmp_path / "second", other[1])

    replicas, resumed = build(2)
    resumed.load_state_dict(state)
    train(replicas, resumed, 1)
    save_checkpoint(tmp_path / "first", resumed)
    assert numbers(tmp_path / "first") == numbers(tmp_path / "second") == [2]


def test_a_save_from_before_runs_had_ids_is_replaced_only_by_its_resumed_run(tmp_path):
    def job():
        return build(2, "lead", nn.Linear(12, 5), torch.optim.Adam)

    shutil.copytree(FIXTURES / "lead", tmp_path, dirs_exist_ok=True)
    replicas, optimizer = job()
    train(replicas, optimizer, 9)
    with optimizer, pytest.warns(UserWarning, match="another run at step 5"):
        save_checkpoint(tmp_path, optimizer)
    shutil.rmtree(tmp_path / "save-000002")
    for number in 2, 3:
        with job()[1] as optimizer:
            load_checkpoint(tmp_path, optimizer)
            save_checkpoint(tmp_path, optimizer)
        assert numbers(tmp_path) == [number]


def forget_the_run(path):
    """Remove the run ID from a file, which is then as release 0.2.0 wrote it."""
    content = {key: v for key, v in torch.load(path).items() if key not in ("run", "digest")}
    torch.save(content | {"digest": records.digest(content)}, path)


@pytest.mark.parametrize("old", [False, True])
def test_a_member_that_is_behind_does_not_set_the_swarms_save_back(tmp_path, old):
    _, (ahead, asleep) = virtual(2)
    for _ in range(3):
        ahead.step()
    save_checkpoint(tmp_path, ahead.optimizer, "ahead")
    if old:
        forget_the_run(tmp_path / "save-000001/node-0-of-1.pt")
    save_checkpoint(tmp_path, asleep.optimizer, "asleep")
    with Learner(Network().host("restarted")).optimizer as restarted:
        assert load_checkpoint(tmp_path, restarted) == "ahead"
    ahead.step()
    save_checkpoint(tmp_path, ahead.optimizer)
    assert numbers(tmp_path) == [3]
