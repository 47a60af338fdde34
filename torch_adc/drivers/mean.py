"""Computes the mean of all nodes' models with collective calls."""

import functools
import math
from typing import NamedTuple

import torch

from .. import shards
from ..kernels.portable import wide
from ..parameters import alignment, layout
from ..parameters.alignment import are_uncorrelated, is_matrix, is_unit_vector, squared_norm
from ..parameters.layout import Table
from ..parameters.models import LocalModels
from ..wire import records
from .calls import Call


class Mean(NamedTuple):
    """The mean model.

    Attributes:
        targets: for each local node, its tensors that may differ between nodes.
        values: the values to give those tensors.
        unaligned: the matrices that have no meaningful mean, for which `values` has one node's.
    """

    targets: list[Table]
    values: Table
    unaligned: list[str]


def consensus_error(call: Call, learned: list[Table]) -> float:
    tables = list(map(shards.local_parts, learned))
    mean = _mean(call, tables)
    squares = sum(
        float(torch.linalg.vector_norm(wide(tensor) - mean[name])) ** 2
        for table in tables
        for name, tensor in table.items()
    )
    return math.sqrt(sum(call.across_shards(sum(call.gather(squares).values()))))


def mean_model(
    call: Call, models: LocalModels, learned: list[Table], known: Table | None = None
) -> Mean:
    """Return the mean model. `known` has values that all ranks already agree on."""
    known = known or {}
    frozen = _frozen_that_differ(call, models, learned)
    buffers = map(layout.dense_buffers, models.modules)
    others = [shards.local_parts(a | b) for a, b in zip(buffers, frozen, strict=True)]
    tables = [shards.local_parts(a | b) for a, b in zip(learned, others, strict=True)]
    shared = _on_all_nodes(call, tables)
    inexact = [name for name in shared if layout.can_be_gossiped(tables[0][name])]
    unknown = [name for name in inexact if name not in known]
    mean = known | _mean(call, [{name: table[name] for name in unknown} for table in tables])
    unaligned, directions = _without_a_mean(call, others, mean)
    # A frozen parameter that has no mean yet is a quantized one.
    unaligned += [name for name in frozen[0] if name in shared and name not in mean]
    if unaligned or directions:
        chosen = alignment.of_modules(others[0], unaligned) | {k: others[0][k] for k in directions}
        mine = {name: tensor for name, tensor in chosen.items() if name in shared}
        mean |= call.reduce((call.rank, mine), min)[1]
    return Mean(tables, mean, unaligned)


def _mean(call: Call, tables: list[Table]) -> Table:
    """Add in float64, so that values on which all nodes agree come back exactly."""
    local = {}
    for name, tensor in tables[0].items():
        total = torch.zeros_like(wide(tensor))
        for table in tables:
            total += wide(table[name])
        local[name] = (total / len(tables)).to(torch.promote_types(tensor.dtype, torch.float32))
    return call.reduce((len(tables), local), _merged)[1]


def _merged(first: tuple[int, Table], second: tuple[int, Table]) -> tuple[int, Table]:
    (m, a), (n, b) = first, second
    return m + n, {k: ((m * wide(v) + n * wide(b[k])) / (m + n)).to(v.dtype) for k, v in a.items()}


def _frozen_that_differ(call: Call, models: LocalModels, learned: list[Table]) -> list[Table]:
    """Return the frozen parameters that nodes have changed in different ways."""
    frozen = [
        {name: p for name, p in table.items() if name not in others}
        for table, others in zip(models.frozen(), learned, strict=True)
    ]
    local = [each.changed(t) for each, t in zip(models.frozen_changes, frozen, strict=True)]
    nodes = [each for rank in call.gather(local).values() for each in rank]
    changed = {name for node in nodes for name in node}
    names = sorted(name for name in changed if len({node.get(name) for node in nodes}) > 1)
    for changes in models.frozen_changes:
        changes.mark(names)
    return [{name: table[name] for name in names if name in table} for table in frozen]


def _on_all_nodes(call: Call, tables: list[Table]) -> dict[str, str]:
    """Return the tensors that all nodes have in one shape. A node may have buffers of its own."""
    mine = functools.reduce(layout.common, map(layout.outline, tables))
    if len(set(call.gather(records.digest(sorted(mine.items()))).values())) == 1:
        return mine
    return call.reduce(mine, layout.common)


def _without_a_mean(call: Call, tables: list[Table], mean: Table) -> tuple[list[str], list[str]]:
    """Return the matrices that are uncorrelated between nodes, and the unit vectors."""
    names = [name for name in sorted(tables[0]) if name in mean]
    if not names:
        return [], []
    measures = [squared_norm if is_matrix(mean[name]) else is_unit_vector for name in names]
    local = [[f(table[name]) for name, f in zip(names, measures, strict=True)] for table in tables]
    nodes = [node for rank in call.gather(local).values() for node in rank]
    reports = dict(zip(names, zip(*nodes, strict=True), strict=True))
    return (
        [k for k in names if is_matrix(mean[k]) and are_uncorrelated(reports[k], mean[k])],
        [k for k in names if not is_matrix(mean[k]) and all(reports[k])],
    )
