"""Everything that one process keeps of a running job. The modules beside this one act on it."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NoReturn

from torch import nn

from .. import interrupts, shards
from .base import Base, Table
from .network.channel import Channel
from .network.neighborhood import Neighborhood
from .network.peers import Peers
from .parameters import layout
from .parameters.edits import Edits
from .parameters.frozen import FrozenChanges, with_scales
from .parameters.roster import Roster
from .parameters.vectors import Vectors
from .scheme import Scheme
from .state import RuleState
from .stopping import Stop


@dataclass(kw_only=True, eq=False)
class Job:
    """Ties the models of one process to their rule and their neighbours.

    Attributes:
        terms: the algorithm, compressor and topology, in words that a checkpoint must match.
        settings: the model's own, such as LoRA's alpha, as they were when the job was built.
        identifier: the same on all ranks, and on no other job.
        run: the ID of the training run that the weights belong to. A load replaces it with the
            save's, and a member of a swarm has that of the swarm.
        vectors: the parameters that are gossiped.
        roster: all parameters, as they were when last looked at.
        frozen_changes: finds the changes to each local node's `frozen` parameters.
        settled: whether `vectors` has all that `roster` calls for.
        resuming: a state was loaded, and the neighbours have yet to hear of it.
        era: how often the ranks have resumed. News from an earlier era is void.
        averaging: the models hold the mean of all nodes.
        consolidated: every node's sealed record, if they were gathered since the last step.
        callers: the ranks that made the present collective call. Any others are out of batches.
        on_collective, on_met: called with the name of each collective call that this rank begins,
            and again if all ranks turn out to have begun it.
        on_load: called whenever a saved state replaces the present one.
    """

    models: list[nn.Module]
    base: Base
    scheme: Scheme
    terms: dict[str, str]
    settings: dict[str, str]
    identifier: str
    run: str
    built_at: float = field(default_factory=time.perf_counter)

    place: Neighborhood
    peers: Peers
    channel: Channel
    stop: Stop

    state: RuleState
    vectors: Vectors
    roster: Roster
    frozen_changes: list[FrozenChanges]
    edits: Edits = field(default_factory=Edits)

    settled: bool = False
    resuming: bool = False
    era: int = 0
    averaging: bool = False
    closed: bool = False
    consolidated: dict[int, dict[str, Any]] | None = None
    callers: list[int] = field(default_factory=list)
    on_collective: Callable[[str], None] | None = None
    on_met: Callable[[str], None] | None = None
    on_load: list[Callable[[], None]] = field(default_factory=list)

    def __getstate__(self) -> dict[str, Any]:
        # Like hooks, the listeners stay with the original.
        return vars(self) | {"on_load": [], "built_at": time.perf_counter()}

    def tables(self) -> list[Table]:
        return [layout.parameters(model) for model in self.models]

    def learned(self) -> list[Table]:
        """Each node's parameters, less those that were frozen all along."""
        gossiped = set(map(id, self.vectors.every))
        return [
            {name: p for name, p in table.items() if p.requires_grad or id(p) in gossiped}
            for table in self.tables()
        ]

    def frozen(self) -> list[Table]:
        """Return each node's parameters that are not gossiped, with any scales of theirs."""
        gossiped = set(map(id, self.vectors.every))
        return [
            with_scales(model, {name: p for name, p in table.items() if id(p) not in gossiped})
            for model, table in zip(self.models, self.tables(), strict=True)
        ]

    def changed_frozen(self) -> Table:
        """Return those of the first node that have changed since the optimizer was built."""
        frozen = self.frozen()[0]
        return {name: frozen[name] for name in self.frozen_changes[0].changed(frozen)}

    def site(self) -> shards.Site | None:
        """None unless the model is sharded."""
        return shards.site_of(self.tables()[0].values())

    def note_jumps(self) -> None:
        """Tell the scheme of any that `edits` has seen. It may wait for a device."""
        if (jumps := self.edits.jumps()) is not None:
            self.scheme.note_jumps(self, jumps)

    def require_own_parameters(self, call: str) -> None:
        if self.averaging:
            raise RuntimeError(f"{call} would act on the mean model: call it outside averaged()")

    def refuse(self, row: int, parameter: str) -> NoReturn:
        self.peers.abort(
            FloatingPointError(
                f"node {self.place.local[row]} has NaN, infinity or a value about to overflow in "
                f"parameter {parameter} at step {self.state.step}, and sent none of it. Resume "
                "from a checkpoint with a lower learning rate or with gradient clipping"
            )
        )

    @interrupts.deferred
    def close(self) -> None:
        self.closed = True
        self.peers.close(self.channel.expected())
        self.scheme.close()
