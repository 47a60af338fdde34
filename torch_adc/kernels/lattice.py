"""Does LatticeADC's work on every value: mixing, choosing what to send, and applying messages."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import torch

from . import lattice_torch, transfer
from .bfloat import truncate, widen
from .flags import list_flags
from .memory import with_room
from .mixing import Weights, last_two, pull_block
from .rounding import NotFinite
from .runtime import BLOCK, Array, compiled, over_columns, use_loops
from .scattered import Rows, Scattered, prefetch, scattered, segment
from .symbols import Sparse, narrowed, to_number, to_symbol

_AHEAD = 48  # Prefetching runs this many entries ahead, which covers a miss in every cache.


class Plan(NamedTuple):
    """Holds one step's coefficients. `keep` and `grid` are indexed by node and then by tensor."""

    mixing: Weights
    drifting: Weights
    keep: Array
    grid: Array


@compiled
def _advance_loop(
    x: Scattered, drift: Array, hidden: Array, held: Array, plan: Plan, start: int, stop: int
) -> tuple[Array, Array, Array, int]:
    """Return the fields of a `Sparse`, and the flat index of the first non-finite value or -1."""
    half, zero = held.dtype.type(0.5), held.dtype.type(0)
    room = 2 * BLOCK + len(drift) * (stop - start) // 16
    starts, found = np.zeros(len(drift) + 1, np.int64), 0
    columns, values = np.empty(room, np.uint32), np.empty(room, np.int64)
    mixed, drifted = np.empty(BLOCK, held.dtype), np.empty(BLOCK, held.dtype)
    ahead, flags = np.empty(BLOCK, held.dtype), np.empty(BLOCK + 64, np.uint8)
    for row in range(len(drift)):
        rest, one, two, m1, m2 = last_two(plan.mixing, row)
        _, _, _, d1, d2 = last_two(plan.drifting, row)
        mixed[:], drifted[:] = 0, 0
        for tensor in range(len(x.offsets) - 1):
            end, grid = min(x.offsets[tensor + 1], stop), plan.grid[row, tensor]
            keep = plan.keep[row, tensor]
            for a in range(max(x.offsets[tensor], start), end, BLOCK):
                b = min(a + BLOCK, end)
                if rest:
                    pull_block(held, plan.mixing, row, rest, a, mixed[: b - a])
                    pull_block(held, plan.drifting, row, rest, a, drifted[: b - a])
                live, c = segment(x, row, tensor, a, b, held), drift[row, a:b]
                back = hidden[row, a:b]
                own, first, second = held[row, a:b], held[one, a:b], held[two, a:b]
                for i in range(b - a):
                    estimate = own[i]
                    e1, e2 = first[i] - estimate, second[i] - estimate
                    m = mixed[i] + m1 * e1 + m2 * e2
                    c[i] = push = keep * c[i] + (drifted[i] + d1 * e1 + d2 * e2)
                    value = live[i] + (widen(back[i]) + (m + push))
                    ahead[i] = y = value + half * m
                    quiet = abs(y - estimate) < grid
                    back[i] = kept = truncate(half * (value - estimate) if quiet else zero)
                    live[i], flags[i] = value - widen(kept), not quiet
                flags[b - a : b - a + 64] = 0
                if found + BLOCK >= len(columns):
                    columns = with_room(columns, found, BLOCK + 1)
                    values = with_room(values, found, BLOCK + 1)
                listed = list_flags(flags[: (b - a + 63) // 64 * 64], a, columns, found)
                inverse = 1 / np.float64(grid)
                for k in range(found, listed):
                    at = np.uint64(columns[k] - a)
                    sign = np.copysign(1.0, ahead[at] - own[at])
                    scale = sign * inverse
                    steps = np.floor(scale * ahead[at]) - np.floor(scale * own[at])
                    if not np.isfinite(steps):
                        return starts, columns, values, row * held.shape[1] + columns[k]
                    values[k] = to_symbol(sign * max(steps, 1.0))
                found = listed
        starts[row + 1] = found
    return starts, columns[:found], values[:found], -1


def advance(
    x: Rows,
    offsets: Array,
    drift: torch.Tensor,
    hidden: torch.Tensor,
    held: torch.Tensor,
    plan: Plan,
    sample: Callable[[], Array | torch.Tensor],
) -> tuple[Sparse, Array]:
    """Update the parameters x, the drift correction c and the bfloat16 hidden part h in place.

    Returns the number of lattice points by which to move each estimate x̂, and what `sample` reads
    after the update.

        m = pull(x̂; mixing),  c ← keep·c + pull(x̂; drifting),  z = x + h + m + c,  y = z + m / 2

    Where |y − x̂| ≥ grid, h ← 0 and the estimate moves towards y, to the last lattice point on the
    way. Elsewhere h ← (z − x̂) / 2. Then x ← z − h, so the rounding of h loses nothing.
    """
    if not use_loops(held):
        assert isinstance(x, torch.Tensor)
        return lattice_torch.advance(x, offsets, drift, hidden, held, plan, sample)
    bits = hidden.view(torch.int16).numpy()
    arguments = scattered(x, offsets), drift.numpy(), bits, held.numpy(), plan
    results = over_columns(_advance_loop, drift.shape, *arguments)
    if faults := [result[3] for result in results if result[3] >= 0]:
        raise NotFinite(*divmod(min(faults), held.shape[1]))
    parts = [Sparse(*result[:3]) for result in results]
    moves = parts[0] if len(parts) == 1 else _side_by_side(parts)
    return moves._replace(values=narrowed(moves.values)), transfer.fetch(sample())[0]


def _side_by_side(parts: list[Sparse]) -> Sparse:
    cuts = [
        (p, slice(*p.starts[i : i + 2])) for i in range(len(parts[0].starts) - 1) for p in parts
    ]
    return Sparse(
        np.sum([part.starts for part in parts], axis=0),
        np.concatenate([part.columns[cut] for part, cut in cuts]),
        np.concatenate([part.values[cut] for part, cut in cuts]),
    )


@compiled
def _snap_loop(into: Array, offsets: Array, grids: Array, moves: Sparse) -> None:
    for row in range(len(into)):
        estimate, k, stop = into[row], moves.starts[row], moves.starts[row + 1]
        for tensor in range(len(offsets) - 1):
            grid, end = np.float64(grids[row, tensor]), offsets[tensor + 1]
            inverse = 1 / grid
            while k < stop and moves.columns[k] < end:
                prefetch(estimate, moves.columns[min(k + _AHEAD, stop - 1)])
                column, steps = np.uint64(moves.columns[k]), to_number(np.int64(moves.values[k]))
                sign = np.copysign(1.0, steps)
                estimate[column] = (
                    sign * np.floor(sign * inverse * estimate[column]) + steps
                ) * grid
                k += 1


def snap(held: torch.Tensor, rows: slice, offsets: Array, grids: Array, moves: Sparse) -> None:
    """Move estimates by whole lattice points. From between two points, the next is one move."""
    if use_loops(held):
        _snap_loop(held.numpy()[rows], offsets, grids, moves)
    else:
        lattice_torch.snap(held[rows], offsets, grids, moves)


@compiled
def _sample_loop(x: Scattered, hidden: Array, columns: Array, starts: Array, like: Array) -> Array:
    out = np.empty((len(hidden), len(columns)))
    for row in range(len(out)):
        for tensor in range(len(starts) - 1):
            first, back = x.offsets[tensor], hidden[row]
            live = segment(x, row, tensor, first, x.offsets[tensor + 1], like)
            for k in range(starts[tensor], starts[tensor + 1]):
                soon = columns[min(k + _AHEAD, starts[tensor + 1] - 1)]
                prefetch(live, soon - first)
                prefetch(back, soon)
                out[row, k] = np.float64(live[columns[k] - first]) + widen(back[columns[k]])
    return out


def sampler(
    x: Rows, hidden: torch.Tensor, columns: Array, starts: Array, held: torch.Tensor
) -> Callable[[], Array | torch.Tensor]:
    """Return a function that reads (x + h)[:, columns] in float64, perhaps on a device.

    Tensor t has `columns[starts[t]:starts[t + 1]]`.
    """
    if isinstance(x, Scattered):
        bits = hidden.view(torch.int16).numpy()
        return partial(_sample_loop, x, bits, columns, starts, held.numpy())
    at = transfer.indices_to_device(columns, x.shape[1], x.device)
    return lambda: x.index_select(1, at).double() + hidden.index_select(1, at)
