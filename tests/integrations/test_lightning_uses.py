"""Tests `GossipStrategy` with weight averaging, tuners, second fits and several optimizers."""

import importlib
import pickle
import time

import pytest
import torch
from torch import nn
from torch.optim.lr_scheduler import ExponentialLR, OneCycleLR
from torch.utils.data import DataLoader, TensorDataset

import torch_adc
from tests.integrations.test_lightning import QUIET
from tests.support.jobs import flat, same
from tests.support.processes import launch
from tests.support.swarms import KEY, until
from tests.support.trainers import (
    as_members,
    as_under_torchrun,
    await_the_other,
    lone_swarm,
    meet,
    of_both_ranks,
)
from torch_adc.algorithms import LowRankADC

pytestmark = pytest.mark.preload("lightning", "pytorch_lightning", "schedulefree")

INPUTS = torch.randn(128, 16, generator=torch.Generator().manual_seed(0))
DATA = TensorDataset(INPUTS, INPUTS.flip(1))


def module(package="lightning.pytorch", batch=8, **members):
    """Return a small regression module, with `members` added to its class."""

    class Regression(importlib.import_module(package).LightningModule):
        def __init__(self):
            super().__init__()
            torch.manual_seed(0)
            self.layers = nn.Sequential(nn.Linear(16, 16), nn.Linear(16, 16))
            self.register_buffer("threshold", torch.zeros(()))
            self.lr, self.rates = 0.02, []

        def loss(self, batch=DATA.tensors):
            return nn.functional.mse_loss(self.layers(batch[0]), batch[1])

        def training_step(self, batch, _index):
            self.rates.append(self.trainer.optimizers[0].param_groups[0]["lr"])
            return self.loss(batch)

        def validation_step(self, _batch, _index):
            self.validated = flat([self])

        def configure_optimizers(self):
            return torch.optim.Adam(self.parameters(), self.lr)

        def train_dataloader(self):
            return DataLoader(DATA, batch, shuffle=True, generator=torch.Generator().manual_seed(0))

        def val_dataloader(self):
            return DataLoader(DATA, 128)

    return type("Module", (Regression,), members)()


def trainer(swarm=None, package="lightning.pytorch", **options):
    from torch_adc.integrations import GossipStrategy

    strategy = GossipStrategy(algorithm=LowRankADC(4), **({"swarm": swarm} if swarm else {}))
    usual = QUIET | {"devices": 1 if swarm else 2, "max_epochs": 2, "num_sanity_val_steps": 0}
    return importlib.import_module(package).Trainer(strategy=strategy, **usual | options)


def callback(**hooks):
    """Return a callback that calls each of the `hooks` with the module."""
    import lightning

    def method(hook):
        return lambda _self, _trainer, model, *_, **__: hook(model)

    return type("Hooks", (lightning.Callback,), {k: method(v) for k, v in hooks.items()})()


def in_checkpoint(run):
    model = module()
    model.load_state_dict(torch.load(run.checkpoint_callback.best_model_path)["state_dict"])
    return model


def check_hooks_see_the_mean_and_their_edits_last():
    seen = []

    def edit(model):
        model.threshold = torch.tensor(model.current_epoch + 1.0)
        model.layers[0].bias.data.zero_()

    hooks = "on_validation_start", "on_validation_end", "on_train_epoch_end", "on_train_end"
    note = callback(**dict.fromkeys(hooks, lambda model: seen.append(flat([model]))))
    kept = callback(on_train_epoch_start=lambda m: seen.append(m.layers[0].bias.detach().clone()))
    model = module(on_validation_epoch_end=edit)
    (run := trainer(callbacks=[note, kept])).fit(model)
    same(*of_both_ranks(seen))
    assert not seen[4].any()  # the bias, at the start of the second epoch
    for result in model, in_checkpoint(run):
        same(flat([result]), seen[-1])
        assert result.threshold == 2
    before = model.loss()
    run.fit_loop.max_epochs = 4
    run.fit(model)
    assert model.loss() < before
    same(*of_both_ranks(flat([model])))
    trainer(max_epochs=4).fit(
        resumed := module(), ckpt_path=run.checkpoint_callback.best_model_path
    )
    torch.testing.assert_close(flat([resumed]), flat([model]))


def check_averages_over_time():
    from lightning.pytorch.callbacks import EMAWeightAveraging, StochasticWeightAveraging

    exported = []
    export = callback(on_train_end=lambda model: exported.append(flat([model])))
    run = trainer(callbacks=[EMAWeightAveraging(decay=0.8), export], limit_val_batches=0)
    run.fit(model := module())
    same(*of_both_ranks(exported[0]))
    for result in model, in_checkpoint(run):
        same(flat([result]), exported[0])
    swa = StochasticWeightAveraging(0.01, swa_epoch_start=2)
    trainer(callbacks=[swa, export], max_epochs=4).fit(model := module())
    same(*of_both_ranks(exported[1]))
    same(flat([model]), exported[1])

    average = flat([model := module()])

    def swap(model):
        current = flat([model])
        for p, values in zip(
            model.parameters(), average.view(-1).split([256, 16] * 2), strict=True
        ):
            p.data.copy_(values.view_as(p))
        average.copy_(current)

    by_hand = callback(
        on_train_batch_end=lambda model: average.lerp_(flat([model]), 0.2),
        on_validation_start=swap,
        on_validation_end=swap,
        on_train_end=swap,
    )
    trainer(callbacks=[by_hand]).fit(model)
    same(*of_both_ranks(model.validated))
    same(flat([model]), model.validated)


def check_schedule_free_weights():
    from schedulefree import AdamWScheduleFree

    def free():
        return module(
            configure_optimizers=lambda self: AdamWScheduleFree(self.parameters(), 0.05),
            on_train_start=lambda self: self.optimizers().train(),
            on_validation_start=lambda self: self.optimizers().eval(),
            on_validation_end=lambda self: self.optimizers().train(),
        )

    (run := trainer(max_epochs=3)).fit(model := free())
    same(*of_both_ranks(model.validated))
    for result in model, in_checkpoint(run):
        same(flat([result]), model.validated)
    assert model.loss() < 0.5


def check_the_rate_finder(run, package="lightning.pytorch"):
    before = flat([model := module(package)])
    tuner = importlib.import_module(f"{package}.tuner").Tuner(run)
    tuner.lr_find(model, min_lr=1e-4, max_lr=1e30, num_training=40, early_stop_threshold=None)
    same(flat([model]), before)
    assert run.strategy.gossip.stats().swarm_step == 0
    model.lr = 0.03
    run.fit(model)
    assert model.loss() < 0.5 and run.strategy.gossip.stats().step == run.global_step
    return model


def under_torchrun(rank, folder):
    as_under_torchrun(rank, folder)
    check_hooks_see_the_mean_and_their_edits_last()
    check_averages_over_time()
    check_schedule_free_weights()
    for package in "pytorch_lightning", "lightning.pytorch":
        run = trainer(package=package, max_epochs=4)
        assert type(pickle.loads(pickle.dumps(run.strategy))) is type(run.strategy)
        same(*of_both_ranks(flat([check_the_rate_finder(run, package)])))


def test_what_is_validated_is_what_is_saved_exported_and_left_in_the_model(tmp_path):
    launch(under_torchrun, 2, tmp_path, timeout=230)


def with_two_optimizers(batch=8):
    def training_step(self, batch, _index):
        for optimizer in self.optimizers():
            with self.toggled_optimizer(optimizer):
                optimizer.zero_grad()
                self.manual_backward(self.loss(batch))
                optimizer.step()

    def configure_optimizers(self):
        return [torch.optim.Adam(layer.parameters(), 0.02) for layer in self.layers]

    model = module(
        batch=batch, training_step=training_step, configure_optimizers=configure_optimizers
    )
    model.automatic_optimization = False
    return model


def halving(self):
    return [optimizer := torch.optim.Adam(self.parameters(), 0.02)], [ExponentialLR(optimizer, 0.5)]


def one_cycle(self):
    optimizer = torch.optim.Adam(self.parameters())
    scheduler = OneCycleLR(optimizer, 0.02, total_steps=self.trainer.estimated_stepping_batches)
    return [optimizer], [{"scheduler": scheduler, "interval": "step"}]


def check_a_lone_member():
    import lightning

    with lone_swarm() as swarm:
        check_the_rate_finder(trainer(swarm))
    with lone_swarm() as swarm:
        rates = []
        for run in trainer(swarm), lightning.Trainer(max_epochs=2, **QUIET):
            run.fit(model := module(configure_optimizers=halving))
            run.fit_loop.max_epochs = 4
            run.fit(model)
            rates.append(model.rates)
        assert rates[0] == rates[1]
    with lone_swarm() as swarm:
        (run := trainer(swarm)).fit(with_two_optimizers())
        with pytest.raises(ValueError, match="already trains another model"):
            run.fit(module())
    with lone_swarm() as swarm:
        resumed = trainer(swarm, max_epochs=3)
        resumed.fit(with_two_optimizers(), ckpt_path=run.checkpoint_callback.best_model_path)
        assert resumed.strategy.gossip.stats().swarm_step == resumed.global_step == 96
        for optimizer in resumed.optimizers:
            assert {int(state["step"]) for state in optimizer.state.values()} == {48}


def new_swarm(rank, folder, name):
    if rank == 0:
        swarm = lone_swarm()
        (folder / "address").write_text(swarm.address)
    meet(folder, name, rank)
    return torch_adc.Swarm(peers=[(folder / "address").read_text()], key=KEY) if rank else swarm


def together(swarm, *callbacks, **options):
    pace = callback(
        on_train_start=lambda _: await_the_other(swarm),
        on_train_batch_start=lambda _: time.sleep(0.01),
    )
    return trainer(swarm, callbacks=[pace, *callbacks], **options)


def in_a_swarm(rank, folder):
    from lightning.pytorch.callbacks import EMAWeightAveraging

    results = []
    with as_members(rank, folder) as swarm:
        together(swarm, max_epochs=4).fit(model := with_two_optimizers(16 if rank else 8))
        assert model.loss() < 0.1
        results.append(flat([model]))
        meet(folder, "two optimizers", rank)

    with new_swarm(rank, folder, "moving average") as swarm:
        (run := together(swarm, EMAWeightAveraging(decay=0.9))).fit(model := module())
        for result in model, in_checkpoint(run):
            same(flat([result]), model.validated)
        results.append(flat([model]))
        meet(folder, "averaged", rank)

    with new_swarm(rank, folder, "short epochs") as swarm:
        run = together(swarm, max_epochs=3)
        run.fit(model := module(batch=32 if rank else 8, configure_optimizers=one_cycle))
        assert run.max_epochs == 3 and run.strategy.gossip.stats().swarm_step >= 48
        assert model.rates[-1] < max(model.rates) / 4
        results.append(flat([model]))
        meet(folder, "one cycle", rank)
        run.fit_loop.max_epochs = 5
        run.fit(model, DataLoader(TensorDataset(*DATA[:64]), 32 if rank else 8))
        assert run.max_epochs == 5 and 64 <= run.strategy.gossip.stats().swarm_step < 72
        results.append(flat([model]))
        meet(folder, "half the data", rank)

    with new_swarm(rank, folder, "late") as swarm:

        def let_the_other_in(model):
            if model.global_step == (0 if rank else 50):
                (folder / "far ahead").touch()
                meet(folder, "joined", rank)

        until(lambda: not rank or (folder / "far ahead").exists(), 90)
        hooks = [callback(on_train_batch_start=let_the_other_in)]
        run = trainer(swarm, max_epochs=4, callbacks=hooks)
        run.fit(model := module(batch=64 if rank else 8, configure_optimizers=halving))
        assert model.rates[-1] >= 0.02 / 16 and max(model.rates[-14:]) == 0.02 / 8
        same(flat([model]), model.validated)
        meet(folder, "finished", rank)
    if rank == 0:
        check_a_lone_member()
    return results


def test_members_keep_to_the_swarms_epochs_with_any_optimizers(tmp_path):
    same(*launch(in_a_swarm, 2, tmp_path, timeout=230))
