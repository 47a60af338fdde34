import numpy as np
import pytest
import torch

from tests.support.jobs import same
from torch_adc.kernels import runtime, signs

SHAPES = [(1, 1), (1, 77), (9, 1), (13, 31), (5, 100), (40, 300)]


def packed(matrices, sender=0, step=0):
    out = torch.empty(len(matrices), signs.packed_size(*matrices.shape[1:]), dtype=torch.uint8)
    return out, signs.pack(matrices, out, sender, step)


@pytest.mark.parametrize("shape", SHAPES)
@pytest.mark.parametrize("scale", [1e-12, 1.0, 1e9])
def test_signs_and_about_the_norm_survive(shape, scale):
    matrices = scale * torch.randn(3, *shape)
    data, sent = packed(matrices)
    found, scales = signs.unpack(data, *shape)
    same(found.sign(), matrices.sign() * sent.unsqueeze(2))
    same(scales > 0, sent)
    assert float((found / scale).norm() / (matrices / scale).norm()) == pytest.approx(1, abs=0.2)


@pytest.mark.parametrize("shape", SHAPES)
def test_neither_the_batch_nor_the_fallback_changes_a_byte(shape, monkeypatch):
    matrices = torch.randn(3, *shape).relu()
    expected = packed(matrices, 4, 9)[0]
    same(
        torch.cat([packed(m[None].clone(), 4 + n, 9)[0] for n, m in enumerate(matrices)]), expected
    )
    monkeypatch.setattr(runtime, "USE_LOOPS", False)
    same(packed(matrices, 4, 9)[0], expected)


def test_zeros_beside_other_values_do_not_drift():
    matrix = torch.randn(1, 20, 40) * (torch.arange(40) % 2)
    total = sum(signs.unpack(packed(matrix, 0, step)[0], 20, 40)[0] for step in range(400))
    assert (total[..., ::2] / 400).abs().max() < 0.2


@pytest.mark.parametrize("bad", [torch.nan, torch.inf, 1e30])
def test_a_matrix_that_is_not_finite_has_no_finite_unit(bad):
    matrices = torch.ones(2, 4, 300)
    matrices[1, 2, 5] = bad
    found = signs.units(packed(matrices)[0].numpy(), np.array([0]))
    assert np.isfinite(found[:, 0]).tolist() == [True, False]
