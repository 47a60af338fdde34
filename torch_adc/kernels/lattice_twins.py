"""`lattice.py` in torch, for other devices. Only the moves cross to the host, and back."""

import numpy as np
import torch
from torch import Tensor

from . import ferry
from .chunks import chunks
from .mixing import Weights, pulls_twin
from .rounding import NotFinite
from .runtime import Array
from .symbols import Sparse, narrowed, to_numbers, to_symbols

_NARROW = 2**15 - 1


def _spread(per_tensor: Tensor, offsets: Array, cut: slice) -> Tensor:
    """A value for each of those columns, or one for all."""
    first, last = (np.searchsorted(offsets, [cut.start, cut.stop - 1], "right") - 1).tolist()
    values = per_tensor[..., first : last + 1]
    if first == last:
        return values
    sizes = torch.from_numpy(np.diff(offsets[first : last + 2].clip(cut.start, cut.stop)))
    return values.repeat_interleave(sizes.to(values.device), -1, output_size=cut.stop - cut.start)


def _grids_at(grids: Tensor, ends: Tensor, rows: Tensor | int, columns: Tensor) -> Tensor:
    return grids[rows, torch.bucketize(columns, ends, right=True)].double()


def advance(
    x: Tensor,
    offsets: Array,
    drift: Tensor,
    hidden: Tensor,
    held: Tensor,
    plan: tuple[Weights, Weights, Array, Array],
) -> Sparse:
    mixing, drifting, *per_tensor = plan
    factors = x.new_tensor(np.stack(per_tensor))
    ahead, chosen = torch.empty_like(x), torch.empty_like(x, dtype=torch.bool)
    for cut in chunks(x):
        (keep, grid), own, z = _spread(factors, offsets, cut), held[: len(x), cut], x[:, cut]
        m, push = pulls_twin(held[:, cut], mixing, drifting)
        push = torch.add(m, drift[:, cut].mul_(keep).add_(push), out=push)
        z.add_(push.add_(hidden[:, cut].to(x.dtype)))
        y = torch.add(z, m.mul_(0.5), out=ahead[:, cut])
        quiet = torch.sub(y, own, out=m).abs_().lt_(grid)
        chosen[:, cut] = 1 - quiet
        back = torch.sub(z, own, out=push).mul_(quiet.mul_(0.5)).add_(0).float()  # never −0
        hidden[:, cut] = back.view(torch.int32).bitwise_and_(-65536).view(torch.float32)
        z.sub_(back)
    places = chosen.view(-1).nonzero()[:, 0]
    del chosen
    return _moves(places, ahead, held, factors[1], offsets)


def _moves(places: Tensor, ahead: Tensor, held: Tensor, grids: Tensor, offsets: Array) -> Sparse:
    (count, size), ends = ahead.shape, torch.from_numpy(offsets[1:]).to(ahead.device)
    steps, columns = places.new_empty(len(places), dtype=torch.float64), places.int()
    for cut in chunks(places):
        at = places[cut]
        y, own, rows = ahead.view(-1)[at], held.view(-1)[at], at // size
        columns[cut] = within = at - rows * size
        sign = (y - own).sign().double()
        scale = sign / _grids_at(grids, ends, rows, within)
        steps[cut] = sign * ((scale * y).floor() - (scale * own).floor()).clamp(min=1)
    firsts = torch.arange(count + 1, device=places.device) * size
    starts, listed, values, fit = ferry.fetched(
        torch.searchsorted(places, firsts), columns, steps.short(), (steps.abs() <= _NARROW).all()
    )
    if not fit:
        if len(faults := places[~steps.isfinite()]):
            raise NotFinite(*divmod(int(faults[0]), size))
        values = narrowed(to_symbols(steps).cpu().numpy())
    return Sparse(starts, listed.view(np.uint32), values)


def snap(into: Tensor, offsets: Array, grids: Array, moves: Sparse) -> None:
    given = offsets[1:], grids, moves.columns.astype(np.uint32).view(np.int32), moves.values
    ends, each_grid, columns, values = (torch.tensor(a, device=into.device) for a in given)
    for row, estimate in enumerate(into):
        mine = slice(*moves.starts[row : row + 2].tolist())
        for cut in chunks(values[mine]):
            at, steps = columns[mine][cut].long() & 0xFFFFFFFF, to_numbers(values[mine][cut])
            sign, grid = steps.sign(), _grids_at(each_grid, ends, row, at)
            moved = (sign * (sign / grid * estimate[at]).floor() + steps) * grid
            estimate[at] = moved.to(into.dtype)
