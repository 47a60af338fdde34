"""Approximates matrices by a few ternary products or planes, which `kernels.terms` defines.

Every function works on a batch of matrices on their own device, and never waits for that device.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels import products
from ..kernels.portable import product
from ..kernels.runtime import use_loops
from ..kernels.whitening import inverse_cholesky

# The number of terms times the number of refits aims at this, because both cost passes over the
# matrix. A refit solves for one factor, given the other one rounded.
_REFIT_BUDGET = 64
_REFITS = range(2, 6)
# A factor keeps its entries above this many times their RMS, which costs under a bit an entry.
_SPARSE_THRESHOLD = 1.5
_STAGES = 3
_POWER_ITERATIONS = 3  # A stage needs this many, as error feedback leaves a flat spectrum.
# Least squares adds this fraction to the diagonal, because short ternary vectors are often nearly
# dependent.
_RIDGE = 1e-2
_QR_RIDGE = 1e-4  # Cholesky QR adds this fraction, which is well above float32's rounding error.

# A scale is sent as one of this many values between two powers of two. That rounding costs 0.3% of
# what a term captures.
STEPS_PER_OCTAVE = 4


class Approximation(NamedTuple):
    """Holds the terms that approximate a batch of matrices. Each field has a row for each matrix.

    Attributes:
        symbols: a row for each term. A product has its left vector and then its right one.
        scales: a non-negative number for each term.
        captured: the fraction of the squared norm that the terms remove.
        norms: the matrix's norm. It is above 0, and it is not finite if the matrix is not.
    """

    symbols: Tensor
    scales: Tensor
    captured: Tensor
    norms: Tensor


def _rounded(rows: Tensor, threshold: float) -> Tensor:
    """Return the signs of the entries above `threshold` times the RMS, or half the largest."""
    rows = rows.contiguous()
    size = rows.abs()
    norm = torch.linalg.vector_norm(rows, dim=-1, keepdim=True)
    least = torch.minimum(
        norm.mul_(threshold / rows.shape[-1] ** 0.5), size.amax(-1, keepdim=True).mul_(0.5)
    )
    return size.gt_(least).mul_(rows.sign())


def _solved(gram: Tensor, right: Tensor) -> Tensor:
    """Solve gram · x = right with a ridge. The diagonal counts non-zeros, so 0 is raised to 1."""
    gram = gram.clone()
    gram.diagonal(dim1=1, dim2=2).clamp_(min=1).mul_(1 + _RIDGE)
    root = inverse_cholesky(gram)
    return product(root.mT, root, right)


def _normalised(matrices: Tensor) -> Tensor:
    """Divide the matrices by their norms in place, and return the norms."""
    norms = torch.linalg.vector_norm(matrices, dim=(1, 2), keepdim=True)
    matrices.div_(norms.clamp_(min=torch.finfo(matrices.dtype).tiny ** 0.5))
    return norms[:, 0]


def _refits(rank: int) -> int:
    return min(max(_REFIT_BUDGET // rank, _REFITS[0]), _REFITS[-1])


def factors(
    matrices: Tensor, rank: int, generator: torch.Generator, precise: bool
) -> Approximation:
    """Approximate each matrix by `rank` outer products of ternary vectors. Overwrites `matrices`.

    One ternary term captures only two thirds of a direction. If `precise`, the terms are found in
    stages, so that later ones can make up the rest of the strongest directions.
    """
    if use_loops(matrices) and not precise:
        settings = _refits(rank), _SPARSE_THRESHOLD, _RIDGE, _QR_RIDGE
        fields = products.search(matrices.numpy(), rank, *settings)
        return Approximation(*map(torch.from_numpy, fields))
    tall, norms = matrices.shape[1] > matrices.shape[2], _normalised(matrices)
    wide = matrices.mT if tall else matrices
    stages = min(_STAGES, rank) if precise else 1
    symbols, scales, captured = [], [], []
    for stage in range(stages):
        terms = (rank + stage) // stages
        if precise:
            start = _singular_vectors(wide, terms, generator)
        else:
            start = _strongest_columns(wide, terms)
        short, long, scale, share = _fitted(wide, start, precise)
        if stage + 1 < stages:
            wide.sub_(product((short * scale).mT, long))
        symbols.append(torch.cat([long, short] if tall else [short, long], 2))
        scales.append(scale[..., 0])
        captured.append(share)
    if stages > 1:
        return Approximation(
            torch.cat(symbols, 1),
            torch.cat(scales, 1) * norms,
            sum(captured[1:], captured[0]),
            norms,
        )
    return Approximation(symbols[0], scales[0] * norms, captured[0], norms)


def _strongest_columns(wide: Tensor, rank: int) -> Tensor:
    """Return the longest columns of each matrix, orthogonalized, as a start for the search.

    This needs no product with the matrix, and captures nearly as much per bit as power iteration.
    """
    chosen = wide.square().sum(1).topk(rank).indices
    return _orthogonal(wide.mT.gather(1, chosen[..., None].expand(-1, -1, wide.shape[1])))


def _orthogonal(rows: Tensor) -> Tensor:
    """Remove from each row its part along the earlier rows, and scale it to a length of at most 1.

    This uses Cholesky QR, because CUDA runs `linalg.qr` one matrix at a time. The ridge keeps the
    result finite for dependent rows, which come out short.
    """
    gram = product(rows, rows.mT)
    gram.diagonal(dim1=1, dim2=2).mul_(1 + _QR_RIDGE).add_(torch.finfo(rows.dtype).eps ** 2)
    return product(inverse_cholesky(gram), rows)


def _singular_vectors(wide: Tensor, rank: int, generator: torch.Generator) -> Tensor:
    """Estimate the leading left singular vectors by power iteration from a random start."""
    short = wide.new_empty(len(wide), rank, wide.shape[1]).normal_(generator=generator)
    for _ in range(_POWER_ITERATIONS):
        short = _orthogonal(product(short, wide, wide.mT))
    return short


def _fitted(wide: Tensor, short: Tensor, precise: bool) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Return both ternary factors, their least-squares scales, and the squared norm they remove."""
    threshold, refits = (1.0, 0) if precise else (_SPARSE_THRESHOLD, _refits(short.shape[1]))
    for refit in range(refits + 1):
        short = _rounded(short, threshold)
        seen, gram = product(short, wide), product(short, short.mT)
        long = _rounded(_solved(gram, seen), threshold)
        if refit < refits:
            short = _solved(product(long, long.mT), product(long, wide.mT))
    overlaps = (seen * long).sum(2, keepdim=True)
    scales = _solved(gram * product(long, long.mT), overlaps)
    return short * scales.sign(), long, scales.abs(), (scales * overlaps).sum(1)


def planes(matrices: Tensor, count: int) -> Approximation:
    """Round each matrix to `count` planes. Overwrites `matrices`.

    Each plane rounds what the earlier ones left.
    """
    norms, rest, symbols, scales = _normalised(matrices), matrices.flatten(1), [], []
    whole = rest.square().sum(1, keepdim=True)
    for _ in range(count):
        plane = _rounded(rest, 1.0)
        scale = (rest * plane).sum(1, keepdim=True) / plane.abs().sum(1, keepdim=True).clamp_(min=1)
        scales.append(_as_sent(scale * norms))
        rest -= scales[-1] / norms * plane
        symbols.append(plane.to(torch.int8))
    captured = whole - rest.square().sum(1, keepdim=True)
    return Approximation(torch.stack(symbols, 1), torch.cat(scales, 1), captured, norms)


def _as_sent(scales: Tensor) -> Tensor:
    """Round scales to the values that a message can carry."""
    return scales.log2().mul_(STEPS_PER_OCTAVE).round_().div_(STEPS_PER_OCTAVE).exp2_()
