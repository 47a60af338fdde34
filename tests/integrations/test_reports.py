"""In a swarm, each trainer reports its loss unasked, and logs the members and the bytes."""

import os

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.utils.data import DataLoader

from benchmarks.swarm.virtual import Network
from tests.support.processes import launch

pytestmark = pytest.mark.slow

LOSS, ACCUMULATED = 1.5, 2


class Constant(nn.Module):
    def __init__(self):
        super().__init__()
        self.layer = nn.Linear(2, 2)

    def forward(self, x):
        return {"loss": 0 * self.layer(x).sum() + LOSS}


def with_transformers(host):
    from transformers import TrainingArguments

    from torch_adc.integrations import GossipTrainer

    options = {"gradient_accumulation_steps": ACCUMULATED, "logging_steps": 1, "use_cpu": True}
    arguments = TrainingArguments("output", max_steps=3, save_strategy="no", **options)
    trainer = GossipTrainer(
        Constant(), arguments, train_dataset=[{"x": torch.ones(2)}] * 64, swarm=host
    )
    trainer.train()
    return trainer.state.log_history[-2]


def with_lightning(host):
    import lightning

    from torch_adc.integrations import GossipStrategy

    class Module(Constant, lightning.LightningModule):
        def training_step(self, x):
            return self(x)

        def configure_optimizers(self):
            return torch.optim.SGD(self.parameters())

    options = {"accumulate_grad_batches": ACCUMULATED, "enable_checkpointing": False}
    strategy = GossipStrategy(swarm=host)
    trainer = lightning.Trainer(strategy=strategy, accelerator="cpu", max_steps=3, **options)
    trainer.fit(Module(), DataLoader(torch.ones(8, 2)))
    return trainer.logged_metrics


def with_accelerate(host):
    from accelerate.tracking import GeneralTracker

    from torch_adc.integrations import GossipAccelerator

    class Tracker(GeneralTracker):
        name, requires_logging_directory, tracker = "list", False, None

        def log(self, values, step=None):
            self.values = values

    options = {"gradient_accumulation_steps": ACCUMULATED, "log_with": (tracker := Tracker())}
    accelerator, model = GossipAccelerator(cpu=True, swarm=host, **options), Constant()
    accelerator.init_trackers("run")
    model, optimizer = accelerator.prepare(model, torch.optim.SGD(model.parameters()))
    for _ in range(3 * ACCUMULATED):
        with accelerator.accumulate(model):
            accelerator.backward(model(torch.ones(2))["loss"])
            optimizer.step()
    accelerator.log({"mine": 1})
    assert tracker.values["mine"] == 1
    return tracker.values


def as_a_member(_rank, train, folder):
    os.chdir(folder)
    dist.destroy_process_group()
    logs = train(host := Network().host("a"))
    return {name: float(value) for name, value in logs.items()}, host.progress.loss


@pytest.mark.preload("torch_adc.integrations.transformers", "torch_adc.integrations.lightning")
@pytest.mark.parametrize("train", [with_transformers, with_lightning, with_accelerate])
def test_the_loss_is_reported_and_the_swarm_is_logged(train, tmp_path):
    ((logs, loss),) = launch(as_a_member, 1, train, tmp_path)
    assert loss == pytest.approx(LOSS) and 2 <= logs["swarm_step"] <= 3
    assert (logs["swarm_members"], logs["swarm_bytes_sent"]) == (1, 0)
