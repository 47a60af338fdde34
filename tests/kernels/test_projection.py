import numpy as np
import pytest
import torch

from torch_adc.kernels import projection
from torch_adc.kernels.scattered import scattered

SHAPES = tuple(map(torch.Size, [(), (52,), (53,), (54,), (20, 25), (70_001,), (600, 512)]))
SIZES = [shape.numel() for shape in SHAPES]


def shaped(rows):
    return [list(map(torch.Tensor.view, row.split(SIZES), SHAPES)) for row in rows]


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_loop_and_its_torch_fallback_agree(dtype):
    rows = torch.randn(2, sum(SIZES), dtype=dtype)
    in_loops = projection.in_place(scattered(rows, np.cumsum([0, *SIZES])), SHAPES, rows)
    in_torch = projection.of_tensors(shaped(rows), rows)
    torch.testing.assert_close(torch.tensor(in_loops), in_torch, atol=1e-3, rtol=0)


def test_half_precision_is_summed_in_single_precision():
    rows, like = torch.randn(1, sum(SIZES)).bfloat16(), torch.empty(0)
    wanted = projection.of_tensors(shaped(rows.float()), like)
    torch.testing.assert_close(projection.of_tensors(shaped(rows), like), wanted, atol=1e-3, rtol=0)


@pytest.mark.parametrize("shape", [(20, 25), (256, 1024), (600, 512), (5000, 300), (16, 128, 256)])
def test_every_value_of_a_small_tensor_shows_and_every_row_and_column_of_a_large_one(shape):
    x = torch.zeros(shape, requires_grad=True)
    projection.of_tensors([[x]], torch.empty(0)).sum().backward()
    read = x.grad.flatten(0, -2) != 0
    assert read.any(0).all() and read.any(1).all()
    assert read.all() if x.numel() < 1000 else read.float().mean() < 0.4
