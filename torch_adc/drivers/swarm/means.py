"""Combines the members' parts of the mean model."""

import torch
from msgspec.structs import replace

from ...parameters import alignment, layout
from ...parameters.layout import Table
from ...wire.peer_messages import ModelVersion, PartialMean
from .versions import Decision, decide

_UNALIGNED = "?"  # A table has this before the name of a matrix that has no meaningful mean.


def empty(key: int) -> PartialMean:
    return PartialMean(ModelVersion(0, 0, 0), key, False, 0, 0, 0, 0.0, {})


def merged(first: PartialMean, second: PartialMean) -> PartialMean:
    """Combine two parts. Members that are behind, or whose run is to be replaced, do not count."""
    mine, theirs, clock = first.version, second.version, max(first.clock, second.clock)
    if mine.run_id != theirs.run_id:
        return second if decide(mine, theirs) is Decision.TAKE else first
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
        if alignment.have_no_mean(first[name], second[name]):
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
    """Return a result's values. Integer buffers count only beside a matrix that has no mean."""
    chosen = alignment.of_modules(table, unaligned(table))
    return {
        name: tensor
        for name, tensor in table.items()
        if layout.can_be_gossiped(tensor) or name in chosen or name not in buffers
    }
