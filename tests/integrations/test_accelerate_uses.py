"""Tests `GossipAccelerator` with exports on one rank, several optimizers and epoch schedules."""

import copy
import time
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.optim.lr_scheduler import ExponentialLR
from torch.utils.data import DataLoader, TensorDataset

from tests.support.jobs import flat, same
from tests.support.processes import launch
from tests.support.trainers import (
    as_members,
    as_under_torchrun,
    lone_swarm,
    meet,
    of_both_ranks,
    on_a_disk_of_its_own,
)
from torch_adc import PeerError
from torch_adc.algorithms import LowRankADC

pytestmark = pytest.mark.preload("schedulefree", "torch_adc.integrations.accelerate")

INPUTS = torch.randn(192, 16, generator=torch.Generator().manual_seed(0))
DATA = TensorDataset(INPUTS, INPUTS.flip(1))


class Run:
    """A run trains two layers, each with an optimizer of its own if `split` is set."""

    def __init__(self, kind=torch.optim.Adam, split=False, **options):
        from torch_adc.integrations import GossipAccelerator

        self.accelerator = GossipAccelerator(cpu=True, algorithm=LowRankADC(4), **options)
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(16, 16), nn.Linear(16, 16))
        bases = [kind(part.parameters(), lr=0.02) for part in (model if split else [model])]
        loader = DataLoader(DATA, 8, shuffle="swarm" in options, generator=torch.Generator())
        self.model, self.loader, *self.optimizers = self.accelerator.prepare(model, loader, *bases)

    def epoch(self, after_step=lambda: None):
        for inputs, targets in self.loader:
            for optimizer in self.optimizers:
                optimizer.train()
                optimizer.zero_grad()
                self.accelerator.backward((self.model(inputs) - targets).square().mean())
                optimizer.step()
            after_step()
        return self

    def mean(self):
        with self.accelerator.gossip.averaged():
            self.optimizers[0].eval()
            return flat([self.model])

    def exported(self, state=None):
        from safetensors.torch import load_file

        if state is None:
            self.accelerator.save_model(self.model, "export")
        model = copy.deepcopy(self.model)
        model.load_state_dict(state or load_file("export/model.safetensors"))
        return flat([model])


def check_exports_on_one_rank(rank):
    from schedulefree import AdamWScheduleFree

    for kind in torch.optim.Adam, AdamWScheduleFree:
        run, undisturbed = Run(kind), Run(kind).epoch().epoch().epoch()
        accelerator, mean = run.accelerator, run.epoch().mean()
        if accelerator.is_main_process:  # the other rank answers at the barrier
            same(run.exported(), mean)
        accelerator.wait_for_everyone()

        mean = run.epoch().mean()
        accelerator.wait_for_everyone()  # after this one, the other rank trains on
        if rank == 0:
            same(run.exported(), mean)
            same(run.exported(accelerator.get_state_dict(run.model)), mean)
            same(flat([accelerator.unwrap_model(run.model)]), mean)
        same(flat([run.epoch().model]), flat([undisturbed.model]))

        mean = run.mean()
        accelerator.wait_for_everyone()
        if rank == 0:
            run.optimizers[0].eval()
            same(run.exported(), mean)

    run = Run().epoch()
    best = copy.deepcopy(run.model.state_dict())
    run.epoch()
    if rank == 0:
        run.model.load_state_dict(best)
        same(run.exported(), run.exported(best))
    run.accelerator.wait_for_everyone()


def check_barriers_in_every_step_are_cheap():
    run = Run()
    run.epoch(run.accelerator.wait_for_everyone)
    one_mean, before = 4 * flat([run.model]).numel(), run.accelerator.gossip.stats().control_bytes
    run.epoch(run.accelerator.wait_for_everyone)
    assert run.accelerator.gossip.stats().control_bytes - before < len(run.loader) * one_mean / 2


def check_states(rank):
    run = Run(split=True).epoch()
    run.accelerator.save_state("both")
    run.accelerator.wait_for_everyone()
    (resumed := Run(split=True)).accelerator.load_state("both")
    same(flat([resumed.epoch().model]), flat([run.epoch().model]))

    if rank == 0:
        run.accelerator.save_state("first")
    run.accelerator.wait_for_everyone()
    with pytest.warns(UserWarning, match="no state of any node but the first"):
        (resumed := Run(split=True)).accelerator.load_state("first")
    same(flat([resumed.model]), of_both_ranks(flat([run.model]))[0])
    assert resumed.epoch().accelerator.gossip.stats().bytes_sent


def check_the_limit_on_separate_disks():
    from accelerate.utils import ProjectConfiguration

    project = ProjectConfiguration("project", automatic_checkpoint_naming=True, total_limit=2)
    run = Run(project_config=project)
    for _ in range(4):
        run.epoch().accelerator.save_state()
    kept = {path.parent.name for path in Path("project").glob("*/*/torch_adc-*")}
    assert kept == {"checkpoint_2", "checkpoint_3"}


def under_torchrun(rank, folder):
    from torch_adc.integrations import single_rank

    as_under_torchrun(rank, folder)
    check_exports_on_one_rank(rank)
    check_barriers_in_every_step_are_cheap()
    check_states(rank)
    on_a_disk_of_its_own(rank, folder)
    check_the_limit_on_separate_disks()

    run, single_rank._TIMEOUT = Run().epoch(), 0.1
    if run.accelerator.is_main_process:
        with pytest.raises(PeerError, match="call it on every rank"):
            run.exported()
    dist.barrier()
    run = Run().epoch()
    time.sleep(0.5 * rank)  # a rank that is only late is waited for
    run.accelerator.save_model(run.model, "late")

    mean = (run := Run().epoch()).mean()
    run.accelerator.end_training()
    same(flat([run.model]), mean)
    if rank == 0:
        same(run.exported(), mean)


def test_one_rank_exports_the_mean_and_all_resume(tmp_path):
    launch(under_torchrun, 2, tmp_path)


def check_a_lone_member_with_two_optimizers():
    with lone_swarm() as swarm:
        run = Run(split=True, swarm=swarm).epoch()
        run.accelerator.save_state("state")
        with pytest.raises(ValueError, match="one call of prepare"):
            run.accelerator.prepare(torch.optim.SGD(run.model.parameters()))
        states = [copy.deepcopy(optimizer.state_dict()["state"]) for optimizer in run.optimizers]
        weights = flat([run.model])
        run.accelerator.free_memory()
        base = torch.optim.SGD(run.model.parameters(), 0.1)
        _, _, *run.optimizers = run.accelerator.prepare(run.model, run.loader, base)
        assert run.epoch().accelerator.gossip.stats().swarm_step == 72
    with lone_swarm() as swarm:
        (run := Run(split=True, swarm=swarm)).accelerator.load_state("state")
        same(flat([run.model]), weights)
        same([optimizer.state_dict()["state"] for optimizer in run.optimizers], states)


def in_a_swarm(rank, folder):
    """The newcomer arrives after three epochs, and the founder then rests."""
    with as_members(rank, folder) as swarm:
        if rank:
            meet(folder, "three epochs", rank)
        run = Run(swarm=swarm)
        order = next(iter(run.loader))[0]
        scheduler = run.accelerator.prepare(ExponentialLR(run.optimizers[0], 0.5))
        if rank:
            with pytest.warns(UserWarning, match="behind the swarm's clock"):
                run.epoch()
        for epoch in range(1 if rank else 3):
            if not rank:
                assert scheduler.scheduler.last_epoch == epoch
                run.epoch()
            scheduler.step()
        if rank:
            assert run.epoch() and scheduler.scheduler.last_epoch == 4
            mean = run.mean()
            same(run.exported(), mean)
            run.model.load_state_dict({k: v * 0 for k, v in run.model.state_dict().items()})
            assert not run.exported().any()
        else:
            meet(folder, "three epochs", rank)
        meet(folder, "end", rank)
    if rank == 0:
        check_a_lone_member_with_two_optimizers()
    return order


def test_a_late_member_catches_up_with_a_schedule_by_epoch(tmp_path):
    assert not torch.equal(*launch(in_a_swarm, 2, tmp_path))
