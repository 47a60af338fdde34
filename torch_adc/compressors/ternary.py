"""Matrices as sums of a few terms, each a scale times a pattern of −1, 0 and 1.

A pattern is either the outer product of two ternary vectors, or a plane with a symbol for every
entry. All functions work on a batch of matrices, on its device, and never wait for it.
"""

from typing import NamedTuple

import torch
from torch import Tensor

_PASSES = 3  # of power iteration. What error feedback leaves has a flat spectrum.
_REFITS = 2  # of each rounded side to the other, which captures a tenth more
_SPARSE = 1.5  # times the RMS, above which a factor's entry is kept: about a bit each
_STAGES = 3
_RIDGE = 1e-2  # of the diagonal: short ternary vectors are often nearly dependent


class Terms(NamedTuple):
    """For each matrix of a batch.

    Attributes:
        symbols: a row for each term. Factors have the left vector and then the right one.
        scales: one for each term, not negative.
        captured: the share of the squared norm that the terms remove. NaN if that is not finite.
    """

    symbols: Tensor
    scales: Tensor
    captured: Tensor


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
    return torch.linalg.inv_ex(gram).inverse @ right


def _norms(matrices: Tensor) -> Tensor:
    norms = torch.linalg.vector_norm(matrices, dim=(1, 2), keepdim=True)
    return norms.clamp_(min=torch.finfo(matrices.dtype).tiny ** 0.5)


def _finished(symbols: Tensor, scales: Tensor, captured: Tensor, norms: Tensor) -> Terms:
    """`scales` are relative to the norms."""
    captured = captured + 0 * norms[:, 0, 0]
    return Terms(symbols.to(torch.int8), scales * norms[:, 0], captured)


def factors(matrices: Tensor, rank: int, generator: torch.Generator, precise: bool) -> Terms:
    """Uses up `matrices`.

    One ternary term holds only two thirds of a direction. If `precise`, terms are found in stages,
    so that later ones can make up the rest of the strongest directions.
    """
    tall, norms = matrices.shape[1] > matrices.shape[2], _norms(matrices)
    wide = matrices.div_(norms).mT if tall else matrices.div_(norms)
    stages = min(_STAGES, rank) if precise else 1
    symbols, scales, captured = [], [], []
    for stage in range(stages):
        short, long, scale, share = _stage(wide, (rank + stage) // stages, generator, precise)
        if stage + 1 < stages:
            wide.sub_((short * scale).mT @ long)
        symbols.append(torch.cat([long, short] if tall else [short, long], 2))
        scales.append(scale[..., 0])
        captured.append(share)
    return _finished(
        torch.cat(symbols, 1), torch.cat(scales, 1), torch.stack(captured).sum(0), norms
    )


def _stage(
    wide: Tensor, rank: int, generator: torch.Generator, precise: bool
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Both sides' vectors, their least-squares scales, and the squared norm that they remove."""
    threshold, refits = (1.0, 0) if precise else (_SPARSE, _REFITS)
    short = wide.new_empty(len(wide), rank, wide.shape[1]).normal_(generator=generator)
    for _ in range(_PASSES):
        short = torch.linalg.qr((short @ wide @ wide.mT).mT).Q.mT
    for refit in range(refits + 1):
        short = _rounded(short, threshold)
        seen, gram = short @ wide, short @ short.mT
        long = _rounded(_solved(gram, seen), threshold)
        if refit < refits:
            short = _solved(long @ long.mT, long @ wide.mT)
    overlaps = (seen * long).sum(2, keepdim=True)
    scales = _solved(gram * (long @ long.mT), overlaps)
    return short * scales.sign(), long, scales.abs(), (scales * overlaps).sum((1, 2))


def planes(matrices: Tensor, count: int) -> Terms:
    """Each plane rounds what the earlier ones left."""
    norms = _norms(matrices)
    rest, symbols, scales = (matrices / norms).flatten(1), [], []
    whole = rest.square().sum(1)
    for _ in range(count):
        plane = _rounded(rest, 1.0)
        scale = (rest * plane).sum(1, keepdim=True) / plane.abs().sum(1, keepdim=True).clamp_(min=1)
        rest -= as_sent(scale * norms[:, 0]) / norms[:, 0] * plane
        symbols.append(plane.to(torch.int8))
        scales.append(scale)
    captured = whole - rest.square().sum(1)
    return _finished(torch.stack(symbols, 1), torch.cat(scales, 1), captured, norms)


STEPS_AN_OCTAVE = 4  # of a scale as it is sent. The rounding costs 0.3% of what a term captures.


def exponents(scales: Tensor) -> Tensor:
    """Whole numbers, or −∞ for a term that is nothing."""
    return scales.log2().mul_(STEPS_AN_OCTAVE).round_()


def as_sent(scales: Tensor) -> Tensor:
    return exponents(scales).div_(STEPS_AN_OCTAVE).exp2_()
