"""The jobs on Fashion-MNIST."""

import os
from dataclasses import replace
from functools import partial
from pathlib import Path

import torch
from torch import nn

from examples.mnist_data import DataError, read_split

from .job import Job, Split

_DEBIAN_FOLDER = "/usr/share/datasets/fashion-mnist"
_MEAN, _STD = 0.286, 0.353
_VALIDATION_SIZE = 10_000
_PRETRAINING_SIZE = 20_000


def reference(*, tuning: bool = False) -> Job:
    """Return the job that trains an MLP of 101,770 parameters on 8 nodes, for ten epochs of SGD."""
    train, held_out = _fashion_mnist(tuning)
    return Job(
        build_model=_mlp,
        optimizer=partial(torch.optim.SGD, lr=0.05, momentum=0.9),
        nodes=8,
        steps=2343,
        batch_size=32,
        train=train,
        held_out=held_out,
    )


def label_sorted(*, tuning: bool = False) -> Job:
    """Return the reference job with shards sorted by label, so a node sees about two classes."""
    return replace(reference(tuning=tuning), sort_by_label=True)


def label_sorted_adamw(*, tuning: bool = False) -> Job:
    """Return the label-sorted job with AdamW, under which each node scales its own gradients."""
    return replace(label_sorted(tuning=tuning), optimizer=partial(torch.optim.AdamW, lr=1e-3))


def cnn(*, tuning: bool = False) -> Job:
    """Return the job that trains a CNN on 4 nodes, each with its own BatchNorm statistics."""
    return replace(
        reference(tuning=tuning),
        build_model=_cnn,
        optimizer=partial(torch.optim.SGD, lr=0.05, momentum=0.9, weight_decay=5e-4),
        nodes=4,
        steps=1200,
    )


def finetune(*, tuning: bool = False) -> Job:
    """Return the job that fine-tunes an MLP on 4 nodes, at a small learning rate.

    The model factory first pretrains the MLP on one node, on other images that are mirrored.
    """
    job = reference(tuning=tuning)
    source = job.train.select(slice(_PRETRAINING_SIZE))
    mirrored = Split(source.inputs.flip(-1), source.targets)
    return replace(
        job,
        build_model=partial(
            _pretrain, replace(job, train=mirrored, nodes=1, steps=600, batch_size=128)
        ),
        optimizer=partial(torch.optim.AdamW, lr=5e-5),
        nodes=4,
        steps=1500,
        train=job.train.select(slice(_PRETRAINING_SIZE, None)),
    )


def _mlp() -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(784, 128), nn.ReLU(), nn.Linear(128, 10))


def _cnn() -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(1, 16, 3, stride=2, padding=1, bias=False),
        nn.BatchNorm2d(16),
        nn.ReLU(),
        nn.Conv2d(16, 32, 3, stride=2, padding=1, bias=False),
        nn.BatchNorm2d(32),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(32 * 7 * 7, 64),
        nn.ReLU(),
        nn.Linear(64, 10),
    )


def _pretrain(job: Job) -> nn.Module:
    """Train a one-node job to its end and return the model."""
    model = job.build_model()
    optimizer = job.optimizer(model.parameters())
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, job.schedule)
    with torch.enable_grad():
        for (batch,) in job.batches(torch.initial_seed()):
            torch.autograd.backward(job.loss(model(batch.inputs), batch.targets))
            optimizer.step()
            optimizer.zero_grad()
            scheduler.step()
    return model


def _fashion_mnist(tuning: bool) -> tuple[Split, Split]:
    """Return the training and held-out splits. Tuning never opens the test files."""
    train = _read_split("train")
    if not tuning:
        return train, _read_split("t10k")
    return train.select(slice(-_VALIDATION_SIZE)), train.select(slice(-_VALIDATION_SIZE, None))


def _read_split(prefix: str) -> Split:
    try:
        images, labels = read_split(Path(os.environ.get("FASHION_MNIST") or _DEBIAN_FOLDER), prefix)
    except DataError as error:
        raise SystemExit(
            "Fashion-MNIST is missing or damaged. Install Debian's dataset-fashion-mnist package, "
            f"or set FASHION_MNIST to a folder that holds its four IDX files. ({error})"
        ) from None
    return Split(images[:, None].float().div_(255).sub_(_MEAN).div_(_STD), labels)
