"""Adding sums of ternary terms to tensors.

In each tile a term has a scale and a pattern of −1, 0 and 1. The pattern of a *product* is the
outer product of a left and a right vector, and a *plane* has a symbol for every value.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import terms_loops, transfer
from .portable import product
from .runtime import Array, use_loops
from .tiles import Patch, Tiling


class Terms(NamedTuple):
    """A model's. Scales and symbols go by tensor, then by term, and then by tile.

    Attributes:
        counts: each tensor's products or, if negative, planes.
        scale_starts, symbol_starts: where each tensor's begin.
    """

    counts: Array
    scales: Array
    scale_starts: Array
    symbols: Array
    symbol_starts: Array


class Aboard(NamedTuple):
    """The same symbols on a device, as `transfer.packed_trits`, and where each tensor's begin."""

    trits: Tensor
    starts: Array


class Target(NamedTuple):
    """Contiguous tensors, and how much they get of the first terms and of the second."""

    tensors: Sequence[Tensor]
    first: float
    second: float = 0.0


def lengths(tiling: Tiling, counts: Array) -> Array:
    """The symbols in one term of each tensor."""
    return np.where(counts > 0, tiling.edges, tiling.areas)


def span(patch: Patch, count: int) -> slice:
    """Its symbols within a term."""
    if count > 0:
        return slice(patch.edge, patch.edge + patch.tiles * (patch.rows + patch.columns))
    return slice(patch.area, patch.area + patch.tiles * patch.rows * patch.columns)


def add(
    tiling: Tiling,
    targets: Sequence[Target],
    first: Terms | None,
    second: Terms | None = None,
    aboard: Aboard | None = None,
) -> None:
    """Equal weights give the same bits whichever terms come first.

    Args:
        targets: the first has the working dtype, and others may be bfloat16.
        aboard: of the first terms, which saves carrying them to the device.
    """
    like = targets[0].tensors[0]
    if use_loops(like):
        _add_in_loops(tiling, targets, first, second)
        return
    one, two = _Expander(tiling, like, first, aboard), _Expander(tiling, like, second, None)
    for patches in tiling.patches(like):
        for patch in patches:
            _add_patch(patch, targets, one.values(patch), two.values(patch))


def _add_in_loops(
    tiling: Tiling, targets: Sequence[Target], first: Terms | None, second: Terms | None
) -> None:
    if given := first or second:
        nothing = given._replace(counts=np.zeros_like(given.counts))
        terms_loops.add(
            tiling.regions,
            np.stack([tiling.tiles, tiling.edges, tiling.areas]),
            np.array([list(map(Tensor.data_ptr, each.tensors)) for each in targets], np.int64),
            np.array([each.tensors[0].dtype == torch.bfloat16 for each in targets]),
            np.array([each[1:] for each in targets], given.scales.dtype),
            first or nothing,
            second or nothing,
        )


def _add_patch(
    patch: Patch, targets: Sequence[Target], one: Tensor | None, two: Tensor | None
) -> None:
    mixed: dict[float, Tensor] = {}
    for tensors, first, second in targets:
        if one is not None and two is not None and first and second:
            if first / second not in mixed:
                mixed[first / second] = torch.add(two, one, alpha=first / second)
            patch.of(tensors).add_(mixed[first / second], alpha=second)
        elif one is not None and first:
            patch.of(tensors).add_(one, alpha=first)
        elif two is not None and second:
            patch.of(tensors).add_(two, alpha=second)


class _Expander:
    """Turns terms into values, a patch at a time and tensor after tensor."""

    def __init__(
        self, tiling: Tiling, like: Tensor, terms: Terms | None, aboard: Aboard | None
    ) -> None:
        self._tiling, self._terms, self._tensor = tiling, terms, -1
        if terms is not None:
            self._lengths = lengths(tiling, terms.counts).tolist()
            self._all_scales = transfer.upload(terms.scales, like.device)
            if aboard is None and not like.is_cpu:
                trits = transfer.trits_to_device(terms.symbols, like.device)
                aboard = Aboard(trits, terms.symbol_starts)
        self._aboard = aboard

    def values(self, patch: Patch) -> Tensor | None:
        if self._terms is None or not (count := int(self._terms.counts[patch.tensor])):
            return None
        if patch.tensor != self._tensor:
            self._turn_to(self._terms, patch.tensor, abs(count))
        scales = self._scales[:, patch.tile : patch.tile + patch.tiles].T[..., None]
        symbols = self._symbols[:, span(patch, count)].view(abs(count), patch.tiles, -1)
        rows = scales.new_empty(patch.tiles, *symbols.shape[::2]).copy_(symbols.transpose(0, 1))
        if count < 0:
            return product(scales.mT, rows).view(patch.shape)
        left, right = rows[..., : patch.rows], rows[..., patch.rows :]
        return product(left.mul_(scales).mT, right).view(patch.shape)

    def _turn_to(self, terms: Terms, t: int, count: int) -> None:
        start, length = int(terms.scale_starts[t]), count * self._lengths[t]
        self._scales = self._all_scales[start:][: count * self._tiling.tiles[t]].view(count, -1)
        if self._aboard is None:
            symbols = torch.from_numpy(terms.symbols[terms.symbol_starts[t] :][:length])
        else:
            symbols = transfer.unpacked_trits(
                self._aboard.trits, int(self._aboard.starts[t]), length
            )
        self._tensor, self._symbols = t, symbols.view(count, -1)
