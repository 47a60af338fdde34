import torch

from tests.support.jobs import build, train
from tests.support.processes import launch

LOCAL = {"prepare", "update", "rule", "decompress", "compress", "encode", "send"}


def profiled(rank, nodes):
    job = build(nodes)
    train(*job, 1)
    with torch.profiler.profile() as profile:
        train(*job, 1)
    names = (event.name.partition("torch_adc::") for event in profile.events())
    return {name for _, ours, name in names if ours}


def test_a_simulated_step_shows_its_phases():
    assert profiled(0, 2) == LOCAL


def test_a_real_step_also_shows_waiting_and_decoding():
    assert launch(profiled, 2, 1) == [LOCAL | {"wait", "decode"}] * 2
