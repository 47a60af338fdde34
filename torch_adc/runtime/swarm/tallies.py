"""A member's part of the mean model, and how two parts are combined."""

from dataclasses import replace

import torch

from ...wire.bonds import Standing, Tally
from .. import alignment
from ..base import Table
from ..parameters import layout
from . import weights
from .standing import Verdict, verdict
from .station import Station

_LEAST_LAG = 16  # steps by which a member that trains may be behind the others, and still count
_LAG = 0.1  # the same, as a share of its steps, up to its slack
_UNALIGNED = "?"  # before a name in a table: that matrix has no mean, so its module is one member's


def empty(key: int, final: bool = False) -> Tally:
    return Tally(Standing(0, 0, 0), key, final, 0, 0, 0, 0.0, {})


def own(station: Station, key: int, tensors: Table) -> Tally:
    """`tensors` are copies. Weights that the member has not trained count if none are newer."""
    standing, table = station.standing(), {}
    buffers = station.view.buffers()
    matrices = [k for k, v in buffers.items() if layout.can_be_gossiped(v) and v.ndim > 1]
    beside_matrices = alignment.of_modules(buffers, matrices)
    for name, tensor in tensors.items():
        if layout.can_be_gossiped(tensor):
            table[name] = tensor.to(torch.promote_types(tensor.dtype, torch.float32))
        elif name in beside_matrices or name not in buffers:
            table[name] = tensor
    if not standing.lineage or not weights.are_sound(table):
        return empty(key)
    lag = min(standing.slack, max(_LEAST_LAG, int(_LAG * standing.vintage)))
    if station.view.relayed:
        standing, lag = standing._replace(vintage=max(standing.vintage - 1, 0)), 0
    return Tally(
        standing, key, False, lag * station.has_stepped, station.mesh.clock.now, 1, 0.0, table
    )


def merged(first: Tally, second: Tally) -> Tally:
    """Members that are behind, or of a run that is about to give way, do not count."""
    mine, theirs, clock = first.standing, second.standing, max(first.clock, second.clock)
    if mine.lineage != theirs.lineage:
        return second if verdict(mine, theirs) is Verdict.TAKE else first
    if not -first.lag <= mine.vintage - theirs.vintage <= second.lag:
        return replace(first if mine.vintage > theirs.vintage else second, clock=clock)
    count = first.count + second.count
    share = second.count / max(count, 1)
    apart = _combine(first.table, second.table, share)
    return replace(
        first,
        standing=mine._replace(vintage=max(mine.vintage, theirs.vintage)),
        lag=max(first.lag, second.lag),
        clock=clock,
        count=count,
        squares=min(first.squares + second.squares + apart * first.count * share, 1e18),
    )


def _combine(first: Table, second: Table, share: float) -> float:
    """Move `first` by that share towards `second`. Return the trained tensors' squared distance."""
    forms, apart = layout.outline(second), 0.0
    both = [name for name, form in layout.outline(first).items() if forms.get(name) == form]
    others = {name: first[name] for name in both if "#" not in name}
    theirs = alignment.of_modules(others, unaligned(second))
    for name in others.keys() - theirs.keys():
        if alignment.clash(first[name], second[name]):
            first[_UNALIGNED + name] = torch.empty(0)
    kept = alignment.of_modules(others, unaligned(first))
    for name in both:
        mean, other = first[name], second[name]
        if name in theirs:
            first[name] = other
        elif name in kept or not layout.can_be_gossiped(mean):
            continue
        elif name not in others or not all(map(alignment.is_unit_vector, (mean, other))):
            apart += float(torch.dist(mean, other)) ** 2 if name.startswith("#") else 0
            mean.copy_(torch.where(mean == other, mean, mean.lerp(other, share)))
    first |= {name: tensor for name, tensor in second.items() if name not in first}
    return apart


def unaligned(table: Table) -> list[str]:
    return sorted(name[1:] for name in table if name.startswith(_UNALIGNED))


def mean_model(table: Table, buffers: Table) -> Table:
    """Return what a result replaces. Integer buffers go only with a matrix that has no mean."""
    chosen = alignment.of_modules(table, unaligned(table))
    return {
        name: tensor
        for name, tensor in table.items()
        if layout.can_be_gossiped(tensor) or name in chosen or name not in buffers
    }
