"""Finding the few terms, as `kernels.terms` has them, that best stand for a matrix.

All functions work on a batch of matrices, on its device, and never wait for it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..kernels import products
from ..kernels.gram import whitener
from ..kernels.portable import product
from ..kernels.runtime import use_loops

_EFFORT = 64  # terms times refits of each rounded side to the other, as both cost passes
_REFITS = range(2, 6)
_SPARSE = 1.5  # times the RMS, above which a factor's entry is kept: under a bit each
_STAGES = 3
_PASSES = 3  # of power iteration in each. What error feedback leaves has a flat spectrum.
_RIDGE = 1e-2  # of the diagonal: short ternary vectors are often nearly dependent
_DEPENDENT = 1e-4  # the same for columns of the matrix, well above float32's rounding

STEPS_AN_OCTAVE = 4  # of a scale as it is sent. The rounding costs 0.3% of what a term captures.


class Found(NamedTuple):
    """Each has a row for each matrix of a batch.

    Attributes:
        symbols: a row for each term. A product has the left vector and then the right one.
        scales: one for each term, not negative.
        captured: the share of the squared norm that the terms remove.
        norms: of the matrices. Above 0, and not finite if the matrix is not.
    """

    symbols: Tensor
    scales: Tensor
    captured: Tensor
    norms: Tensor


def _rounded(rows: Tensor, threshold: float) -> Tensor:
    """Signs of the entries above so many times the RMS, or above half the largest."""
    rows = rows.contiguous()
    size = rows.abs()
    norm = torch.linalg.vector_norm(rows, dim=-1, keepdim=True)
    least = torch.minimum(
        norm.mul_(threshold / rows.shape[-1] ** 0.5), size.amax(-1, keepdim=True).mul_(0.5)
    )
    return size.gt_(least).mul_(rows.sign())


def _solved(gram: Tensor, right: Tensor) -> Tensor:
    """A Gram matrix of ternary vectors has a diagonal of whole numbers."""
    gram = gram.clone()
    gram.diagonal(dim1=1, dim2=2).clamp_(min=1).mul_(1 + _RIDGE)
    root = whitener(gram)
    return product(root.mT, root, right)


def _normalised(matrices: Tensor) -> Tensor:
    """Divides them by their norms, and returns those."""
    norms = torch.linalg.vector_norm(matrices, dim=(1, 2), keepdim=True)
    matrices.div_(norms.clamp_(min=torch.finfo(matrices.dtype).tiny ** 0.5))
    return norms[:, 0]


def _refits(rank: int) -> int:
    return min(max(_EFFORT // rank, _REFITS[0]), _REFITS[-1])


def factors(matrices: Tensor, rank: int, generator: torch.Generator, precise: bool) -> Found:
    """Uses up `matrices`.

    One ternary term holds only two thirds of a direction. If `precise`, terms are found in stages,
    so that later ones can make up the rest of the strongest directions.
    """
    if use_loops(matrices) and not precise:
        settings = _refits(rank), _SPARSE, _RIDGE, _DEPENDENT
        return Found(*map(torch.from_numpy, products.search(matrices.numpy(), rank, *settings)))
    tall, norms = matrices.shape[1] > matrices.shape[2], _normalised(matrices)
    wide = matrices.mT if tall else matrices
    stages = min(_STAGES, rank) if precise else 1
    symbols, scales, captured = [], [], []
    for stage in range(stages):
        terms = (rank + stage) // stages
        start = _singular(wide, terms, generator) if precise else _strongest(wide, terms)
        short, long, scale, share = _fitted(wide, start, precise)
        if stage + 1 < stages:
            wide.sub_(product((short * scale).mT, long))
        symbols.append(torch.cat([long, short] if tall else [short, long], 2))
        scales.append(scale[..., 0])
        captured.append(share)
    if stages > 1:
        return Found(
            torch.cat(symbols, 1),
            torch.cat(scales, 1) * norms,
            sum(captured[1:], captured[0]),
            norms,
        )
    return Found(symbols[0], scales[0] * norms, captured[0], norms)


def _strongest(wide: Tensor, rank: int) -> Tensor:
    """The longest columns, made orthogonal.

    For no pass over the matrix, that captures nearly as much for each bit as power iteration.
    """
    chosen = wide.square().sum(1).topk(rank).indices
    return _orthogonal(wide.mT.gather(1, chosen[..., None].expand(-1, -1, wide.shape[1])))


def _orthogonal(rows: Tensor) -> Tensor:
    """Each row without its part along the earlier ones, at a length of at most 1.

    This is Cholesky QR, as CUDA runs `linalg.qr` one matrix at a time. The ridge keeps it finite
    for dependent rows, which come out short.
    """
    gram = product(rows, rows.mT)
    gram.diagonal(dim1=1, dim2=2).mul_(1 + _DEPENDENT).add_(torch.finfo(rows.dtype).eps ** 2)
    return product(whitener(gram), rows)


def _singular(wide: Tensor, rank: int, generator: torch.Generator) -> Tensor:
    short = wide.new_empty(len(wide), rank, wide.shape[1]).normal_(generator=generator)
    for _ in range(_PASSES):
        short = _orthogonal(product(short, wide, wide.mT))
    return short


def _fitted(wide: Tensor, short: Tensor, precise: bool) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Both sides' vectors, their least-squares scales, and the squared norm that they remove."""
    threshold, refits = (1.0, 0) if precise else (_SPARSE, _refits(short.shape[1]))
    for refit in range(refits + 1):
        short = _rounded(short, threshold)
        seen, gram = product(short, wide), product(short, short.mT)
        long = _rounded(_solved(gram, seen), threshold)
        if refit < refits:
            short = _solved(product(long, long.mT), product(long, wide.mT))
    overlaps = (seen * long).sum(2, keepdim=True)
    scales = _solved(gram * product(long, long.mT), overlaps)
    return short * scales.sign(), long, scales.abs(), (scales * overlaps).sum(1)


def planes(matrices: Tensor, count: int) -> Found:
    """Each plane rounds what the earlier ones left. Uses up `matrices`."""
    norms, rest, symbols, scales = _normalised(matrices), matrices.flatten(1), [], []
    whole = rest.square().sum(1, keepdim=True)
    for _ in range(count):
        plane = _rounded(rest, 1.0)
        scale = (rest * plane).sum(1, keepdim=True) / plane.abs().sum(1, keepdim=True).clamp_(min=1)
        scales.append(_as_sent(scale * norms))
        rest -= scales[-1] / norms * plane
        symbols.append(plane.to(torch.int8))
    captured = whole - rest.square().sum(1, keepdim=True)
    return Found(torch.stack(symbols, 1), torch.cat(scales, 1), captured, norms)


def _as_sent(scales: Tensor) -> Tensor:
    return scales.log2().mul_(STEPS_AN_OCTAVE).round_().div_(STEPS_AN_OCTAVE).exp2_()
