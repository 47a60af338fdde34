"""Tests the diminishing learning rate."""

import pytest

import torch_adc
from tests.support.jobs import build


def test_diminishing_schedule():
    _, optimizer = build(2)
    scheduler, rates = torch_adc.DiminishingLR(optimizer, eta=0.5), []
    for _ in range(4):
        rates.append(optimizer.param_groups[0]["lr"])
        optimizer.step()
        scheduler.step()
    assert rates == pytest.approx([0.05, 0.05 / 2**0.5, 0.05 / 3**0.5, 0.025])
