"""Tests the ranges that a step shows in `torch.profiler`."""

import torch

from tests.support.jobs import build, train
from tests.support.processes import launch

LOCAL = {"prepare", "update", "rule", "decompress", "compress", "encode", "send"}


def recorded(rank, nodes):
    job = build(nodes)
    train(*job, 1)
    with torch.profiler.profile() as profile:
        train(*job, 1)
        torch.eye(2)
    return {event.name for event in profile.events()}


def profiled(rank, nodes):
    names = (name.partition("torch_adc::") for name in recorded(rank, nodes))
    return {name for _, ours, name in names if ours}


def test_a_simulated_step_shows_its_phases():
    assert profiled(0, 2) == LOCAL


def test_a_real_step_also_shows_waiting_and_decoding():
    assert launch(profiled, 2, 1) == [LOCAL | {"wait", "decode"}] * 2


def test_sends_that_may_outlast_the_profiler_are_kept_from_it():
    for names in launch(recorded, 2, 1):
        assert "aten::eye" in names and not any(name.startswith("gloo:") for name in names)
