"""Converts a member's weights between its model and the tables that travel on a link.

A table names a trained tensor "#" and its number, since pruning may rename it on some members.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from ...errors import MessageError
from ...parameters import layout
from ...parameters.frozen import fingerprint
from ...parameters.layout import Table
from ...parameters.models import LocalModels
from ...parameters.vectors import Vectors, real
from ...wire import records
from ...wire.peer_messages import is_finite

_LEVELS = 2**15 - 1  # Fewer would leave more in x − r than training does at a small rate.


class InitialWeights(NamedTuple):
    """The trained tensors before any step. Two members that have the same need not send them."""

    digest: bytes
    table: Table

    @classmethod
    def of(cls, table: Table) -> Self:
        return cls(records.digest(sorted(table.items())).encode(), table)

    def matches(self, table: Table) -> bool:
        return all(torch.equal(table[name].cpu(), tensor) for name, tensor in self.table.items())


def trained(vectors: Vectors) -> Table:
    return {f"#{number}": p for number, p in enumerate(vectors.tensors[0])}


def copied(table: Table) -> Table:
    return {name: tensor.detach().to("cpu", copy=True) for name, tensor in table.items()}


def digest(table: Table) -> bytes:
    return records.digest(sorted((name, fingerprint(t)) for name, t in table.items())).encode()


def are_finite(table: Table) -> bool:
    return all(is_finite(tensor) for name, tensor in table.items() if name.startswith("#"))


def to_vector(vectors: Vectors, table: Table) -> Tensor:
    """Return a table's trained tensors as one vector, in the dtype and place of the state."""
    vector = vectors.like.new_empty(vectors.shape[1])
    for number, place in enumerate(vectors.shaped(vector)):
        p = table.get(f"#{number}")
        if p is None or not layout.can_be_gossiped(p) or real(p).shape != place.shape:
            raise MessageError(f"its weights do not fit parameter {vectors.names[number]}")
        place.copy_(real(p))
    return _checked(vector)


def to_table(vectors: Vectors, vector: Tensor) -> Table:
    """Return a vector as a table of trained tensors. Those of the vector's dtype are views."""
    pairs = zip(trained(vectors).items(), vectors.shaped(vector), strict=True)
    return {
        name: (torch.view_as_complex(values.clone()) if p.is_complex() else values).to(p.dtype)
        for (name, p), values in pairs
    }


def in_training_mode(models: LocalModels, table: Table, *, back: bool = False) -> Table:
    """Convert a schedule-free optimizer's evaluation weights to its training weights, or `back`.

    Members are asked for their weights in either mode, and the two must not be averaged.
    """
    table = dict(table)
    for name, beta in models.base.evaluating(trained(models.vectors)).items():
        if (z := table.get(f"z of {name}")) is not None and beta and name in table:
            table[name] = table[name].lerp(z.to(table[name]), 1 - 1 / beta if back else 1 - beta)
    return table


def rounded(table: Table) -> Table:
    """Round to 16 bits on a grid for each tensor. Unlike bfloat16, that is fine enough around 1."""
    wide = [t.to(torch.promote_types(t.dtype, torch.float32)) for t in map(real, table.values())]
    grids = torch.stack([each.abs().max().double() / _LEVELS for each in wide]).clamp(min=1e-37)
    levels = [(t / grid).round().short().flatten() for t, grid in zip(wide, grids, strict=True)]
    return {"grids": grids, "levels": torch.cat(levels)}


def from_rounded(vectors: Vectors, table: Table) -> Tensor:
    """Return the vector that a result of `rounded` stands for."""
    tensors, size = len(vectors.names), vectors.shape[1]
    if layout.outline(table) != {"grids": f"float64[{tensors}]", "levels": f"int16[{size}]"}:
        raise MessageError("its rounded weights do not fit this model")
    vector = table["levels"].to(vectors.like)
    for place, grid in zip(vectors.shaped(vector), table["grids"].tolist(), strict=True):
        place.mul_(grid)
    return _checked(vector)


def _checked(vector: Tensor) -> Tensor:
    if not is_finite(vector):
        raise MessageError("its weights are beyond the range of this member's")
    return vector
