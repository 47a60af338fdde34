"""Provides the torch fallback of `lattice.py`. Only the moves cross to the host and back."""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from . import transfer
from .chunks import chunks
from .grids import spread
from .mixing import Weights, pulls_in_torch
from .rounding import NotFinite
from .runtime import Array
from .symbols import Sparse, narrowed, to_numbers, to_symbols

_NARROW = 127


def _grids_at(grids: Tensor, ends: Tensor, rows: Tensor | int, columns: Tensor) -> Tensor:
    return grids[rows, torch.bucketize(columns, ends, right=True)].double()


def advance(
    x: Tensor,
    offsets: Array,
    drift: Tensor,
    hidden: Tensor,
    held: Tensor,
    plan: tuple[Weights, Weights, Array, Array],
    sample: Callable[[], Array | Tensor],
) -> tuple[Sparse, Array]:
    mixing, drifting, *per_tensor = plan
    factors = transfer.upload(np.stack(per_tensor), x.device)
    ahead, chosen = torch.empty_like(x), torch.empty_like(x, dtype=torch.bool)
    for cut in chunks(x):
        (keep, grid), own, z = spread(factors, offsets, cut), held[: len(x), cut], x[:, cut]
        m, push = pulls_in_torch(held[:, cut], mixing, drifting)
        push = torch.add(m, drift[:, cut].mul_(keep).add_(push), out=push)
        z.add_(push.add_(hidden[:, cut].to(x.dtype)))
        y = torch.add(z, m.mul_(0.5), out=ahead[:, cut])
        quiet = torch.sub(y, own, out=m).abs_().lt_(grid)
        chosen[:, cut] = 1 - quiet
        # Adding 0 turns −0 into 0.
        back = torch.sub(z, own, out=push).mul_(quiet.mul_(0.5)).add_(0).float()
        hidden[:, cut] = back.view(torch.int32).bitwise_and_(-65536).view(torch.float32)
        z.sub_(back)
    indices = chosen.view(-1).nonzero()[:, 0]
    del chosen
    steps = _steps(indices, ahead, held, factors[1], offsets)
    del ahead
    return _on_host(indices, steps, x.shape, sample())


def _steps(indices: Tensor, ahead: Tensor, held: Tensor, grids: Tensor, offsets: Array) -> Tensor:
    size, ends = ahead.shape[1], transfer.upload(offsets[1:], ahead.device)
    steps = indices.new_empty(len(indices), dtype=torch.float64)
    for cut in chunks(indices):
        at = indices[cut]
        y, own = ahead.view(-1).index_select(0, at), held.view(-1).index_select(0, at)
        rows = at // size if len(ahead) > 1 else 0
        sign = (y - own).sign().double()
        scale = sign / _grids_at(grids, ends, rows, at - rows * size)
        steps[cut] = sign * ((scale * y).floor() - (scale * own).floor()).clamp(min=1)
    return steps


def _on_host(
    indices: Tensor, steps: Tensor, shape: torch.Size, sampled: Array | Tensor
) -> tuple[Sparse, Array]:
    """Copy the moves to the host, in one wait unless a move is too large for int8."""
    count, size = shape
    ends, low = transfer.packed_indices(indices, count * size)
    *packed, values, fit, sampled = transfer.fetch(
        ends, low, steps.to(torch.int8), (steps.abs() <= _NARROW).all(), sampled
    )
    if not fit:
        if len(faults := indices[~steps.isfinite()]):
            raise NotFinite(*divmod(int(faults[0]), size))
        values = narrowed(to_symbols(steps).cpu().numpy())
    listed = transfer.unpacked_indices(*map(torch.from_numpy, packed)).numpy()
    starts = np.searchsorted(listed, np.arange(count + 1) * size)
    columns = (listed % size if count > 1 else listed).astype(np.uint32)
    return Sparse(starts, columns, values.astype(np.int16) if fit else values), sampled


def snap(into: Tensor, offsets: Array, grids: Array, moves: Sparse) -> None:
    device = into.device
    ends, each_grid = transfer.upload(offsets[1:], device), transfer.upload(grids, device)
    for row, estimate in enumerate(into):
        mine = slice(*moves.starts[row : row + 2].tolist())
        columns = transfer.indices_to_device(moves.columns[mine], len(estimate), device)
        values = transfer.to_device(moves.values[mine], device)
        for cut in chunks(values):
            at, steps = columns[cut], to_numbers(values[cut])
            sign, grid = steps.sign(), _grids_at(each_grid, ends, row, at)
            moved = (sign * (sign / grid * estimate.index_select(0, at)).floor() + steps) * grid
            estimate.index_copy_(0, at, moved.to(into.dtype))
