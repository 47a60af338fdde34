"""A member's part of the mean model, and how two parts are combined."""

import torch
from msgspec.structs import replace

from ...wire.peer_messages import ModelVersion, PartialMean
from .. import alignment
from ..base import Table
from ..parameters import layout
from . import weights
from .state import SwarmState
from .versions import Verdict, verdict

_LEAST_LAG = 16  # steps by which a member that trains may be behind the others, and still count
_LAG = 0.1  # the same, as a share of its steps, up to its slack
_UNALIGNED = "?"  # before a name in a table: that matrix has no mean, so its module is one member's


def empty(key: int, final: bool = False) -> PartialMean:
    return PartialMean(ModelVersion(0, 0, 0), key, final, 0, 0, 0, 0.0, {})


def own(station: SwarmState, key: int, tensors: Table) -> PartialMean:
    """`tensors` are copies. Weights that the member has not trained count if none are newer."""
    version, table = station.version(), {}
    buffers = station.view.buffers()
    matrices = [k for k, v in buffers.items() if layout.can_be_gossiped(v) and v.ndim > 1]
    beside_matrices = alignment.of_modules(buffers, matrices)
    for name, tensor in tensors.items():
        if layout.can_be_gossiped(tensor):
            table[name] = tensor.to(torch.promote_types(tensor.dtype, torch.float32))
        elif name in beside_matrices or name not in buffers:
            table[name] = tensor
    if not version.run_id or not weights.are_sound(table):
        return empty(key)
    lag = min(version.slack, max(_LEAST_LAG, int(_LAG * version.model_step)))
    if station.view.relayed:
        version, lag = version._replace(model_step=max(version.model_step - 1, 0)), 0
    return PartialMean(
        version, key, False, lag * station.has_stepped, station.mesh.clock.now, 1, 0.0, table
    )


def merged(first: PartialMean, second: PartialMean) -> PartialMean:
    """Members that are behind, or of a run that is about to give way, do not count."""
    mine, theirs, clock = first.version, second.version, max(first.clock, second.clock)
    if mine.run_id != theirs.run_id:
        return second if verdict(mine, theirs) is Verdict.TAKE else first
    if not -first.lag <= mine.model_step - theirs.model_step <= second.lag:
        return replace(first if mine.model_step > theirs.model_step else second, clock=clock)
    count = first.count + second.count
    share = second.count / max(count, 1)
    apart = _combine(first.table, second.table, share)
    return replace(
        first,
        version=mine._replace(model_step=max(mine.model_step, theirs.model_step)),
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
