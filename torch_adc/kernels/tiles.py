"""Views tensors as matrices and cuts those into tiles, which bounds work and memory per tile."""

import functools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from .runtime import Array

# A matrix with a side below the first number, and more values than the second, is reshaped to be
# squarer.
_MIN_SIDE, _RESHAPE_ABOVE = 8, 512
_CACHED = 1 << 19  # A CPU works on this many values at once.
# On a device every operation costs a launch, so a model is processed in about this many parts, of
# at least this many values.
_PARTS, _LEAST = 24, 1 << 14


@functools.cache
def matrix_shape(shape: torch.Size) -> tuple[int, int]:
    """Return the squarest matrix shape that splits no dimension, unless that one is very thin."""
    size = math.prod(shape)

    def squarest(heights: Iterator[int]) -> int:
        return min(heights, key=lambda rows: rows + size // rows)

    rows = squarest(math.prod(shape[:cut]) for cut in range(len(shape) + 1))
    if min(rows, size // rows) < _MIN_SIDE and size > _RESHAPE_ABOVE:
        rows = squarest(h for h in range(1, math.isqrt(size) + 1) if size % h == 0)
    return rows, size // rows


class TileGroup(NamedTuple):
    """Describes a rectangle of equally shaped tiles within one tensor's matrix.

    Attributes:
        tensor: the index of the tensor.
        width: the number of columns of the whole matrix.
        offset: the flat index of the rectangle's first value.
        down, across: the number of tiles in each direction.
        rows, columns: the shape of one tile.
        tile: the number of the tensor's tiles that come before this group.
        factor_start: the sum of the rows and columns of those earlier tiles.
        value_start: the number of values in those earlier tiles.
    """

    tensor: int
    width: int
    offset: int
    down: int
    across: int
    rows: int
    columns: int
    tile: int
    factor_start: int
    value_start: int

    @property
    def tiles(self) -> int:
        return self.down * self.across

    @property
    def shape(self) -> tuple[int, int, int, int]:
        return self.down, self.across, self.rows, self.columns

    def view(self, tensors: Sequence[Tensor]) -> Tensor:
        """Return this group's part of its tensor, which must be contiguous, as a 4-D view."""
        whole, strides = tensors[self.tensor], (self.rows * self.width, self.columns, self.width, 1)
        return whole.as_strided(self.shape, strides, int(whole.storage_offset()) + self.offset)

    def cut(self, most: int) -> Iterator["TileGroup"]:
        """Split this group, in order, into groups of at most `most` values or of a single tile."""
        tiles = max(most // (self.rows * self.columns), 1)
        down, across = max(tiles // self.across, 1), min(tiles, self.across)
        for i in range(0, self.down, down):
            for j in range(0, self.across, across):
                before = i * self.across + j
                yield self._replace(
                    offset=self.offset + i * self.rows * self.width + j * self.columns,
                    down=min(down, self.down - i),
                    across=min(across, self.across - j),
                    tile=self.tile + before,
                    factor_start=self.factor_start + before * (self.rows + self.columns),
                    value_start=self.value_start + before * self.rows * self.columns,
                )


def _runs(length: int, cuts: int) -> list[tuple[int, int, int]]:
    """Cut a length into nearly equal parts, and return (start, count, length) for each size."""
    short, longer = divmod(length, cuts)
    runs = (0, longer, short + 1), (longer * (short + 1), cuts - longer, short)
    return [run for run in runs if run[1]]


def _regions(tensor: int, matrix: tuple[int, int], cuts: tuple[int, int]) -> Iterator[TileGroup]:
    tile = factor_start = value_start = 0
    for top, down, rows in _runs(matrix[0], cuts[0]):
        for left, across, columns in _runs(matrix[1], cuts[1]):
            place = tensor, matrix[1], top * matrix[1] + left
            region = TileGroup(*place, down, across, rows, columns, tile, factor_start, value_start)
            yield region
            tile += region.tiles
            factor_start += region.tiles * (rows + columns)
            value_start += region.tiles * rows * columns


class Tiling:
    """Describes how each of a model's tensors is cut into tiles.

    Args:
        cuts: for each matrix, the number of parts into which its rows and its columns are divided.
            By default each matrix is one tile.

    Attributes:
        regions: the fewest `TileGroup`s that cover the model, at most four a tensor, as rows of
            integers.
        tiles: each tensor's number of tiles.
        factor_lengths: the sum of the rows and columns of each tensor's tiles.
        value_counts: each tensor's number of values.
    """

    def __init__(
        self, shapes: Sequence[torch.Size], cuts: Sequence[tuple[int, int]] | None = None
    ) -> None:
        matrices, cuts = list(map(matrix_shape, shapes)), cuts or [(1, 1)] * len(shapes)
        self._regions = [
            list(_regions(t, *each)) for t, each in enumerate(zip(matrices, cuts, strict=True))
        ]
        self._groups: dict[int, list[list[TileGroup]]] = {}
        self.regions: Array = np.array([each for its in self._regions for each in its], np.int64)
        (rows, columns), (down, across) = np.array(matrices, np.int64).T, np.array(cuts, np.int64).T
        self.tiles: Array = down * across
        self.factor_lengths: Array = across * rows + down * columns
        self.value_counts: Array = rows * columns
        self._on_a_device = max(int(self.value_counts.sum()) // _PARTS, _LEAST)

    def batch(self, like: Tensor) -> int:
        """Return how many values to work on at once on the device of `like`."""
        return _CACHED if like.is_cpu else self._on_a_device

    def groups(self, like: Tensor) -> list[list[TileGroup]]:
        """Return each tensor's groups of tiles. Only a single tile may be larger than a `batch`."""
        if (most := self.batch(like)) not in self._groups:
            self._groups[most] = [
                [group for region in its for group in region.cut(most)] for its in self._regions
            ]
        return self._groups[most]
