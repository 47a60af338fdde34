"""The mean of all nodes' models, and how far they are from it."""

import contextlib
import math
from collections.abc import Iterator

import torch
from torch import Tensor

from ..transport import collectives
from . import layout
from .job import Job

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
    job.settle()
    local = {}
    for name, tensor in tables[0].items():
        total = torch.zeros_like(_wide(tensor))
        for table in tables:
            total += _wide(table[name])
        local[name] = (total / len(tables)).to(torch.promote_types(tensor.dtype, torch.float32))
    return collectives.fold(job.transport, purpose, (len(tables), local), _merge)[1]


def _learned(job: Job) -> list[_Table]:
    """Each node's parameters, less those that were frozen all along."""
    gossiped = set(job.vectors.names)
    tables = job.tables()
    names = [name for name, p in tables[0].items() if p.requires_grad or name in gossiped]
    for row, table in enumerate(tables):
        for name in names:
            if not table[name].isfinite().all():
                job.refuse(row, name)
    return [{name: table[name] for name in names} for table in tables]


def consensus_error(job: Job) -> float:
    tables = _learned(job)
    mean = _mean(job, "consensus_error()", tables)
    squares = sum(
        float(torch.linalg.vector_norm(_wide(tensor) - mean[name])) ** 2
        for table in tables
        for name, tensor in table.items()
    )
    return math.sqrt(sum(collectives.gather(job.transport, "consensus_error()", squares).values()))


@contextlib.contextmanager
def averaged(job: Job) -> Iterator[None]:
    tables = [
        learned | layout.buffers(model)
        for learned, model in zip(_learned(job), job.models, strict=True)
    ]
    inexact = [
        {
            k: v
            for k, v in table.items()
            if (v.is_floating_point() or v.is_complex()) and not v.is_sparse
        }
        for table in tables
    ]
    mean = _mean(job, "averaged()", inexact)
    saved = [(tensor, tensor.detach().clone()) for table in tables for tensor in table.values()]
    nested, job.averaging = job.averaging, True
    try:
        with torch.no_grad():
            for table in inexact:
                for name, tensor in table.items():
                    tensor.copy_(mean[name])
        yield
    finally:
        job.averaging = nested
        with torch.no_grad():
            for tensor, value in saved:
                tensor.copy_(value)
