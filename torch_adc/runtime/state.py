"""Everything that a rule has built up."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..kernels.runtime import Array

PREVIOUS = "_previous"  # in `memory`: x as the last gossip left it
TRAIL = "_trail"  # in `memory`: `Link.trail`. In `scalars`: whether a node has begun it.


def no_peak() -> float:
    return 0.0


@dataclass(kw_only=True)
class RuleState:
    """`algorithms.Nodes` and `Link` describe the fields that rules see, and a `Scheme` their rows.

    Attributes:
        seed: of compression noise.
        amplification: of the last message.
        peak: finds the last message's largest magnitude, which is put off as it costs a pass.
        sends_differences: whether the last message was a compressed difference.
        jumps: whether each tensor is waiting to be sent whole, or None if none is.
        former_compressor: the earlier default that a loaded run keeps in place of the job's own.
    """

    seed: int
    estimates: Tensor
    step: int = 0
    memory: dict[str, Tensor] = field(default_factory=dict)
    scalars: dict[str, Array] = field(default_factory=dict)
    link_memory: dict[str, Tensor] = field(default_factory=dict)
    link_scalars: dict[str, Array] = field(default_factory=dict)
    scratch: dict[str, Any] = field(default_factory=dict)
    amplification: float = 1.0
    peak: Callable[[], float] = no_peak
    sends_differences: bool = True
    jumps: Array | None = None
    former_compressor: str | None = None

    def jumps_of(self, row: int) -> Tensor | None:
        """As a record holds them: None if that row has none."""
        if self.jumps is None or not self.jumps[row].any():
            return None
        return torch.tensor(self.jumps[row])

    def note_jumps(self, jumps: Array) -> None:
        if jumps.any():
            self.jumps = jumps if self.jumps is None else jumps | self.jumps
