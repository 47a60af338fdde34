"""Compresses a model-sized difference into ternary terms, and packs those as integer arrays.

`compress` runs `ternary` over the tiles of every tensor. `pack` turns the result into the parts of
a message, and `unpack` turns those into the `Terms` that `kernels.terms` adds to tensors.
"""

import math
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import MessageError
from ..kernels import transfer
from ..kernels.runtime import Array
from ..kernels.terms import DeviceSymbols, Terms, lengths, span
from ..kernels.tiles import TileGroup, Tiling
from . import ternary

PARTS = 3  # `pack` returns this many arrays, of which the last holds the symbols.


class Difference(NamedTuple):
    """Describes gain · (x + lookahead · (x − trail) − reference − in_flight) for each tensor.

    The difference is computed a few tiles at a time, so it never takes a model's worth of memory.
    `in_flight` may be empty, and so may `trail` if every lookahead is 0.
    """

    x: Sequence[Tensor]
    reference: Sequence[Tensor]
    trail: Sequence[Tensor]
    in_flight: Sequence[Tensor]
    lookaheads: Sequence[float]
    gains: Sequence[float]


def _evaluate(difference: Difference, group: TileGroup, out: Tensor) -> None:
    """Fill `out` with the difference over one group of tiles."""
    x, reference, trail, in_flight, lookaheads, gains = difference
    ahead, t = group.view(x), group.tensor
    if lookaheads[t]:
        ahead = torch.lerp(ahead, group.view(trail), -lookaheads[t], out=out)
    torch.sub(ahead, group.view(reference), out=out)
    if in_flight:
        out.sub_(group.view(in_flight))
    if gains[t] != 1:
        out.mul_(gains[t])


class TensorTerms(NamedTuple):
    """Holds one tensor's terms on the host.

    Attributes:
        sign: 1 if the terms are products, and −1 if they are planes.
        exponents: the logarithms of the scales, with a row for each term and a column for each
            tile.
        symbols: the values −1, 0 and 1, with a row for each term.
        captured: the fraction of the squared difference that the terms remove. It is NaN if the
            difference is not finite.
    """

    tensor: int
    sign: int
    exponents: Array
    symbols: Array
    captured: float


def _starts(sizes: Array) -> Array:
    return np.concatenate([[0], sizes.cumsum()])


@torch.inference_mode()  # This saves a sixth of the time on small matrices.
def compress(
    difference: Difference,
    tiling: Tiling,
    counts: Array,
    generator: torch.Generator,
    precise: bool,
) -> tuple[list[TensorTerms], DeviceSymbols | None]:
    """Approximate tensor t of a difference by `counts[t]` products, or `-counts[t]` planes.

    Returns the terms on the host. For tensors on a device it also returns the symbols that are
    still there, and the host waits for that device only once. With `precise`, the search for
    products is slower and more accurate.
    """
    if not counts.any():
        return [], None
    like, starts = difference.x[0], _starts(abs(counts) * lengths(tiling, counts))
    symbols = transfer.trit_buffer(int(starts[-1]), like)
    order, numbers = [], []
    for count, batch in _batches(tiling, like, counts):
        tiles = [group.tiles for group in batch]
        matrices = like.new_empty(sum(tiles), batch[0].rows, batch[0].columns)
        for group, its in zip(batch, matrices.split(tiles), strict=True):
            _evaluate(difference, group, its.view(group.shape))
        found = (
            ternary.factors(matrices, count, generator, precise)
            if count > 0
            else ternary.planes(matrices, -count)
        )
        for group, its in zip(batch, found.symbols.split(tiles), strict=True):
            rows = symbols[starts[group.tensor] : starts[group.tensor + 1]].view(abs(count), -1)
            rows[:, span(group, count)].view(abs(count), len(its), -1).copy_(its.transpose(0, 1))
        numbers.append(torch.cat([found.norms, found.captured, found.scales], 1).flatten())
        order += batch
    on_device = None if like.is_cpu else DeviceSymbols(transfer.packed_trits(symbols), starts)
    codes, floats = transfer.fetch(on_device.trits if on_device else symbols, torch.cat(numbers))
    on_host = transfer.trits_on_host(codes) if on_device else codes
    compressed = [
        _tensor_terms(t, int(counts[t]), table, on_host[starts[t] : starts[t + 1]])
        for t, table in _by_tensor(order, counts, floats)
    ]
    return compressed, on_device


def _batches(tiling: Tiling, like: Tensor, counts: Array) -> Iterator[tuple[int, list[TileGroup]]]:
    """Yield batches of tile groups with one tile shape and one count of terms, and that count."""
    alike, most = defaultdict(list), tiling.batch(like)
    for count, groups in zip(counts.tolist(), tiling.groups(like), strict=True):
        for group in groups if count else ():
            alike[count, group.rows, group.columns].append(group)
    for (count, rows, columns), groups in alike.items():
        batch: list[TileGroup] = []
        for group in groups:
            if batch and sum(each.tiles for each in (*batch, group)) * rows * columns > most:
                yield count, batch
                batch = []
            batch.append(group)
        yield count, batch


def _by_tensor(order: list[TileGroup], counts: Array, floats: Array) -> Iterator[tuple[int, Array]]:
    """Yield each tensor's index and a table of its tiles' norms, captured fractions and scales."""
    rows, at = defaultdict(list), 0
    for group in order:
        size = group.tiles * (2 + abs(counts[group.tensor]))
        rows[group.tensor].append((group.tile, floats[at : at + size].reshape(group.tiles, -1)))
        at += size
    for t in sorted(rows):
        yield t, np.concatenate([table for _, table in sorted(rows[t])], dtype=np.float64)


def _tensor_terms(tensor: int, count: int, table: Array, symbols: Array) -> TensorTerms:
    """Round a tensor's scales to exponents, and drop any trailing terms that are zero.

    Any other scale of 0 has symbols of 0, so it may take the smallest exponent.
    """
    with np.errstate(all="ignore"):
        weights = (table[:, 0] / table[:, 0].max()) ** 2
        captured = float(weights @ table[:, 1] / weights.sum())
        exponents = np.rint(np.log2(table[:, 2:].T) * ternary.STEPS_PER_OCTAVE)
    symbols = symbols.reshape(abs(count), -1)
    if not (nonzero := np.isfinite(exponents)).all():
        kept = np.flatnonzero(nonzero.any(1)).max(initial=-1) + 1
        exponents[~nonzero] = exponents[nonzero].min() if kept else 0
        exponents, symbols = exponents[:kept], symbols[:kept]
    return TensorTerms(tensor, 1 if count > 0 else -1, exponents, symbols, captured)


def shortened(compressed: Sequence[TensorTerms]) -> list[TensorTerms]:
    """Drop the last eighth of each tensor's terms, and at least one term."""
    return [
        each._replace(exponents=each.exponents[:kept], symbols=each.symbols[:kept])
        for each in compressed
        if (kept := 7 * len(each.symbols) // 8)
    ]


def pack(compressed: Sequence[TensorTerms], tensors: int) -> list[Array]:
    """Return the parts of a message, or no parts if there are no terms.

    The parts are each tensor's count of terms, the differences between successive exponents, and
    the symbols.
    """
    counts = np.zeros(tensors, np.int64)
    for each in compressed:
        counts[each.tensor] = each.sign * len(each.symbols)
    if not counts.any():
        return []
    exponents = np.concatenate([[0], *(each.exponents.ravel() for each in compressed)])
    symbols = np.concatenate([each.symbols.ravel() for each in compressed], dtype=np.int16)
    return [counts, np.diff(exponents.astype(np.int64)), symbols]


def unpack(parts: Sequence[Array], tiling: Tiling, like: Tensor) -> Terms | None:
    """Return the terms in a message, or None if it is empty. Raise MessageError if malformed."""
    if not parts:
        return None
    _require(len(parts) == PARTS and len(parts[0]) == len(tiling.tiles))
    counts, steps, symbols = parts[0].astype(np.int64), parts[1], parts[2]
    _require(-len(steps) <= counts.min() <= counts.max() <= len(steps) > 0)
    sizes = abs(counts) * tiling.tiles, abs(counts) * lengths(tiling, counts).astype(np.float64)
    _require(sizes[0].sum() == len(steps) and sizes[1].sum() == len(symbols))
    octaves = steps.cumsum(dtype=np.float64) / ternary.STEPS_PER_OCTAVE
    _require(octaves.max() < 0.6 * math.log2(torch.finfo(like.dtype).max))
    _require(-1 <= symbols.min() <= symbols.max() <= 1)
    return Terms(
        counts,
        np.exp2(octaves).astype(f"f{like.element_size()}"),
        _starts(sizes[0]),
        symbols.astype(np.int16, copy=False),
        _starts(sizes[1].astype(np.int64)),
    )


def _require(condition: object) -> None:
    if not condition:
        raise MessageError(
            "a message's terms do not fit this model. It changed nothing; resume every rank from "
            "one checkpoint."
        )
