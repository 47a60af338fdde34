import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from torch_adc.kernels.tiles import Tiling, matrix_shape


@pytest.mark.parametrize(
    ("shape", "matrix"),
    [((), (1, 1)), ((100,), (1, 100)), ((16, 8, 3, 3), (16, 72)), ((2, 1800), (60, 60))],
)
def test_a_tensor_is_the_squarest_matrix_that_is_not_very_thin(shape, matrix):
    assert matrix_shape(torch.Size(shape)) == matrix


@given(*[st.integers(8, 30)] * 2, *[st.integers(1, 8)] * 2, st.integers(1, 900))
def test_groups_cover_each_value_once_and_number_their_tiles(rows, columns, down, across, most):
    tensors = [torch.zeros(5 + rows * columns)[5:].view(rows, columns)]
    tiling = Tiling([tensors[0].shape], [(down, across)])
    tile = factor_start = value_start = 0
    for group in (each for region in tiling.groups(tensors[0])[0] for each in region.cut(most)):
        assert (group.tile, group.factor_start, group.value_start) == (
            tile,
            factor_start,
            value_start,
        )
        size = group.view(tensors).add_(1).numel()
        assert size <= most or group.tiles == 1
        tile, value_start = tile + group.tiles, value_start + size
        factor_start += group.tiles * (group.rows + group.columns)
    assert (tensors[0] == 1).all()
    assert (tile, factor_start, value_start) == (
        tiling.tiles[0],
        tiling.factor_lengths[0],
        tiling.value_counts[0],
    )
