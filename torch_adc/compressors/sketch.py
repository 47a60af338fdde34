"""A model-sized difference as ternary terms, and those as three arrays of integers."""

import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import MessageError
from ..kernels import transfer
from ..kernels.runtime import Array
from ..kernels.terms import Aboard, Terms, lengths, span
from ..kernels.tiles import Patch, Tiling
from . import ternary

Writer = Callable[[Patch, Tensor], None]


class Piece(NamedTuple):
    """One tensor's terms, on the host. Both arrays have a row for each.

    Attributes:
        sign: 1 for products, and −1 for planes.
        captured: as in `ternary.Found`.
    """

    tensor: int
    sign: int
    exponents: Array
    symbols: Array
    captured: float


def _starts(sizes: Array) -> Array:
    return np.concatenate([[0], sizes.cumsum()])


@torch.inference_mode()  # saves a sixth of the time on small matrices
def compress(
    tiling: Tiling,
    like: Tensor,
    counts: Array,
    write: Writer,
    generator: torch.Generator,
    precise: bool,
) -> tuple[list[Piece], Aboard | None]:
    """Tensor t gets `counts[t]` terms. Waits for a device once, and leaves the symbols on it too.

    Args:
        write: fills its second argument with a patch of the difference.
        precise: as in `ternary.factors`.
    """
    if not counts.any():
        return [], None
    starts = _starts(abs(counts) * lengths(tiling, counts))
    symbols = transfer.room_for_trits(int(starts[-1]), like)
    order, numbers = [], []
    for count, batch in _batches(tiling, like, counts):
        tiles = [patch.tiles for patch in batch]
        matrices = like.new_empty(sum(tiles), batch[0].rows, batch[0].columns)
        for patch, its in zip(batch, matrices.split(tiles), strict=True):
            write(patch, its.view(patch.shape))
        found = (
            ternary.factors(matrices, count, generator, precise)
            if count > 0
            else ternary.planes(matrices, -count)
        )
        for patch, its in zip(batch, found.symbols.split(tiles), strict=True):
            rows = symbols[starts[patch.tensor] : starts[patch.tensor + 1]].view(abs(count), -1)
            rows[:, span(patch, count)].view(abs(count), len(its), -1).copy_(its.transpose(0, 1))
        numbers.append(torch.cat([found.norms, found.captured, found.scales], 1).flatten())
        order += batch
    aboard = None if like.is_cpu else Aboard(transfer.packed_trits(symbols), starts)
    codes, floats = transfer.fetch(aboard.trits if aboard else symbols, torch.cat(numbers))
    on_host = transfer.trits_on_host(codes) if aboard else codes
    pieces = [
        _piece(t, int(counts[t]), table, on_host[starts[t] : starts[t + 1]])
        for t, table in _by_tensor(order, counts, floats)
    ]
    return pieces, aboard


def _batches(tiling: Tiling, like: Tensor, counts: Array) -> Iterator[tuple[int, list[Patch]]]:
    """Patches of any tensors whose tiles are alike, and their count of terms."""
    alike, most = defaultdict(list), tiling.batch(like)
    for count, patches in zip(counts.tolist(), tiling.patches(like), strict=True):
        for patch in patches if count else ():
            alike[count, patch.rows, patch.columns].append(patch)
    for (count, rows, columns), patches in alike.items():
        batch: list[Patch] = []
        for patch in patches:
            if batch and sum(each.tiles for each in (*batch, patch)) * rows * columns > most:
                yield count, batch
                batch = []
            batch.append(patch)
        yield count, batch


def _by_tensor(order: list[Patch], counts: Array, floats: Array) -> Iterator[tuple[int, Array]]:
    """With a row for each tile: its norm, the share that is captured, and the scales."""
    rows, at = defaultdict(list), 0
    for patch in order:
        size = patch.tiles * (2 + abs(counts[patch.tensor]))
        rows[patch.tensor].append((patch.tile, floats[at : at + size].reshape(patch.tiles, -1)))
        at += size
    for t in sorted(rows):
        yield t, np.concatenate([table for _, table in sorted(rows[t])], dtype=np.float64)


def _piece(tensor: int, count: int, table: Array, symbols: Array) -> Piece:
    """Without any last terms that are nothing. Elsewhere a scale of 0 goes with symbols of 0."""
    with np.errstate(all="ignore"):
        weights = (table[:, 0] / table[:, 0].max()) ** 2
        captured = float(weights @ table[:, 1] / weights.sum())
        exponents = np.rint(np.log2(table[:, 2:].T) * ternary.STEPS_AN_OCTAVE)
    symbols = symbols.reshape(abs(count), -1)
    if not (something := np.isfinite(exponents)).all():
        kept = np.flatnonzero(something.any(1)).max(initial=-1) + 1
        exponents[~something] = exponents[something].min() if kept else 0
        exponents, symbols = exponents[:kept], symbols[:kept]
    return Piece(tensor, 1 if count > 0 else -1, exponents, symbols, captured)


def shortened(pieces: Sequence[Piece]) -> list[Piece]:
    """Without the last eighth of each tensor's terms, and at least one."""
    return [
        piece._replace(exponents=piece.exponents[:kept], symbols=piece.symbols[:kept])
        for piece in pieces
        if (kept := 7 * len(piece.symbols) // 8)
    ]


def pack(pieces: Sequence[Piece], tensors: int) -> list[Array]:
    """The count of each tensor, the steps from one scale's exponent to the next, and symbols."""
    counts = np.zeros(tensors, np.int64)
    counts[[each.tensor for each in pieces]] = [each.sign * len(each.symbols) for each in pieces]
    if not counts.any():
        return []
    exponents = np.concatenate([[0], *(each.exponents.ravel() for each in pieces)])
    symbols = np.concatenate([each.symbols.ravel() for each in pieces], dtype=np.int16)
    return [counts, np.diff(exponents.astype(np.int64)), symbols]


def unpack(parts: Sequence[Array], tiling: Tiling, like: Tensor) -> Terms | None:
    """None if there are none. Checks all that `pack` promises."""
    if not parts:
        return None
    _require(len(parts) == 3 and len(parts[0]) == len(tiling.tiles))
    counts, steps, symbols = parts[0].astype(np.int64), parts[1], parts[2]
    _require(-len(steps) <= counts.min() <= counts.max() <= len(steps) > 0)
    sizes = abs(counts) * tiling.tiles, abs(counts) * lengths(tiling, counts).astype(np.float64)
    _require(sizes[0].sum() == len(steps) and sizes[1].sum() == len(symbols))
    octaves = steps.cumsum(dtype=np.float64) / ternary.STEPS_AN_OCTAVE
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
