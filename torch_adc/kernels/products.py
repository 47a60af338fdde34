"""Runs the search of `compressors.ternary` on a CPU, where sparsity saves most arithmetic.

A *side* holds the left or the right vectors of all products. It has a row for each product, padded
with zeros.
"""

import numpy as np

from .flags import list_flags
from .runtime import Array, compiled, compiled_in_any_order
from .sums import LANES, padded, sum_rows

# This sparse form of a rounded side has each row's non-zero indices, their signs and their count.
_Lists = tuple[Array, Array, Array]


@compiled_in_any_order
def _dot(a: Array, b: Array) -> float:
    total = a.dtype.type(0)
    for i in range(len(a)):
        total += a[i] * b[i]
    return float(total)


@compiled
def _load(matrix: Array, scale: float, plain: Array, transposed: Array) -> None:
    rows, columns = matrix.shape
    factor = matrix.dtype.type(scale)
    for i in range(rows):
        for j in range(columns):
            plain[i, j] = matrix[i, j] * factor
    one, two, three = np.uint64(1), np.uint64(2), np.uint64(3)
    for i in range(0, rows - 3, 4):
        top = np.uint64(i)
        a, b, c, d = plain[i], plain[i + 1], plain[i + 2], plain[i + 3]
        for j in range(columns):
            transposed[j, top], transposed[j, top + one] = a[j], b[j]
            transposed[j, top + two], transposed[j, top + three] = c[j], d[j]
    for i in range(rows - rows % 4, rows):
        for j in range(columns):
            transposed[j, i] = plain[i, j]


@compiled
def _factor(gram: Array) -> None:
    """Overwrite the lower triangle of `gram` with its Cholesky factor."""
    for i in range(len(gram)):
        for j in range(i + 1):
            rest = gram[i, j]
            for k in range(j):
                rest -= gram[i, k] * gram[j, k]
            gram[i, j] = rest / gram[j, j] if j < i else np.sqrt(rest)


@compiled
def _substitute(root: Array, given: Array, side: Array, backward: bool, lists: _Lists) -> None:
    """Fill `side` with L⁻¹·given, or L⁻ᵀ·given if `backward`. Overwrites `lists` as scratch."""
    rank, picks, weights = len(root), lists[0][0], lists[1][0]
    known = np.empty(side.shape[1], side.dtype)
    for done in range(rank):
        k = rank - 1 - done if backward else done
        for n in range(done):
            other = rank - 1 - n if backward else n
            picks[n], weights[n] = other, root[max(k, other), min(k, other)]
        sum_rows(side, picks, weights, done, known, 0)
        inverse = side.dtype.type(1) / root[k, k]
        for i in range(len(known)):
            side[k, i] = (given[k, i] - known[i]) * inverse


@compiled
def _solve(gram: Array, ridge: float, given: Array, side: Array, lists: _Lists) -> None:
    root, halfway = gram.copy(), np.zeros_like(side)
    for k in range(len(root)):
        root[k, k] = max(root[k, k], 1) * (1 + ridge)
    _factor(root)
    _substitute(root, given, halfway, False, lists)
    _substitute(root, halfway, side, True, lists)


@compiled
def _strongest_columns(columns: Array, qr_ridge: float, side: Array, lists: _Lists) -> None:
    rank = len(side)
    chosen, lengths = np.zeros(rank + 1, np.int64), np.full(rank + 1, -1.0)
    for j in range(len(columns)):
        length, k = _dot(columns[j], columns[j]), rank
        while k and lengths[k - 1] < length:
            chosen[k], lengths[k] = chosen[k - 1], lengths[k - 1]
            k -= 1
        chosen[k], lengths[k] = j, length
    given, gram = np.empty_like(side), np.empty((rank, rank), side.dtype)
    for k in range(rank):
        for i in range(side.shape[1]):
            given[k, i] = columns[chosen[k], i]
        for other in range(k + 1):
            gram[k, other] = _dot(given[k], given[other])
        gram[k, k] = gram[k, k] * (1 + qr_ridge) + np.finfo(side.dtype).eps ** 2
    _factor(gram)
    _substitute(gram, given, side, False, lists)


@compiled
def _round(side: Array, length: int, threshold: float, lists: _Lists) -> None:
    """List the signs of the entries above `threshold` times the RMS, or half the largest."""
    indices, signs, counts = lists
    flags = np.zeros(-(-side.shape[1] // 64) * 64, np.uint8)
    for k in range(len(side)):
        row, largest = side[k], side.dtype.type(0)
        least = side.dtype.type(threshold * np.sqrt(_dot(row, row) / length))
        for _ in range(2):
            for i in range(length):
                flags[i] = abs(row[i]) > least
            found = list_flags(flags, 0, indices[k], 0)
            for n in range(found):
                value = row[indices[k, n]]
                signs[k, n], largest = np.copysign(1, value), max(largest, abs(value))
            for i in range(0 if found else length):
                largest = max(largest, abs(row[i]))
            if not largest < 2 * least:
                break
            least = largest / side.dtype.type(2)
        counts[k] = found


@compiled
def _multiply(lists: _Lists, table: Array, out: Array) -> None:
    """Multiply a rounded side by a table that has a row for each of the side's columns."""
    indices, signs, counts = lists
    for k in range(len(counts)):
        sum_rows(table, indices[k], signs[k], counts[k], out[k], 0)


@compiled
def _gram(lists: _Lists, length: int) -> Array:
    indices, signs, counts = lists
    transposed = np.zeros((length, padded(len(counts))), signs.dtype)
    for k in range(len(counts)):
        for n in range(counts[k]):
            transposed[indices[k, n], k] = signs[k, n]
    gram = np.empty((len(counts), transposed.shape[1]), signs.dtype)
    _multiply(lists, transposed, gram)
    return gram


@compiled
def _lists(rank: int, length: int, like: Array) -> _Lists:
    shape = rank, max(rank, length) + 1
    return np.empty(shape, np.uint32), np.empty(shape, like.dtype), np.empty(rank, np.int64)


@compiled
def _write(lists: _Lists, k: int, sign: float, out: Array) -> None:
    indices, signs, counts = lists
    for n in range(counts[k]):
        out[indices[k, n]] = sign * signs[k, n]


@compiled
def search(
    matrices: Array, rank: int, refits: int, threshold: float, ridge: float, qr_ridge: float
) -> tuple[Array, Array, Array, Array]:
    """Approximate each matrix by `rank` products, and return the fields of an `Approximation`."""
    (count, rows, columns), real = matrices.shape, matrices.dtype
    symbols, scales = (
        np.zeros((count, rank, rows + columns), np.int8),
        np.empty((count, rank), real),
    )
    captured, norms = np.zeros((count, 1), real), np.empty((count, 1), real)
    plain, transposed = (
        np.zeros((rows, padded(columns)), real),
        np.zeros((columns, padded(rows)), real),
    )
    wide, tall = (transposed, plain) if rows > columns else (plain, transposed)
    short_at, long_at = (rows, 0) if rows > columns else (0, rows)
    m, n = len(wide), len(tall)
    shorts, longs = _lists(rank, m, wide), _lists(rank, n, wide)
    for t in range(count):
        flat = matrices[t].reshape(-1)
        norm = np.sqrt(_dot(flat, flat))
        norms[t, 0] = norm = norm if norm != norm else max(norm, np.finfo(real).tiny ** 0.5)
        _load(matrices[t], 1 / norm, plain, transposed)
        short, back = np.zeros((rank, padded(m)), real), np.empty((rank, padded(m)), real)
        long, seen = np.zeros((rank, padded(n)), real), np.empty((rank, padded(n)), real)
        _strongest_columns(tall, qr_ridge, short, shorts)
        for refit in range(refits + 1):
            _round(short, m, threshold, shorts)
            _multiply(shorts, wide, seen)
            gram = _gram(shorts, m)
            _solve(gram, ridge, seen, long, longs)
            _round(long, n, threshold, longs)
            other = _gram(longs, n)
            if refit < refits:
                _multiply(longs, tall, back)
                _solve(other, ridge, back, short, shorts)
        overlaps, best = np.zeros((rank, LANES), real), np.zeros((rank, LANES), real)
        for k in range(rank):
            for i in range(longs[2][k]):
                overlaps[k, 0] += seen[k, longs[0][k, i]] * longs[1][k, i]
            for i in range(rank):
                gram[k, i] *= other[k, i]
        _solve(gram, ridge, overlaps, best, _lists(1, rank, wide))
        for k in range(rank):
            scales[t, k] = abs(best[k, 0]) * norm
            captured[t, 0] += best[k, 0] * overlaps[k, 0]
            if abs(best[k, 0]) > 0:
                _write(shorts, k, np.sign(best[k, 0]), symbols[t, k, short_at:])
            _write(longs, k, 1.0, symbols[t, k, long_at:])
    return symbols, scales, captured, norms
