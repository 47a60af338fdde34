"""Computes weighted sums over each node's neighbours.

Sums are taken as Σ_j W_ij (v_j − v_i), in order of node number. In that form nodes that agree stay
exactly where they are, and the weight of a lost link falls to the diagonal by itself.
"""

from typing import NamedTuple

import numpy as np
import torch

from .chunks import chunks
from .runtime import BLOCK, Array, compiled, over_columns, use_loops
from .scattered import Rows, Scattered, scattered, segment


class Weights(NamedTuple):
    """Holds the mixing matrix without its diagonal, in compressed sparse row form.

    Local node i gives the weight `values[k]` to held row `rows[k]`, for k in `starts[i]:starts[i +
    1]`.
    """

    starts: Array
    rows: Array
    values: Array


@compiled
def last_two(weights: Weights, row: int) -> tuple[int, int, int, float, float]:
    """Return how many neighbours precede a node's last two, and those two's rows and weights.

    Loops that take the last two inline read all their inputs in one pass, which is faster. A
    missing neighbour is the node itself, with no weight.
    """
    stop = weights.starts[row + 1]
    degree, zero = stop - weights.starts[row], weights.values.dtype.type(0)
    one, w1 = (weights.rows[stop - 2], weights.values[stop - 2]) if degree > 1 else (row, zero)
    two, w2 = (weights.rows[stop - 1], weights.values[stop - 1]) if degree > 0 else (row, zero)
    return max(degree - 2, 0), one, two, w1, w2


@compiled
def pull_block(held: Array, weights: Weights, row: int, count: int, start: int, out: Array) -> None:
    """Fill `out` with Σ_j W_ij (v_j − v_i) over `count` neighbours, from column `start` on."""
    stop = start + len(out)
    own = held[row, start:stop]
    for i in range(len(out)):
        out[i] = 0
    for k in range(weights.starts[row], weights.starts[row] + count):
        other, weight = held[weights.rows[k], start:stop], weights.values[k]
        for i in range(len(out)):
            out[i] += weight * (other[i] - own[i])


@compiled
def _pull_loop(held: Array, weights: Weights, out: Array, start: int, stop: int) -> None:
    for a in range(start, stop, BLOCK):
        for row in range(len(out)):
            degree = weights.starts[row + 1] - weights.starts[row]
            pull_block(held, weights, row, degree, a, out[row, a : min(a + BLOCK, stop)])


def pull(held: torch.Tensor, weights: Weights) -> torch.Tensor:
    """Return Σ_j W_ij (v_j − v_i) for each local node i."""
    out = held.new_empty(len(weights.starts) - 1, held.shape[1])
    if use_loops(held):
        over_columns(_pull_loop, out.shape, held.numpy(), weights, out.numpy())
        return out
    for cut in chunks(out):
        (out[:, cut],) = pulls_in_torch(held[:, cut], weights)
    return out


def pulls_in_torch(held: torch.Tensor, *each: Weights) -> list[torch.Tensor]:
    """Compute `pull` with torch on a chunk of columns, for several weightings of one graph."""
    starts, rows, _ = each[0]
    make = held.new_empty if np.diff(starts).all() else held.new_zeros
    sums, by_row = [make(len(starts) - 1, held.shape[1]) for _ in each], held.unbind()
    for row in range(len(starts) - 1):
        for k in range(starts[row], starts[row + 1]):
            gap = by_row[rows[k]] - by_row[row]
            for total, weights in zip(sums, each, strict=True):
                if k == starts[row]:
                    torch.mul(gap, float(weights.values[k]), out=total[row])
                else:
                    total[row].add_(gap * float(weights.values[k]))
    return sums


@compiled
def _correct_loop(
    x: Scattered, sent: Array, held: Array, weights: Weights, keep: bool, start: int, stop: int
) -> None:
    scratch = np.empty(BLOCK, held.dtype)
    for tensor in range(len(x.offsets) - 1):
        end = min(x.offsets[tensor + 1], stop)
        for a in range(max(x.offsets[tensor], start), end, BLOCK):
            b = min(a + BLOCK, end)
            pulled = scratch[: b - a]
            for row in range(len(sent)):
                rest, one, two, w1, w2 = last_two(weights, row)
                pull_block(held, weights, row, rest, a, pulled)
                live, own, last = (
                    segment(x, row, tensor, a, b, held),
                    held[row, a:b],
                    sent[row, a:b],
                )
                first, second = held[one, a:b], held[two, a:b]
                for i in range(b - a):
                    m = pulled[i] + w1 * (first[i] - own[i]) + w2 * (second[i] - own[i])
                    live[i] = last[i] = live[i] + (m if keep else m + (own[i] - last[i]))


def correct(
    x: Rows,
    offsets: Array,
    sent: torch.Tensor,
    held: torch.Tensor,
    weights: Weights,
    keep_unsent: bool = False,
) -> None:
    """Add Σ_j W_ij v_j − sent to x, or `pull` with `keep_unsent`, and then copy x to `sent`."""
    if use_loops(held):
        arguments = scattered(x, offsets), sent.numpy(), held.numpy(), weights, keep_unsent
        over_columns(_correct_loop, sent.shape, *arguments)
    else:
        assert isinstance(x, torch.Tensor)
        for cut in chunks(x):
            (m,) = pulls_in_torch(held[:, cut], weights)
            if not keep_unsent:
                m.add_(held[: len(sent), cut] - sent[:, cut])
            sent[:, cut] = x[:, cut].add_(m)
