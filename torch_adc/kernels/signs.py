"""Packs a matrix as one sign for each value and one scale for each row, on any device.

A packed matrix has a float32 *unit*, a code for each row, and the signs. A row's scale is the unit
times its code's entry in a fixed table. That is one rounded product, so every device unpacks the
same bits. Code 0 has the scale 0, so a row of zeros stays zero.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import transfer
from .runtime import Array, use_loops

UNIT_BYTES = 4
_GATHER = 0x0102040810204080  # A product with this has the low bits of 8 bytes in its top byte.
_TINY = 1e-30
_OFFSETS, _STEP_STRIDE, _SENDER_STRIDE = 4093, 1237, 17  # These pick a window of `_thresholds`.


class _Tables(NamedTuple):
    """`edges` separate the codes, and `scales` has the scales of the codes in each byte."""

    edges: Tensor
    scales: Tensor
    shifts: Tensor


def _code_bits(columns: int) -> int:
    """Return the bits of a row's code. From 64 columns on, codes add at most a sixteenth."""
    return 1 if columns < 64 else 4 if columns < 256 else 8


def _code_bytes(rows: int, columns: int) -> int:
    return -(-rows * _code_bits(columns) // 8)


def packed_size(rows: int, columns: int) -> int:
    return UNIT_BYTES + _code_bytes(rows, columns) + -(-rows * columns // 8)


def _fields(bits: int) -> Array:
    """Return the fields of so many bits in each possible byte, lowest first."""
    return np.arange(256)[:, None] >> np.arange(0, 8, bits) & (1 << bits) - 1


@functools.cache
def _tables(bits: int, device: torch.device) -> _Tables:
    """Three quarters of the codes are for scales below the unit. All entries are exact."""
    count, per_octave = 1 << bits, 2 if bits == 4 else 8
    octave, part = np.divmod(np.arange(1, count) - max(count * 3 // 4, 1), per_octave)
    scales = np.append(0, np.ldexp(1 + part / per_octave, octave)).astype(np.float32)
    arrays = (scales[1:] + scales[:-1]) / 2, scales[_fields(bits)], np.arange(0, 8, bits)
    return _Tables(*(transfer.upload(each, device) for each in arrays))


@functools.cache
def _signs(device: torch.device) -> Tensor:
    return transfer.upload((1 - 2 * _fields(1)).astype(np.float32), device)


@functools.cache
def _thresholds(length: int, device: torch.device) -> Tensor:
    """Return tiny values of pseudo-random sign. A longer table begins with a shorter one."""
    heads = np.random.default_rng(0).random(length, np.float32) < 0.5
    return transfer.upload(np.where(heads, np.float32(_TINY), np.float32(-_TINY)), device)


def pack(matrices: Tensor, out: Tensor, sender: int, step: int) -> Tensor:
    """Pack each matrix of a batch into its row of `out`. Return which of their rows are not zero.

    A row keeps about its norm. If a matrix is not finite, neither is its unit. A zero in
    another row gets a pseudo-random sign, as a fixed one would make it drift. That sign depends on
    `step` and on the matrix's sender, which is `sender` for the first and counts up from there.
    """
    count, rows, columns = matrices.shape
    bits, end = _code_bits(columns), UNIT_BYTES + _code_bytes(rows, columns)
    tables = _tables(bits, matrices.device)
    sizes = torch.linalg.vector_norm(matrices, dim=2).float()
    # This mean is weighted by size, so idle rows do not lower it.
    unit = sizes.square().sum(1, keepdim=True) / sizes.sum(1, keepdim=True).clamp_(min=_TINY)
    codes = torch.bucketize(sizes.div_(unit.clamp(min=_TINY)), tables.edges).mul_(unit > 0)
    out[:, :UNIT_BYTES] = unit.mul_(1 / math.sqrt(columns)).view(torch.uint8)
    padded = torch.nn.functional.pad(codes, (0, -rows % (8 // bits)))
    out[:, UNIT_BYTES:end] = (padded.view(count, -1, 8 // bits) << tables.shifts).sum(2)
    start = step * _STEP_STRIDE % _OFFSETS + sender * _SENDER_STRIDE
    table = _thresholds(
        1 << (start + count * _SENDER_STRIDE + rows + columns).bit_length(), out.device
    )
    thresholds = table.as_strided(matrices.shape, (_SENDER_STRIDE, 1, 1), start)
    out[:, end:] = _packed_signs(matrices, thresholds)
    return codes > 0


def _packed_signs(matrices: Tensor, thresholds: Tensor) -> Tensor:
    if use_loops(matrices):  # NumPy does this several times as fast.
        below = np.less(matrices.numpy(), thresholds.numpy()).reshape(len(matrices), -1)
        return torch.from_numpy(np.packbits(below, 1, "little"))
    negative = (matrices < thresholds).contiguous().view(len(matrices), -1)
    if negative.shape[1] % 8:
        negative = torch.nn.functional.pad(negative, (0, -negative.shape[1] % 8))
    return negative.view(torch.int64).mul_(_GATHER).bitwise_right_shift_(56)


def _looked_up(table: Tensor, data: Tensor, length: int) -> Tensor:
    return table.index_select(0, data.int().reshape(-1)).view(len(data), -1)[:, :length]


def row_scales(packed: Tensor, rows: int, columns: int) -> Tensor:
    """Return the scales of the rows of the matrix in each row of `packed`."""
    count, end = len(packed), UNIT_BYTES + _code_bytes(rows, columns)
    unit = packed.new_empty(count, UNIT_BYTES).copy_(packed[:, :UNIT_BYTES]).view(torch.float32)
    table = _tables(_code_bits(columns), packed.device).scales
    return _looked_up(table, packed[:, UNIT_BYTES:end], rows) * unit


def unpack(packed: Tensor, rows: int, columns: int) -> tuple[Tensor, Tensor]:
    """Return the float32 matrix in each row of `packed`, and the scales of their rows."""
    scales, end = row_scales(packed, rows, columns), UNIT_BYTES + _code_bytes(rows, columns)
    signs = _looked_up(_signs(packed.device), packed[:, end:], rows * columns)
    return signs.view(len(packed), rows, columns).mul_(scales.unsqueeze(2)), scales


def units(packed: Array, starts: Array) -> Array:
    """Read the units of the packed matrices that begin at `starts`, along the last axis."""
    return packed.take(starts[:, None] + np.arange(UNIT_BYTES), -1).view("<f4")[..., 0]
