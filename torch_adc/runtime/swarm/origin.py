"""The weights that a member set out from. Two that have the same need send each other none."""

from typing import NamedTuple

import torch

from ..base import Table
from . import weights

FRESH = 32  # steps, after which a newcomer is better off with a neighbour's current weights


class Origin(NamedTuple):
    """The trained tensors before any step, in host memory."""

    digest: bytes
    table: Table

    @classmethod
    def of(cls, table: Table) -> "Origin":
        return cls(weights.digest(table), table)

    def matches(self, table: Table) -> bool:
        return all(torch.equal(table[name].cpu(), tensor) for name, tensor in self.table.items())
