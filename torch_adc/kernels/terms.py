"""Adds sums of ternary terms to tensors.

In each tile of a matrix, a *term* is a scale times a pattern of the *symbols* −1, 0 and 1. The
pattern of a *product* is the outer product of a left and a right vector. The pattern of a *plane*
has a symbol for every value.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import transfer
from .bfloat import nearest, widen
from .portable import product
from .runtime import Array, compiled, use_loops
from .scattered import values_at
from .sums import LANES, padded, sum_rows
from .tiles import TileGroup, Tiling


class Terms(NamedTuple):
    """Holds the terms of a whole model. Scales and symbols are ordered by tensor, term and tile.

    Attributes:
        counts: each tensor's number of products or, as a negative number, its number of planes.
        scale_starts, symbol_starts: the index at which each tensor's scales and symbols begin.
    """

    counts: Array
    scales: Array
    scale_starts: Array
    symbols: Array
    symbol_starts: Array

    def only(self, mask: Array) -> "Terms":
        """Return the terms of the tensors that a mask selects."""
        return self._replace(counts=self.counts * mask)


class DeviceSymbols(NamedTuple):
    """Holds symbols on a device, packed five to a byte, and where each tensor's symbols begin."""

    trits: Tensor
    starts: Array


class Target(NamedTuple):
    """Names contiguous tensors to add to, and the weights of the first and the second terms."""

    tensors: Sequence[Tensor]
    first: float
    second: float = 0.0


def lengths(tiling: Tiling, counts: Array) -> Array:
    """Return the number of symbols in one term of each tensor."""
    return np.where(counts > 0, tiling.factor_lengths, tiling.value_counts)


def span(group: TileGroup, count: int) -> slice:
    """Return where a group of tiles has its symbols within one term of its tensor."""
    if count > 0:
        start, per_tile = group.factor_start, group.rows + group.columns
    else:
        start, per_tile = group.value_start, group.rows * group.columns
    return slice(start, start + group.tiles * per_tile)


def add(
    tiling: Tiling,
    targets: Sequence[Target],
    first: Terms | None,
    second: Terms | None = None,
    on_device: DeviceSymbols | None = None,
) -> None:
    """Add a weighted sum of two sets of terms to each target.

    If a target's two weights are equal, swapping the terms does not change a bit of the result.

    Args:
        targets: the tensors and their weights. The first target sets the dtype of the arithmetic,
            and the others may be bfloat16.
        on_device: the symbols of `first`, if they are on the device already, which saves a
            transfer.
    """
    like = targets[0].tensors[0]
    if use_loops(like):
        _add_in_loops(tiling, targets, first, second)
        return
    one, two = _Expander(tiling, like, first, on_device), _Expander(tiling, like, second, None)
    for groups in tiling.groups(like):
        for group in groups:
            _add_in_torch(group, targets, one.values(group), two.values(group))


def _add_in_loops(
    tiling: Tiling, targets: Sequence[Target], first: Terms | None, second: Terms | None
) -> None:
    if given := first or second:
        nothing = given._replace(counts=np.zeros_like(given.counts))
        _add_loop(
            tiling.regions,
            np.stack([tiling.tiles, tiling.factor_lengths, tiling.value_counts]),
            np.array([list(map(Tensor.data_ptr, each.tensors)) for each in targets], np.int64),
            np.array([each.tensors[0].dtype == torch.bfloat16 for each in targets]),
            np.array([each[1:] for each in targets], given.scales.dtype),
            first or nothing,
            second or nothing,
        )


@compiled
def _band(terms: Terms, region: Array, sizes: Array, band: int) -> tuple[Array, Array, Array]:
    """Return the scales, symbol offsets and right vectors of the terms in one row of tiles."""
    t, _, _, _, across, rows, columns, tile, factor_start, value_start = region
    count, (tiles, factor_lengths, value_counts) = terms.counts[t], sizes[:, t]
    first, each, length = (
        (factor_start, rows + columns, factor_lengths)
        if count > 0
        else (value_start, rows * columns, value_counts)
    )
    scales = np.empty((across, abs(count)), terms.scales.dtype)
    starts = np.empty(scales.shape, np.uint64)
    rights = np.zeros((across, max(count, 0), padded(columns)), scales.dtype)
    for j in range(across):
        number = band * across + j
        for k in range(abs(count)):
            scales[j, k] = terms.scales[terms.scale_starts[t] + k * tiles + tile + number]
            starts[j, k] = start = terms.symbol_starts[t] + k * length + first + number * each
            if count > 0:
                right, given = rights[j, k], terms.symbols[start + rows :]
                for i in range(columns):
                    right[i] = given[i]
    return scales, starts, rights


@compiled
def _expand(
    symbols: Array,
    band: tuple[Array, Array, Array],
    row: int,
    columns: int,
    scratch: tuple[Array, Array],
    line: Array,
) -> None:
    """Fill `line` with one matrix row of a row of tiles, skipping zeros in the left vectors."""
    (scales, starts, rights), (picks, weights) = band, scratch
    for j in range(len(scales)):
        if rights.shape[1]:
            found = np.uint64(0)
            for k in range(scales.shape[1]):
                sign = symbols[starts[j, k] + np.uint64(row)]
                picks[found], weights[found] = k, sign * scales[j, k]
                found += np.uint64(sign != 0)
            sum_rows(rights[j], picks, weights, int(found), line, j * columns)
        else:
            part = line[j * columns : (j + 1) * columns]
            part[:] = 0
            for k in range(scales.shape[1]):
                plane, scale = symbols[np.int64(starts[j, k]) + row * columns :], scales[j, k]
                for i in range(columns):
                    part[i] += plane[i] * scale


@compiled
def _add_loop(
    regions: Array,
    sizes: Array,
    addresses: Array,
    is_bfloat16: Array,
    shares: Array,
    first: Terms,
    second: Terms,
) -> None:
    """Add the terms to all targets in one pass on a CPU.

    Each target has a row of tensor `addresses`, a flag in `is_bfloat16`, and its two weights in
    `shares`.
    """
    bits, most = np.empty(0, np.int16), 0
    for t in range(len(first.counts)):
        most = max(most, first.counts[t], second.counts[t])
    scratch = np.empty(most + 1, np.uint32), np.empty(most + 1, shares.dtype)
    for region in regions:
        t, width, offset, down, across, rows, columns = region[:7]
        some, others, length = first.counts[t] != 0, second.counts[t] != 0, across * columns
        one, two = np.zeros((2, length + LANES), shares.dtype)
        for band in range(down if some or others else 0):
            mine, theirs = _band(first, region, sizes, band), _band(second, region, sizes, band)
            for row in range(rows):
                if some:
                    _expand(first.symbols, mine, row, columns, scratch, one)
                if others:
                    _expand(second.symbols, theirs, row, columns, scratch, two)
                at = offset + (band * rows + row) * width
                for target in range(len(shares)):
                    a, b = shares[target, 0], shares[target, 1]
                    if not ((a and some) or (b and others)):
                        continue
                    if is_bfloat16[target]:
                        halves = values_at(addresses[target, t] + 2 * at, length, bits)
                        for i in range(length):
                            halves[i] = nearest(widen(halves[i]) + (a * one[i] + b * two[i]))
                    else:
                        values = values_at(addresses[target, t] + one.itemsize * at, length, one)
                        for i in range(length):
                            values[i] += a * one[i] + b * two[i]


def _add_in_torch(
    group: TileGroup, targets: Sequence[Target], one: Tensor | None, two: Tensor | None
) -> None:
    mixed: dict[float, Tensor] = {}
    for tensors, first, second in targets:
        if one is not None and two is not None and first and second:
            if first / second not in mixed:
                mixed[first / second] = torch.add(two, one, alpha=first / second)
            group.view(tensors).add_(mixed[first / second], alpha=second)
        elif one is not None and first:
            group.view(tensors).add_(one, alpha=first)
        elif two is not None and second:
            group.view(tensors).add_(two, alpha=second)


class _Expander:
    """Turns terms into dense values with torch, one group of tiles at a time, in tensor order."""

    def __init__(
        self, tiling: Tiling, like: Tensor, terms: Terms | None, on_device: DeviceSymbols | None
    ) -> None:
        self._tiling, self._terms, self._tensor = tiling, terms, -1
        if terms is not None:
            self._lengths = lengths(tiling, terms.counts).tolist()
            self._all_scales = transfer.upload(terms.scales, like.device)
            if on_device is None and not like.is_cpu:
                trits = transfer.trits_to_device(terms.symbols, like.device)
                on_device = DeviceSymbols(trits, terms.symbol_starts)
        self._on_device = on_device

    def values(self, group: TileGroup) -> Tensor | None:
        if self._terms is None or not (count := int(self._terms.counts[group.tensor])):
            return None
        if group.tensor != self._tensor:
            self._load_tensor(self._terms, group.tensor, abs(count))
        scales = self._scales[:, group.tile : group.tile + group.tiles].T[..., None]
        symbols = self._symbols[:, span(group, count)].view(abs(count), group.tiles, -1)
        rows = scales.new_empty(group.tiles, *symbols.shape[::2]).copy_(symbols.transpose(0, 1))
        if count < 0:
            return product(scales.mT, rows).view(group.shape)
        left, right = rows[..., : group.rows], rows[..., group.rows :]
        return product(left.mul_(scales).mT, right).view(group.shape)

    def _load_tensor(self, terms: Terms, t: int, count: int) -> None:
        start, length = int(terms.scale_starts[t]), count * self._lengths[t]
        self._scales = self._all_scales[start:][: count * self._tiling.tiles[t]].view(count, -1)
        if self._on_device is None:
            symbols = torch.from_numpy(terms.symbols[terms.symbol_starts[t] :][:length])
        else:
            symbols = transfer.unpacked_trits(
                self._on_device.trits, int(self._on_device.starts[t]), length
            )
        self._tensor, self._symbols = t, symbols.view(count, -1)
