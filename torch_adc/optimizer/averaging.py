"""The mean of all nodes' models, and how far they are from it."""

import contextlib
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from .. import interrupts
from ..transport import collectives
from . import layout
from .job import Job
from .meeting import collective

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


@collective("averaged()", on_mean_model=True)
def _mean_model(job: Job) -> _Table:
    inexact = [
        {
            k: v
            for k, v in (learned | layout.buffers(model)).items()
            if (v.is_floating_point() or v.is_complex()) and not v.is_sparse
        }
        for learned, model in zip(_learned(job), job.models, strict=True)
    ]
    return _mean(job, "averaged()", inexact)


@interrupts.held
@torch.no_grad()
def _swap_in(job: Job, undo: contextlib.ExitStack) -> None:
    mean = _mean_model(job)
    undo.callback(setattr, job, "averaging", job.averaging)
    job.averaging = True
    for model in job.models:
        buffers = layout.buffers(model)
        for name, tensor in (layout.parameters(model) | buffers).items():
            if name in mean or name in buffers:
                undo.callback(tensor.copy_, tensor.detach().clone())
            if name in mean:
                tensor.copy_(mean[name])


@contextlib.contextmanager
def averaged(job: Job) -> Iterator[None]:
    undo = contextlib.ExitStack()
    put_back = interrupts.held(torch.no_grad()(undo.close))
    try:
        try:
            _swap_in(job, undo)
            yield
        finally:
            put_back()
    finally:
        put_back()  # in case an interrupt came just before the first call
