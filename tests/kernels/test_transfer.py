"""Checks the copying of symbols between the host and a device."""

import numpy as np
import pytest
import torch

from benchmarks import fake_device
from torch_adc.kernels import transfer


@pytest.mark.parametrize("size", [1, 7, 50_001])
@pytest.mark.parametrize(("spread", "bits"), [(0.3, 2), (2, 4), (30, 8), (3000, 24)])
def test_symbols_cross_unchanged_and_in_about_their_width(size, spread, bits):
    symbols = np.random.default_rng(size).normal(0, spread, size).round().astype(np.int16)
    symbols[0], symbols[-1] = 32767, -32767
    with fake_device.Device("cuda") as device:
        on_device = transfer.to_device(symbols, torch.device("cuda"))
        assert device.waits == 0
        back = transfer.to_host(
            on_device, transfer.escapes_at_each_width(on_device.abs()).cpu().numpy()
        )
        assert device.waits == 2 and device.carried < 2 * size * bits / 8 * 1.02 + 2100
        assert (on_device.cpu().numpy() == symbols).all() and (back == symbols).all()


@pytest.mark.parametrize("size", [1, 5, 1003])
def test_trits_cross_five_to_a_byte(size):
    trits = np.random.default_rng(size).integers(-1, 2, size).astype(np.int16)
    with fake_device.Device("cuda") as device:
        packed = transfer.trits_to_device(trits, torch.device("cuda"))
        assert (device.waits, device.carried) == (0, -(-size // 5))
        buffer = transfer.trit_buffer(size, packed)
        for start, stop in (0, size // 3), (size // 3, size):
            buffer[start:stop] = transfer.unpacked_trits(packed, start, stop - start)
        back = transfer.trits_on_host(*transfer.fetch(transfer.packed_trits(buffer)))
    assert (back[:size] == trits).all()


@pytest.mark.parametrize("indices", [[], [0], [5, 32768, 65535, 65536, 300_000, 2**32 - 1]])
def test_indices_cross_unchanged(indices):
    with fake_device.Device("cuda") as device:
        on_device = transfer.indices_to_device(
            np.array(indices, np.uint32), 2**32, torch.device("cuda")
        )
        assert device.waits == 0 and on_device.cpu().tolist() == indices
