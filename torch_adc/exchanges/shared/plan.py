"""Cuts a model into tiles, gives each tile an owner, and spaces their rounds to fit the budget.

Each tensor is seen as a matrix, and a large one is cut into *blocks*, which a node whitens whole.
The blocks are laid end to end, and cut into equal parts that the owners get in turn. A *tile* is
what lies in one block and one part. Consecutive blocks form a *group*, and the groups take turns,
so that traffic is even. An owner's tiles in one group are its *share*. All cuts are across a
matrix's longer side. Every node computes the same plan from the same arguments.

A swarm's owners come and go, so there the shares are fixed, and each has rounds of its own.
"""

import bisect
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from fractions import Fraction
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...kernels.runtime import Array
from ...wire import shared_messages

# A block has at most the larger of so many values and this part of the model, unless it is square.
# That bounds the temporary memory.
_BLOCK_VALUES, _BLOCKS = 1 << 18, 32
# Each part and each group costs messages. So there are more parts than owners, and more than so
# many groups, only if each has so many bytes.
_FEW_GROUPS, _LEAST_BYTES = 4, 4096
_SLIVER = 0.02  # A part may be off by this fraction, if that avoids a cut.
# More shares divide more evenly among owners, but each costs messages and is whitened by itself.
# So their number grows with the fourth root of the size. These numbers have many divisors.
_SHARE_COUNTS, _LEAST_VALUES = (1, 2, 4, 12, 24, 48, 96), 2048
_STACKED_COLUMNS = 32  # A tensor with a last dimension this long is a stack of matrices.


class Region(NamedTuple):
    """A range along one axis of the matrix of the tensor with the number `tensor`."""

    tensor: int
    matrix: tuple[int, int]
    axis: int
    start: int
    length: int

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.matrix
        return (rows, self.length) if self.axis else (self.length, columns)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def of(self, tensor: Tensor) -> Tensor:
        """Return this region of a tensor, which is a view if the tensor is contiguous."""
        return tensor.reshape(self.matrix).narrow(self.axis, self.start, self.length)


class Tile(NamedTuple):
    """A part of a block with one owner.

    Attributes:
        block: the number of the block within its group.
        offset: where `region` starts within that block.
        data: the tile's bytes in the group's payload.
        first: how many of the group's values come before it.
    """

    region: Region
    block: int
    offset: int
    data: slice
    first: int

    def within(self, blocks: Tensor) -> Tensor:
        """Return this tile of its block, or of each one in a batch."""
        return blocks.narrow(self.region.axis - 2, self.offset, self.region.length)


class Share:
    """The tiles of one group that have one owner. They travel in one message.

    Attributes:
        data: its bytes in the group's payload.
        nbytes, starts, sizes: as in `shared_messages.Tiles`.
    """

    def __init__(self, tiles: list[Tile]) -> None:
        self.tiles, self.data = tiles, slice(tiles[0].data.start, tiles[-1].data.stop)
        self.starts: Array = np.array([tile.data.start - self.data.start for tile in tiles])
        self.sizes = {tile.first: tile.region.size for tile in tiles}
        self.nbytes: int = self.data.stop - self.data.start


class Group:
    """Blocks that are exchanged in the same round.

    Attributes:
        tiles: the tiles of each block.
        shares: the share of each owner that has one in this group.
        starts: where each of `tiles` begins in the payload, which has all shares end to end.
    """

    def __init__(self, blocks: list[Region], cuts: list[list[tuple[int, Region]]]) -> None:
        """`cuts` has the owner and the region of each block's tiles."""
        self.blocks, self.tiles = blocks, [list[Tile]() for _ in blocks]
        self.nbytes = first = 0
        by_owner: dict[int, list[Tile]] = {}
        places = sorted((owner, b, each) for b, cut in enumerate(cuts) for owner, each in cut)
        for owner, b, region in places:
            data = slice(self.nbytes, self.nbytes + shared_messages.tile_size(*region.shape))
            tile = Tile(region, b, region.start - blocks[b].start, data, first)
            by_owner.setdefault(owner, []).append(tile)
            bisect.insort(self.tiles[b], tile)
            self.nbytes, first = data.stop, first + region.size
        self.shares = {owner: Share(tiles) for owner, tiles in by_owner.items()}
        self.starts: Array = np.array([tile.data.start for tiles in self.tiles for tile in tiles])


class Plan:
    """Says which groups have their round in which step.

    Args:
        members: the number of nodes that send updates and receive moves.
        budget: the bytes that a node may send in a step.
        shortest: the least period. It keeps a group from having two rounds in flight.
        framed: returns what a message of a given length costs on a link.

    Attributes:
        period: the mean number of steps from one round of a group to its next.
        overhead: the fraction of the bytes that is not signs.
    """

    def __init__(
        self,
        shapes: Sequence[torch.Size],
        members: int,
        owners: Sequence[int],
        budget: float,
        shortest: int,
        framed: Callable[[int], int],
    ) -> None:
        size = sum(shape.numel() for shape in shapes)
        sign_bytes = size / 8 / len(owners) * (len(owners) + members - 2)
        steps = max(int(sign_bytes / budget), shortest)
        affordable = size // (8 * _LEAST_BYTES)
        parts = len(owners) * max(min(affordable // len(owners), steps), 1)
        blocks = _blocks(shapes, size)
        cuts = dict(zip(blocks, _cuts(blocks, parts, owners), strict=True))
        runs = _runs(blocks, min(max(affordable, _FEW_GROUPS), steps))
        self.groups = [Group(run, [cuts[block] for block in run]) for run in runs]
        costs = np.zeros((len(self.groups), len(owners)), np.int64)
        for row, group in zip(costs, self.groups, strict=True):
            for owner, share in group.shares.items():
                row += (cost := framed(shared_messages.length(share.nbytes)))
                row[owners.index(owner)] += (members - 2) * cost
        spent = costs.cumsum(0).max(1).tolist()
        self.period = max(spent[-1] / Fraction(budget), Fraction(shortest))
        self.overhead = 1 - sign_bytes / spent[-1]
        # Rounds are evenly spaced, and begin late enough that no node is ever over its budget.
        even = [Fraction(number, len(spent)) for number in range(len(spent))]
        lead = max(Fraction(each, spent[-1]) - at for each, at in zip(spent, even, strict=True))
        self._phases = [lead + at for at in even]

    def due(self, steps: int) -> list[int]:
        """Return the groups that have a round in the last of so many steps."""
        before, now = (steps - 1) / self.period, steps / self.period
        phases = ((n, phase) for n, phase in enumerate(self._phases) if now >= phase)
        return [n for n, phase in phases if math.floor(before - phase) < math.floor(now - phase)]


def fixed_shares(shapes: Sequence[torch.Size]) -> list[Group]:
    """Cut a model into a swarm's shares, each a group in which every block is one tile."""
    size = sum(shape.numel() for shape in shapes)
    count = max(n for n in _SHARE_COUNTS if n == 1 or size >= n * max(3 * n**3, _LEAST_VALUES))
    shares: dict[int, list[Region]] = {}
    for number, tile in itertools.chain(*_cuts(_blocks(shapes, size), count, range(count))):
        shares.setdefault(number, []).append(tile)
    return [Group(tiles, [[(0, tile)] for tile in tiles]) for tiles in shares.values()]


def _matrix(shape: torch.Size) -> tuple[int, int]:
    """Keep the rows of embeddings and of stacked experts whole, as those may be idle."""
    if len(shape) < 2:
        return 1, shape.numel()
    columns = shape[-1] if shape[-1] >= _STACKED_COLUMNS else shape.numel() // shape[0]
    return shape.numel() // columns, columns


def _blocks(shapes: Sequence[torch.Size], size: int) -> list[Region]:
    most, blocks = max(_BLOCK_VALUES, size // _BLOCKS), []
    for tensor, matrix in enumerate(map(_matrix, shapes)):
        short, long = sorted(matrix)
        count, axis = min(-(-short * long // most), long // short), int(matrix[1] > matrix[0])
        cuts = itertools.pairwise(long * n // count for n in range(count + 1))
        blocks += [Region(tensor, matrix, axis, start, stop - start) for start, stop in cuts]
    return blocks


def _runs(blocks: list[Region], count: int) -> list[list[Region]]:
    """Divide the blocks into at most `count` runs of about equal size."""
    sizes = np.array([block.size for block in blocks])
    numbers = (2 * sizes.cumsum() - sizes) * count // (2 * sizes.sum())
    runs = itertools.groupby(zip(numbers.tolist(), blocks, strict=True), lambda pair: pair[0])
    return [[block for _, block in run] for _, run in runs]


def _cuts(
    blocks: list[Region], parts: int, owners: Sequence[int]
) -> Iterator[list[tuple[int, Region]]]:
    """Yield the owner and the region of each block's tiles, for so many parts of equal bytes."""
    costs = np.array([shared_messages.tile_size(*block.shape) for block in blocks])
    ends = np.append(0, costs.cumsum()) * parts / costs.sum()
    for block, (begin, end) in zip(blocks, itertools.pairwise(ends.tolist()), strict=True):
        lines = block.length / (end - begin)  # A part has so many of this block's rows or columns.
        inside = range(math.ceil(begin + _SLIVER), math.ceil(end - _SLIVER))
        cuts = sorted({0, block.length, *(round((n - begin) * lines) for n in inside)})
        yield [
            (
                owners[int(begin + (start + stop) / 2 / lines) % len(owners)],
                block._replace(start=block.start + start, length=stop - start),
            )
            for start, stop in itertools.pairwise(cuts)
        ]
