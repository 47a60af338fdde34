import pytest
import torch

from torch_adc.algorithms import levelling
from torch_adc.algorithms.levelling import levelled


def uneven(rows, columns):
    torch.manual_seed(0)
    return torch.randn(rows, columns, dtype=torch.float64) * torch.logspace(-2, 0, columns)


@pytest.mark.parametrize("shape", [(12, 40), (40, 12)])
def test_singular_values_follow_the_formula(shape):
    matrix = uneven(*shape)
    left, values, right = torch.linalg.svd(matrix, full_matrices=False)
    wanted = values / (values**2 + 0.1 * values.square().mean())
    torch.testing.assert_close(
        levelled(matrix), left * wanted / wanted.norm() * values.norm() @ right
    )


def test_a_convolution_is_levelled_as_a_matrix():
    matrix = uneven(16, 72)
    torch.testing.assert_close(levelled(matrix.view(16, 8, 3, 3)).view(16, 72), levelled(matrix))


def test_a_large_matrix_is_levelled_in_blocks_of_its_short_side(monkeypatch):
    matrix = uneven(50, 30)
    wanted = torch.cat([levelled(block.contiguous()) for block in matrix.chunk(2, 1)], 1)
    monkeypatch.setattr(levelling, "_BLOCK", 16)
    torch.testing.assert_close(levelled(matrix), wanted)


@pytest.mark.parametrize("scale", [0, 1e-15, 1e15])
def test_the_scale_does_not_matter(scale):
    matrix = uneven(12, 40).float()
    torch.testing.assert_close(
        levelled(matrix * scale), levelled(matrix) * scale, atol=1e-4 * scale, rtol=0
    )


def test_what_has_decayed_to_almost_nothing_stays_so():
    assert levelled(uneven(12, 40).float() * 1e-30).abs().max() < 1e-28


@pytest.mark.parametrize("shape", [(), (100,), (3, 50)])
def test_thin_tensors_are_left_alone(shape):
    tensor = torch.randn(shape)
    assert levelled(tensor) is tensor
