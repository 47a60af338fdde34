"""The mean of all nodes' models, and how far they are from it."""

import contextlib
import functools
import math
import warnings

import torch

from .. import interrupts, shards
from ..internals import own_buffers
from ..kernels.portable import wide
from ..wire import records
from . import alignment, reshaping
from .base import Table
from .job import Job
from .meeting import across_shards, collective
from .network import collectives
from .parameters import layout
from .undoing import Undoing

_CALL = "averaged()"

_Mean = tuple[int, Table]  # how many nodes, and their mean


def _merge(first: _Mean, second: _Mean) -> _Mean:
    """Sums are float64, so values on which all nodes agree come back exactly."""
    (m, a), (n, b) = first, second
    return m + n, {k: ((m * wide(v) + n * wide(b[k])) / (m + n)).to(v.dtype) for k, v in a.items()}


def _mean(job: Job, purpose: str, tables: list[Table]) -> Table:
    local = {}
    for name, tensor in tables[0].items():
        total = torch.zeros_like(wide(tensor))
        for table in tables:
            total += wide(table[name])
        local[name] = (total / len(tables)).to(torch.promote_types(tensor.dtype, torch.float32))
    return collectives.fold(job.peers, purpose, (len(tables), local), _merge)[1]


def _learned(job: Job) -> list[Table]:
    """Gossiped ones go by number, as pruning may have renamed them on some nodes only."""
    reshaping.track(job)
    learned = []
    for row, chosen in enumerate(job.learned()):
        numbers = {id(p): f"#{number}" for number, p in enumerate(job.vectors.tensors[row])}
        for name, p in chosen.items():
            if not shards.local(p).isfinite().all():
                job.refuse(row, name)
        learned.append({numbers.get(id(p), name): p for name, p in chosen.items()})
    return learned


@collective("consensus_error()", on_mean_model=True)
def consensus_error(job: Job) -> float:
    tables = list(map(shards.local_parts, _learned(job)))
    if known := job.scheme.mean(job):
        return known.error
    mean = _mean(job, "consensus_error()", tables)
    squares = sum(
        float(torch.linalg.vector_norm(wide(tensor) - mean[name])) ** 2
        for table in tables
        for name, tensor in table.items()
    )
    squares = sum(collectives.gather(job.peers, "consensus_error()", squares).values())
    return math.sqrt(sum(across_shards(job, squares)))


@collective(_CALL, on_mean_model=True)
def _mean_model(job: Job) -> tuple[list[Table], Table, list[str]]:
    """Return each node's tensors, what to swap in, and the matrices that have no mean."""
    tables = [learned | job.base.iterates(learned) for learned in _learned(job)]
    buffers = [
        {name: tensor for name, tensor in layout.buffers(model).items() if not tensor.is_sparse}
        for model in job.models
    ]
    if known := job.scheme.mean(job):
        table = (
            tables[0] | buffers[0] | {k: p for k, p in job.frozen()[0].items() if k in known.table}
        )
        mean = {k: v for k, v in known.table.items() if k in table and v.shape == table[k].shape}
        return [table], mean, [name for name in known.unaligned if name in mean]
    frozen = _frozen_that_differ(job, tables)
    others = [shards.local_parts(a | b) for a, b in zip(buffers, frozen, strict=True)]
    tables = [shards.local_parts(a | b) for a, b in zip(tables, others, strict=True)]
    shared = _on_all_nodes(job, tables)
    inexact = [name for name in shared if layout.can_be_gossiped(tables[0][name])]
    mean = _mean(job, _CALL, [{name: table[name] for name in inexact} for table in tables])
    unaligned, directions = alignment.without_a_mean(job.peers, _CALL, others, mean)
    unaligned += [name for name in frozen[0] if name in shared and name not in mean]  # quantized
    if unaligned or directions:
        chosen = alignment.of_modules(others[0], unaligned) | {k: others[0][k] for k in directions}
        mine = {name: tensor for name, tensor in chosen.items() if name in shared}
        mean |= collectives.fold(job.peers, _CALL, (job.place.local[0], mine), min)[1]
    return tables, mean, unaligned


def _frozen_that_differ(job: Job, learned: list[Table]) -> list[Table]:
    """Return the frozen parameters that nodes have changed, and not all alike. Collective."""
    frozen = [
        {name: p for name, p in table.items() if name not in others}
        for table, others in zip(job.frozen(), learned, strict=True)
    ]
    local = [each.changed(table) for each, table in zip(job.frozen_changes, frozen, strict=True)]
    nodes = [each for rank in collectives.gather(job.peers, _CALL, local).values() for each in rank]
    changed = {name for node in nodes for name in node}
    names = sorted(name for name in changed if len({node.get(name) for node in nodes}) > 1)
    for changes in job.frozen_changes:
        changes.mark(names)
    return [{name: table[name] for name in names if name in table} for table in frozen]


def _on_all_nodes(job: Job, tables: list[Table]) -> dict[str, str]:
    """Nodes may have made buffers of their own, or of their own sizes. Those are left alone."""
    outlines = [layout.outline(table) for table in tables]
    mine = functools.reduce(layout.common, outlines)
    digests = collectives.gather(job.peers, _CALL, records.digest(sorted(mine.items())))
    if len(set(digests.values())) == 1:
        return mine
    return collectives.fold(job.peers, _CALL, mine, layout.common)


@interrupts.deferred
@torch.no_grad()
def _swap_in(job: Job, undo: contextlib.ExitStack) -> list[str]:
    tables, mean, unaligned = _mean_model(job)
    undo.callback(setattr, job, "averaging", job.averaging)
    job.averaging = True
    job.base.keep_mode(undo)
    for model, table in zip(job.models, tables, strict=True):
        undo.callback(shards.reshard, model)
        for module in model.modules():
            for name, buffer in own_buffers(module).items():
                undo.callback(setattr, module, name, buffer)  # a forward pass may rebind it
        for name, tensor in (layout.buffers(model) | table).items():
            undo.callback(tensor.copy_, tensor.detach().clone())
            if name in mean:
                tensor.copy_(mean[name])
    return unaligned


def averaged(job: Job) -> contextlib.AbstractContextManager[None]:
    def change(undo: contextlib.ExitStack) -> None:
        if unaligned := _swap_in(job, undo):
            kind = "frozen parameter" if unaligned[0] in job.frozen()[0] else "buffer"
            warnings.warn(
                f"{kind} {unaligned[0]} differs between nodes and has no meaningful mean, so "
                "averaged() gives its module the buffers and frozen parameters of one node. "
                "Initialise it before wrapping, or set it alike on all nodes",
                stacklevel=3,
            )

    return Undoing(change)
