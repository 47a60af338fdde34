"""Tests what a driver does before the base optimizer's update."""

import pytest

from tests.support.jobs import build, train
from torch_adc import Algorithm
from torch_adc.optimizer import driver_of


class SendsEarly(Algorithm):
    def before_update(self, nodes):
        nodes.send(nodes.x)

    def step(self, nodes):
        nodes.receive()


def test_a_message_from_before_update_leaves_before_the_update():
    _, optimizer = build(2, algorithm=SendsEarly())
    assert optimizer.step(lambda: optimizer.stats().bytes_sent) > 0


def test_a_refused_step_keeps_the_consolidated_state():
    replicas, optimizer = build(2)
    train(replicas, optimizer, 1)
    optimizer.consolidate_state_dict()
    with optimizer.averaged(), pytest.raises(RuntimeError, match="outside averaged"):
        optimizer.step()
    assert driver_of(optimizer).consolidated
