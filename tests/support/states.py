"""Checks that a failed load leaves the models and the optimizer unchanged."""

import pytest

import torch_adc
from torch_adc import load_checkpoint

from .jobs import build, train


def fingerprint(replicas, optimizer):
    return torch_adc.wire.records.digest([dict(replicas.state_dict()), optimizer.state_dict()])


def refused(folder, text, job=None, error=ValueError):
    job = job or build(3)
    train(*job, 1)
    before = fingerprint(*job)
    with pytest.raises(error, match=text):
        load_checkpoint(folder, job[1])
    assert fingerprint(*job) == before
