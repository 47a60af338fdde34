"""A model-sized difference as ternary terms, and those as three arrays of integers."""

import functools
import math
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..errors import MessageError
from ..kernels import ferry
from ..kernels.runtime import Array
from . import ternary

_BATCH = 1 << 20  # values that are worked on at once, unless one tensor has more
_THIN, _FOLDED = 8, 512  # a matrix with a shorter side and more values is folded anew

Writer = Callable[[int, Tensor], None]


@functools.cache
def matrix_shape(shape: torch.Size) -> tuple[int, int]:
    """The squarest matrix that keeps the tensor's dimensions whole, unless that is very thin."""
    size = math.prod(shape)

    def squarest(heights: Iterator[int]) -> int:
        return min(heights, key=lambda rows: rows + size // rows)

    rows = squarest(math.prod(shape[:cut]) for cut in range(len(shape) + 1))
    if min(rows, size // rows) < _THIN and size > _FOLDED:
        rows = squarest(h for h in range(1, math.isqrt(size) + 1) if size % h == 0)
    return rows, size // rows


class Piece(NamedTuple):
    """One tensor's terms, on the host.

    Attributes:
        terms: how many are products of factors or, if negative, planes.
        captured: as in `ternary.Terms`.
    """

    tensor: int
    terms: int
    exponents: Array
    symbols: Array
    captured: float


@torch.inference_mode()  # saves a sixth of the time on small matrices
def compress(
    like: Sequence[Tensor],
    counts: Array,
    write: Writer,
    generator: torch.Generator,
    precise: bool,
) -> list[Piece]:
    """`write(t, out)` fills `out` with tensor t's difference, which gets `counts[t]` terms.

    `precise` is as in `ternary.factors`.
    """
    alike = defaultdict(list)
    for t in np.flatnonzero(counts).tolist():
        alike[matrix_shape(like[t].shape), int(counts[t])].append(t)
    order, found = [], []
    for (shape, count), tensors in alike.items():
        most = max(_BATCH // math.prod(shape), 1)
        for batch in (tensors[at : at + most] for at in range(0, len(tensors), most)):
            matrices = like[0].new_empty(len(batch), *shape)
            for t, matrix in zip(batch, matrices, strict=True):
                write(t, matrix.view(like[t].shape))
            found.append(
                ternary.factors(matrices, count, generator, precise)
                if count > 0
                else ternary.planes(matrices, -count)
            )
            order += batch
    return sorted(_on_host(order, counts, like, found), key=lambda p: p.tensor) if found else []


def _on_host(
    order: list[int], counts: Array, like: Sequence[Tensor], found: list[ternary.Terms]
) -> Iterator[Piece]:
    all_symbols, floats, captured = ferry.fetched(
        torch.cat([terms.symbols.flatten() for terms in found]),
        ternary.exponents(torch.cat([terms.scales.flatten() for terms in found])),
        torch.cat([terms.captured for terms in found]),
    )
    for t, share in zip(order, captured.tolist(), strict=True):
        count = int(counts[t])
        length = abs(count) * _term_length(like[t].shape, count)
        symbols, all_symbols = all_symbols[:length].reshape(abs(count), -1), all_symbols[length:]
        powers, floats = floats[: abs(count)], floats[abs(count) :]
        if not (something := np.isfinite(powers)).all():
            symbols, powers = symbols[something], powers[something]
        yield Piece(t, len(powers) * (1 if count > 0 else -1), powers, symbols.ravel(), share)


def _term_length(shape: torch.Size, count: int) -> int:
    return sum(matrix_shape(shape)) if count > 0 else math.prod(shape)


def shortened(pieces: Sequence[Piece]) -> list[Piece]:
    """Without the last eighth of each tensor's terms, and at least one."""
    shorter = []
    for piece in pieces:
        if kept := 7 * abs(piece.terms) // 8:
            length = len(piece.symbols) // abs(piece.terms) * kept
            shorter.append(
                piece._replace(
                    terms=kept if piece.terms > 0 else -kept,
                    exponents=piece.exponents[:kept],
                    symbols=piece.symbols[:length],
                )
            )
    return shorter


def pack(pieces: Sequence[Piece], tensors: int) -> list[Array]:
    """The count of each tensor, the steps from one scale's exponent to the next, and symbols."""
    counts = np.zeros(tensors, np.int64)
    counts[[piece.tensor for piece in pieces]] = [piece.terms for piece in pieces]
    if not counts.any():
        return []
    exponents = np.concatenate([[0], *(piece.exponents for piece in pieces)]).astype(np.int64)
    return [counts, np.diff(exponents), np.concatenate([piece.symbols for piece in pieces])]


def unpack(parts: Sequence[Array], like: Sequence[Tensor]) -> dict[int, tuple[Tensor, Tensor]]:
    """By tensor, two matrices whose product has its values. Checks all that `pack` promises."""
    if not parts:
        return {}
    _require(len(parts) == 3 and len(parts[0]) == len(like))
    counts = parts[0].tolist()
    lengths = [abs(c) * _term_length(x.shape, c) for c, x in zip(counts, like, strict=True)]
    _require(sum(map(abs, counts)) == len(parts[1]) > 0 and sum(lengths) == len(parts[2]))
    octaves = parts[1].cumsum(dtype=np.float64) / ternary.STEPS_AN_OCTAVE
    _require(octaves.max() < 0.6 * math.log2(torch.finfo(like[0].dtype).max))
    _require(-1 <= parts[2].min() <= parts[2].max() <= 1)
    scales = like[0].new_tensor(np.exp2(octaves)).split(list(map(abs, counts)))
    device = like[0].device
    arrived = torch.from_numpy(parts[2]) if like[0].is_cpu else ferry.to_device(parts[2], device)
    symbols = arrived.to(like[0].dtype).split(lengths)
    products = {}
    for t, count in enumerate(counts):
        if count:
            terms, rows = symbols[t].view(abs(count), -1), matrix_shape(like[t].shape)[0]
            products[t] = (
                (terms[:, :rows].T * scales[t], terms[:, rows:])
                if count > 0
                else (scales[t][None], terms)
            )
    return products


def _require(condition: object) -> None:
    if not condition:
        raise MessageError(
            "a message's terms do not fit this model. It changed nothing; resume every rank from "
            "one checkpoint."
        )
