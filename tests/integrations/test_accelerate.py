"""Tests `GossipAccelerator` on two real processes."""

import time

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_adc
from tests.support.jobs import flat, same
from tests.support.marks import soak
from tests.support.processes import launch
from tests.support.trainers import as_members, as_under_torchrun, await_the_other, collectives_of
from torch_adc.algorithms import LowRankADC, SharedADC

pytestmark = pytest.mark.preload("examples.with_accelerate", "torch_adc.integrations.accelerate")

ALGORITHM = LowRankADC(10)
INPUTS = torch.randn(256, 32, generator=torch.Generator().manual_seed(0))
DATA = TensorDataset(INPUTS, INPUTS[:, :4])


class Run:
    def __init__(self, **options):
        from torch_adc.integrations import GossipAccelerator

        self.accelerator = GossipAccelerator(
            cpu=True,
            mixed_precision="bf16",
            gradient_accumulation_steps=2,
            algorithm=ALGORITHM,
            **options,
        )
        torch.manual_seed(0)
        model = nn.Sequential(nn.Linear(32, 32), nn.BatchNorm1d(32), nn.Linear(32, 4))
        optimizer = torch.optim.AdamW(model.parameters(), lr=0.02)
        scheduler = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0.01, 64)
        self.optimizer, self.loader, self.scheduler, self.model = self.accelerator.prepare(
            optimizer, DataLoader(DATA, batch_size=8, shuffle="swarm" in options), scheduler, model
        )

    def epoch(self, pause=0, until=10**6):
        for inputs, targets in self.loader:
            if self.accelerator.gossip.stats().swarm_step >= until:
                break
            with self.accelerator.accumulate(self.model):
                self.accelerator.backward((self.model(inputs) - targets).square().mean())
                if self.accelerator.sync_gradients:
                    self.accelerator.clip_grad_norm_(self.model.parameters(), 1.0)
                self.optimizer.step()
                self.scheduler.step()
                self.optimizer.zero_grad()
            time.sleep(pause)

    def error(self):
        with self.accelerator.gossip.averaged():
            return (self.model(INPUTS) - INPUTS[:, :4]).square().mean().item()


def under_torchrun(rank, folder, algorithm):
    global ALGORITHM
    ALGORITHM = algorithm
    from safetensors.torch import load_file

    as_under_torchrun(rank, folder)
    first = Run()
    _, counts = collectives_of(first.epoch)
    assert counts["all_reduce"] == [7] and first.accelerator.gossip.stats().step == 8
    first.accelerator.save_state("state")
    for _ in range(3):
        first.epoch()
    first.accelerator.save_model(first.model, "final")
    first.accelerator.wait_for_everyone()
    with first.accelerator.gossip.averaged():
        same(load_file("final/model.safetensors")["0.weight"], first.model[0].weight.detach())

    resumed = Run()
    resumed.accelerator.load_state("state")
    for _ in range(3):
        resumed.epoch()
    same(resumed.model.state_dict(), first.model.state_dict())

    with pytest.raises(ValueError, match="serves one optimizer"):
        resumed.accelerator.prepare(torch.optim.SGD(resumed.model.parameters()))
    resumed.accelerator.free_memory()
    with pytest.raises(ValueError, match="model was not prepared"):
        resumed.accelerator.prepare(torch.optim.SGD(resumed.model.parameters()))
    model = resumed.accelerator.prepare(resumed.model)
    resumed.accelerator.load_state("state")  # as for evaluation
    same(model[0].weight.detach(), load_file("state/model.safetensors")["0.weight"])
    with pytest.raises(RuntimeError, match="no optimizer was prepared"):
        resumed.accelerator.backward(model(INPUTS).sum())
    with (
        torch_adc.Swarm("127.0.0.1:0", key="a key that is refused") as swarm,
        pytest.raises(ValueError, match="without torchrun"),
    ):
        Run(swarm=swarm)
    return first.error(), flat([first.model])


@pytest.mark.parametrize("algorithm", [SharedADC(10), soak(ALGORITHM)], ids=repr)
def test_it_trains_evaluates_saves_and_resumes_without_an_all_reduce(algorithm, tmp_path):
    (error, ours), (_, theirs) = launch(under_torchrun, 2, tmp_path, algorithm)
    assert error < 0.3 and not torch.equal(ours, theirs)


def in_a_swarm(rank, folder, algorithm):
    global ALGORITHM
    ALGORITHM = algorithm
    with as_members(rank, folder) as swarm:
        member = Run(swarm=swarm)
        await_the_other(swarm)
        while (stats := member.accelerator.gossip.stats()).swarm_step < 64:
            member.epoch(0.06 if rank else 0.015, until=64)
        assert stats.bytes_sent and member.scheduler.scheduler.last_epoch > 56
        error = member.error()
        member.accelerator.save_state("state")
    with torch_adc.Swarm("127.0.0.1:0", key="a key for the restart") as alone:
        (restarted := Run(swarm=alone)).accelerator.load_state("state")
        same(flat([restarted.model]), flat([member.model]))
        assert restarted.accelerator.gossip.stats().swarm_step > 56
    return stats.step, next(iter(member.loader))[0], error


@pytest.mark.parametrize("algorithm", [SharedADC(4), soak(ALGORITHM)], ids=repr)
def test_members_of_a_swarm_finish_together_and_restart_alone(algorithm, tmp_path):
    steps, batches, errors = zip(*launch(in_a_swarm, 2, tmp_path, algorithm), strict=True)
    assert steps[1] < steps[0] and not torch.equal(*batches) and errors[0] == errors[1] < 0.3


def the_example(rank, folder):
    from examples.with_accelerate import fit

    as_under_torchrun(rank, folder)
    accelerator, accuracy = fit(4)
    return accuracy, accelerator.gossip.stats()


def test_the_example_trains(tmp_path):
    for accuracy, stats in launch(the_example, 2, tmp_path):
        assert accuracy > 0.9 and stats.step == 4 * 29 and stats.compression_ratio > 10
