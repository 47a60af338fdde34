"""Compares the loops of ADC's default grids with their torch fallbacks, and with plain torch."""

import numpy as np
import torch

from tests.kernels.test_fallbacks import OFFSETS, SIZE, agree, every_dtype  # noqa: F401
from tests.support.jobs import same
from torch_adc.kernels import grids, symbols, transfer

SIZES = np.diff(OFFSETS).tolist()


@every_dtype
def test_the_largest_difference_is_exact_and_shows_nan(agree, dtype):  # noqa: F811
    x, origin = torch.randn(2, 3, SIZE, dtype=dtype)
    x[1, 4000], x[2, 5] = -torch.nan, -torch.inf
    expected = torch.stack([part.amax(1) for part in (x - origin).abs().split(SIZES, 1)], 1)

    def compute():
        (found,) = transfer.fetch(grids.largest(x, origin, OFFSETS))
        return torch.from_numpy(found).nan_to_num(-1)

    same(compute(), expected.nan_to_num(-1))
    agree(compute)


@every_dtype
def test_rounding_and_adding_leave_less_than_a_grid_step(agree, dtype):  # noqa: F811
    x, origin = torch.randn(2, 2, SIZE, dtype=dtype)
    steps = torch.tensor([[0.01, 0.3, 1.7, 50], [3, 0.02, 0.1, 0.7]], dtype=dtype)

    def compute():
        rounded = grids.round_to(x, origin, OFFSETS, steps.numpy())
        results = origin.clone(), origin.clone()
        for into, form in zip(results, (rounded, symbols.as_sparse(rounded)), strict=True):
            grids.add(into, form, OFFSETS, steps.numpy())
        same(*results)
        return results[0]

    left = (x - compute()) * (x - origin).sign() / steps.repeat_interleave(torch.tensor(SIZES), 1)
    assert -0.051 < left.min() < -0.04 and 0.94 < left.max() < 0.951
    agree(compute)
