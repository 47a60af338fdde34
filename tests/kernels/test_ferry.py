"""Symbols between the host and a device."""

import numpy as np
import pytest
import torch

from benchmarks import pretend
from torch_adc.kernels import ferry


@pytest.mark.parametrize("size", [1, 7, 50_001])
@pytest.mark.parametrize(("spread", "bits"), [(0.3, 2), (2, 4), (30, 8), (3000, 24)])
def test_they_cross_unchanged_and_in_about_their_width(size, spread, bits):
    symbols = np.random.default_rng(size).normal(0, spread, size).round().astype(np.int16)
    symbols[0], symbols[-1] = 32767, -32767
    with pretend.Device("cuda") as device:
        away = ferry.to_device(symbols, torch.device("cuda"))
        assert device.waits == 0
        back = ferry.to_host(away, ferry.exceptions_in(away.abs()).cpu().numpy())
        assert device.waits == 2 and device.carried < 2 * size * bits / 8 * 1.02 + 2100
        assert (away.cpu().numpy() == symbols).all() and (back == symbols).all()
