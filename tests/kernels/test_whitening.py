import pytest
import torch

from torch_adc.kernels.whitening import evened, whitened, whitening_blocks


def uneven(rows, columns):
    torch.manual_seed(0)
    return torch.randn(rows, columns, dtype=torch.float64) * torch.logspace(-2, 0, columns)


@pytest.mark.parametrize("shape", [(12, 40), (40, 12)])
def test_singular_values_follow_the_formula(shape):
    matrix = uneven(*shape)
    left, values, right = torch.linalg.svd(matrix, full_matrices=False)
    wanted = values / (values**2 + 0.1 * values.square().mean())
    torch.testing.assert_close(
        whitened(matrix), left * wanted / wanted.norm() * values.norm() @ right
    )


def test_each_matrix_of_a_batch_is_whitened_by_itself():
    batch = uneven(32, 72).view(2, 16, 72) * torch.tensor([1, 100])[:, None, None]
    torch.testing.assert_close(whitened(batch), torch.stack([whitened(each) for each in batch]))


def test_a_large_matrix_is_whitened_in_blocks_of_its_short_side():
    shapes = torch.Size([500, 300]), torch.Size([400, 50, 3, 3]), torch.Size([16, 8, 3, 3])
    found = [
        [each.shape for each in its] for its in whitening_blocks(shapes).groups(torch.empty(0))
    ]
    assert found == [[(1, 2, 500, 150)], [(1, 1, 134, 450), (2, 1, 133, 450)], [(1, 1, 16, 72)]]


@pytest.mark.parametrize("scale", [0, 1e-15, 1e15])
def test_the_scale_does_not_matter(scale):
    matrix = uneven(12, 40).float()
    torch.testing.assert_close(
        whitened(matrix * scale), whitened(matrix) * scale, atol=1e-4 * scale, rtol=0
    )


def test_a_matrix_that_is_almost_zero_stays_almost_zero():
    assert whitened(uneven(12, 40).float() * 1e-30).abs().max() < 1e-28


@pytest.mark.parametrize("shape", [(1, 1), (100, 1), (3, 50)])
def test_thin_tensors_are_left_alone(shape):
    tensor = torch.randn(shape)
    assert whitened(tensor) is tensor


@pytest.mark.parametrize("shape", [(20, 90), (150, 40), (300, 400), (500, 260)])
@pytest.mark.parametrize("scale", [1e-10, 1e6])
def test_evening_shrinks_the_leading_directions_and_keeps_the_norm_and_zeros(shape, scale):
    matrix = torch.randn(shape) + 3 * torch.randn(shape[0], 2) @ torch.randn(2, shape[1])
    matrix[3], matrix[:, 5] = 0, 0
    found = evened(scale * matrix, 0.15, 0.3, torch.tensor(1.0)) / scale
    before, after = map(torch.linalg.svdvals, (matrix, found))
    assert float(found.norm()) == pytest.approx(float(matrix.norm()), rel=0.01)
    assert after[0] / after[5] < 0.2 * before[0] / before[5]
    assert not found[3].any() and not found[:, 5].any()
    half = evened(matrix, 0.15, 0.3, torch.tensor(0.5))
    assert (half - (matrix + found) / 2).norm() < 0.01 * matrix.norm()
    assert not evened(0 * matrix, 0.15, 0.3, torch.tensor(1.0)).any()
