"""Tests `GossipStrategy` on two real processes."""

import os
import time

import pytest
import torch
from torch.utils.data import DataLoader, TensorDataset

import torch_adc
from tests.support.jobs import flat, same
from tests.support.marks import soak
from tests.support.processes import launch
from tests.support.trainers import (
    as_members,
    as_under_torchrun,
    await_the_other,
    collectives_of,
    meet,
)
from torch_adc.algorithms import LowRankADC, SharedADC

pytestmark = pytest.mark.preload("examples.with_lightning")

ALGORITHM = LowRankADC(20)
QUIET = {
    "accelerator": "cpu",
    "logger": False,
    "enable_progress_bar": False,
    "enable_model_summary": False,
}


def loader(**options):
    from sklearn.datasets import load_digits

    pixels, labels = map(torch.tensor, load_digits(return_X_y=True))
    return DataLoader(TensorDataset(pixels.float() / 16, labels), **options)


def classifier():
    from examples.with_lightning import Classifier

    class Scheduled(Classifier):
        def validation_step(self, batch, _index):
            self.validated = flat([self])
            accuracy = (self.layers(batch[0]).argmax(1) == batch[1]).float().mean()
            self.log("accuracy", accuracy, sync_dist=True)

        def configure_optimizers(self):
            optimizer = super().configure_optimizers()
            scheduler = torch.optim.lr_scheduler.LinearLR(optimizer, 1, 0.01, 90)
            return [optimizer], [{"scheduler": scheduler, "interval": "step"}]

    torch.manual_seed(0)
    return Scheduled()


def fit(steps, devices=2, resume=None, callbacks=(), **options):
    import lightning
    from lightning.pytorch.callbacks import ModelCheckpoint

    from torch_adc.integrations import GossipStrategy

    trainer = lightning.Trainer(
        strategy=GossipStrategy(algorithm=ALGORITHM, **options),
        devices=devices,
        max_steps=steps,
        use_distributed_sampler=devices == 1,  # it would shuffle a resumed epoch in another way
        accumulate_grad_batches=2,
        gradient_clip_val=1.0,
        precision="bf16-mixed",
        callbacks=[*callbacks, ModelCheckpoint(monitor="accuracy", save_top_k=-1)],
        **QUIET,
    )
    order = range(int(os.environ["RANK"]), 1796, 2) if devices > 1 else None
    data = loader(batch_size=15, sampler=order), loader(batch_size=2000)
    trainer.fit(classifier(), *data, ckpt_path=resume)
    return trainer


def under_torchrun(rank, folder, algorithm):
    global ALGORITHM
    ALGORITHM = algorithm
    as_under_torchrun(rank, folder)
    assert max(collectives_of(lambda: fit(3))[1]["all_reduce"]) == 7
    straight = fit(90)
    assert straight.strategy.gossip.stats().step == 90
    same(straight.model.validated, flat([straight.model]))
    first, _, last = straight.checkpoint_callback.best_k_models
    same(torch.load(last)["state_dict"], straight.model.state_dict())

    resumed = fit(90, resume=first)
    same(flat([resumed.model]), flat([straight.model]))
    straight.save_checkpoint("final.ckpt")
    same(torch.load("final.ckpt")["state_dict"], straight.model.state_dict())
    (scores,) = straight.validate(straight.model, loader(batch_size=2000), verbose=False)
    return scores["accuracy"], flat([straight.model])


@pytest.mark.parametrize("algorithm", [SharedADC(20), soak(ALGORITHM)], ids=repr)
def test_it_trains_validates_saves_and_resumes_without_an_all_reduce(algorithm, tmp_path):
    (accuracy, ours), (_, theirs) = launch(under_torchrun, 2, tmp_path, algorithm)
    same(ours, theirs)
    assert accuracy > 0.9


def in_a_swarm(rank, folder, algorithm):
    global ALGORITHM
    ALGORITHM = algorithm
    import lightning

    swarm = as_members(rank, folder)

    class Pace(lightning.Callback):
        def on_train_start(self, *_):
            await_the_other(swarm)
            meet(folder, "start", rank)  # The run is so short that it could end before one began.

        def on_train_batch_start(self, *_):
            time.sleep(0.06 if rank else 0.01)

    with swarm:
        member = fit(90, devices=1, swarm=swarm, callbacks=[Pace()])
        member.save_checkpoint("final.ckpt")
    assert member.strategy.gossip.stats().bytes_sent
    assert member.lr_scheduler_configs[0].scheduler.last_epoch > 80
    with torch_adc.Swarm("127.0.0.1:0", key="a key for the restart") as alone:
        restarted = fit(95, devices=1, resume="final.ckpt", swarm=alone)
    assert restarted.strategy.gossip.stats().swarm_step == 95
    (scores,) = restarted.validate(restarted.model, loader(batch_size=2000), verbose=False)
    seed = member.train_dataloader.sampler.seed
    return member.global_step, seed, flat([member.model]), scores["accuracy"]


@pytest.mark.parametrize("algorithm", [SharedADC(4), soak(ALGORITHM)], ids=repr)
def test_members_of_a_swarm_finish_together_and_restart_alone(algorithm, tmp_path):
    steps, seeds, weights, accuracies = zip(
        *launch(in_a_swarm, 2, tmp_path, algorithm), strict=True
    )
    assert steps[1] < steps[0] and seeds[0] != seeds[1] and min(accuracies) > 0.85
    same(*weights)


def the_example(rank, folder, wrapped_by_hand):
    from examples import with_lightning

    as_under_torchrun(rank, folder)
    if wrapped_by_hand:
        plain = with_lightning.Classifier.configure_optimizers
        with_lightning.Classifier.configure_optimizers = lambda self: (
            torch_adc.DecentralizedOptimizer(self, plain(self))
        )
    trainer, accuracy = with_lightning.fit(4, **QUIET)
    return accuracy, trainer.strategy.gossip.stats().compression_ratio


def both_ways(rank, folder):
    return [the_example(rank, folder, by_hand) for by_hand in (False, True)]


def test_the_example_trains_with_or_without_an_optimizer_wrapped_by_hand(tmp_path):
    for plain, by_hand in launch(both_ways, 2, tmp_path):
        assert plain == by_hand and plain[0] > 0.9 and plain[1] > 10
