"""The mean of all nodes' models, and how far they are from it."""

import contextlib
import functools
import math
import warnings
from collections.abc import Iterator

import torch
from torch import Tensor

from .. import interrupts
from ..transport import collectives
from ..wire import records
from . import layout
from .job import Job
from .meeting import collective

_CALL = "averaged()"
_ALIGNED = 0.9  # the least mean correlation between nodes at which a matrix is averaged

_Table = dict[str, Tensor]
_Mean = tuple[int, _Table]  # how many nodes, and their mean


def _wide(tensor: Tensor) -> Tensor:
    return tensor.detach().to("cpu", torch.promote_types(tensor.dtype, torch.float64))


def _merge(first: _Mean, second: _Mean) -> _Mean:
    """Sums are float64, so values on which all nodes agree come back exactly."""
    (m, a), (n, b) = first, second
    return m + n, {
        k: ((m * _wide(v) + n * _wide(b[k])) / (m + n)).to(v.dtype) for k, v in a.items()
    }


def _mean(job: Job, purpose: str, tables: list[_Table]) -> _Table:
    local = {}
    for name, tensor in tables[0].items():
        total = torch.zeros_like(_wide(tensor))
        for table in tables:
            total += _wide(table[name])
        local[name] = (total / len(tables)).to(torch.promote_types(tensor.dtype, torch.float32))
    return collectives.fold(job.transport, purpose, (len(tables), local), _merge)[1]


def _learned(job: Job) -> list[_Table]:
    """Each node's parameters, less those that were frozen all along."""
    job.track()
    gossiped = set(job.vectors.names)
    tables = job.tables()
    names = [name for name, p in tables[0].items() if p.requires_grad or name in gossiped]
    for row, table in enumerate(tables):
        for name in names:
            if not table[name].isfinite().all():
                job.refuse(row, name)
    return [{name: table[name] for name in names} for table in tables]


@collective("consensus_error()", on_mean_model=True)
def consensus_error(job: Job) -> float:
    tables = _learned(job)
    mean = _mean(job, "consensus_error()", tables)
    squares = sum(
        float(torch.linalg.vector_norm(_wide(tensor) - mean[name])) ** 2
        for table in tables
        for name, tensor in table.items()
    )
    return math.sqrt(sum(collectives.gather(job.transport, "consensus_error()", squares).values()))


def _centred(tensor: Tensor) -> Tensor:
    """Without what all rows, or all columns, have in common."""
    tensor = _wide(tensor).squeeze()
    for dim in range(tensor.ndim):
        tensor = tensor - tensor.mean(dim, keepdim=True)
    return tensor


def _unaligned(job: Job, tables: list[_Table], mean: _Table, buffers: list[str]) -> list[str]:
    """The matrices among the buffers whose entries do not correspond from node to node."""
    names = [name for name in buffers if name in mean and mean[name].squeeze().ndim > 1]
    if not names:
        return []
    squares = [[float(_centred(table[name]).norm()) ** 2 for name in names] for table in tables]
    nodes = [
        row for rows in collectives.gather(job.transport, _CALL, squares).values() for row in rows
    ]
    n, unaligned = len(nodes), []
    for name, each in zip(names, zip(*nodes, strict=True), strict=True):
        between_pairs = n**2 * float(_centred(mean[name]).norm()) ** 2 - sum(each)
        rounding = 1e-10 * n**2 * float(_wide(mean[name]).norm()) ** 2
        if between_pairs + rounding < _ALIGNED * (n - 1) * sum(each):
            unaligned.append(name)
    return unaligned


@collective(_CALL, on_mean_model=True)
def _mean_model(job: Job) -> tuple[_Table, list[str]]:
    """What to swap in, and which buffers made their modules take the lowest node's instead."""
    buffers = [
        {name: tensor for name, tensor in layout.buffers(model).items() if not tensor.is_sparse}
        for model in job.models
    ]
    tables = [
        learned | own | job.copies.iterates(learned)
        for learned, own in zip(_learned(job), buffers, strict=True)
    ]
    shared = _on_all_nodes(job, tables)
    inexact = [name for name in shared if layout.can_be_gossiped(tables[0][name])]
    mean = _mean(job, _CALL, [{name: table[name] for name in inexact} for table in tables])
    unaligned = _unaligned(job, tables, mean, sorted(buffers[0]))
    if modules := {name.rpartition(".")[0] for name in unaligned}:
        mine = {
            k: v for k, v in buffers[0].items() if k in shared and k.rpartition(".")[0] in modules
        }
        mean |= collectives.fold(job.transport, _CALL, (job.place.local[0], mine), min)[1]
    return mean, unaligned


def _on_all_nodes(job: Job, tables: list[_Table]) -> dict[str, str]:
    """Nodes may have made buffers of their own, or of their own sizes. Those are left alone."""
    outlines = [layout.outline(table) for table in tables]

    def common(first: dict[str, str], second: dict[str, str]) -> dict[str, str]:
        return {name: form for name, form in first.items() if second.get(name) == form}

    mine = functools.reduce(common, outlines)
    digests = collectives.gather(job.transport, _CALL, records.digest(sorted(mine.items())))
    if len(set(digests.values())) == 1:
        return mine
    return collectives.fold(job.transport, _CALL, mine, common)


@interrupts.held
@torch.no_grad()
def _swap_in(job: Job, undo: contextlib.ExitStack) -> list[str]:
    mean, unaligned = _mean_model(job)
    undo.callback(setattr, job, "averaging", job.averaging)
    job.averaging = True
    for group in job.base.param_groups:
        if "train_mode" in group:  # says which of two sets of weights the parameters hold
            undo.callback(group.update, train_mode=group["train_mode"])
    for model in job.models:
        for module in model.modules():
            for name, buffer in module.named_buffers(recurse=False):
                undo.callback(setattr, module, name, buffer)  # a forward pass may rebind it
        parameters, buffers = layout.parameters(model), layout.buffers(model)
        for name, tensor in (parameters | buffers | job.copies.iterates(parameters)).items():
            if name in mean or name in buffers:
                undo.callback(tensor.copy_, tensor.detach().clone())
            if name in mean:
                tensor.copy_(mean[name])
    return unaligned


@contextlib.contextmanager
def averaged(job: Job) -> Iterator[None]:
    undo = contextlib.ExitStack()
    put_back = interrupts.held(torch.no_grad()(undo.close))
    try:
        try:
            if unaligned := _swap_in(job, undo):
                warnings.warn(
                    f"buffer {unaligned[0]} differs so much between nodes that its mean would be "
                    "meaningless, so averaged() gives its module the buffers of the lowest node. "
                    "Initialise it before wrapping, or alike on all nodes",
                    stacklevel=3,
                )
            yield
        finally:
            put_back()
    finally:
        put_back()  # in case an interrupt came just before the first call
