"""Checks a swarm's mean when the worker thread is short of memory."""

from unittest import mock

import pytest
import torch

from tests.support.swarms import until
from torch_adc.drivers.swarm import means
from torch_adc.drivers.swarm.own_part import OwnPart
from torch_adc.wire import records

pytestmark = [pytest.mark.slow, pytest.mark.timeout(90)]


def failing_twice(owner, name):
    faults, real = [MemoryError] * 2, getattr(owner, name)

    def call(*arguments):
        if faults:
            raise faults.pop()
        return real(*arguments)

    return mock.patch.object(owner, name, call)


@pytest.mark.parametrize("place", [(OwnPart, "make"), (records, "dumps"), (records, "loads")])
def test_the_mean_waits_for_memory_and_leaves_nobody_out(member, place):
    first = member()
    member(None, [first.swarm.address], 1).weight.add_(1)
    expected = first.weight + 0.5
    with failing_twice(*place), first.optimizer.averaged():
        torch.testing.assert_close(first.weight, expected)


def test_a_merge_that_fails_is_raised_and_can_be_tried_again(member):
    first = member()
    second = member(None, [first.swarm.address], 1)
    with (
        mock.patch.object(means, "merged", side_effect=MemoryError),
        pytest.raises(MemoryError, match="try again"),
        first.optimizer.averaged(),
    ):
        pass
    until(lambda: first.step() or second.step() or second.optimizer.stats().bytes_sent > 5000)
    assert first.optimizer.consensus_error() > 0
