"""A broadcast rule's estimates and rounds, through the life of a job."""

import warnings
from typing import Any, cast

import numpy as np
from torch import Tensor

from ...algorithms import Algorithm, Nodes
from ...compressors import Compressor
from ...compressors.adaptive import AdaptiveRounding
from ...kernels.memory import zeros
from ...kernels.runtime import Array
from ..job import Job
from ..network.channel import Channel
from ..network.neighborhood import Neighborhood
from ..network.peers import Peers
from ..parameters import edits
from ..parameters.vectors import Vectors
from ..saved.record import NodeRecord, from_tensor, to_tensor
from ..scheme import Scheme
from ..state import PREVIOUS, RuleState
from .nodes import LiveNodes
from .rounds import Rounds


def _rounds(job: Job) -> Rounds:
    return cast(Rounds, job.channel)


class Broadcast(Scheme):
    """`estimates` has a row for each node that this process holds, and `jumps` for a local one."""

    def __init__(self, algorithm: Algorithm, compressor: Compressor) -> None:
        self._algorithm, self._interface = algorithm, LiveNodes(compressor)
        self._adaptive = isinstance(compressor, AdaptiveRounding)

    def _nodes(self, job: Job) -> Nodes:
        return self._interface.bind(job.state, job.vectors, _rounds(job), job.edits)

    def channel(self, place: Neighborhood, peers: Peers) -> Channel:
        return Rounds(place, peers)

    def rows(self, place: Neighborhood) -> int:
        return len(place.rows)

    def introduce(
        self, job: Job, added: Vectors, values: Tensor, identical: bool
    ) -> tuple[Tensor, Array | None]:
        held = zeros(values, self.rows(job.place), values.shape[1])
        if identical:
            held[:] = values[0]
        else:
            held[: len(values)] = values
            job.channel.swap(held, added.digest())
        return held, None

    def forget(self, job: Job) -> None:
        if job.channel.busy:
            _rounds(job).receive()
        job.state.memory.pop(PREVIOUS, None)

    def changed_since_wrapping(self, job: Job) -> Array | None:
        nodes = self._nodes(job)
        changed = edits.changed_since(nodes.own(nodes.estimates), job.vectors)
        if changed is not None and nodes.pull(nodes.estimates).any():
            warnings.warn(
                "weights were changed after wrapping nodes that differed, with sync_init=False. "
                "Most rules will add that old difference to the new weights: load them first",
                stacklevel=1,
            )
        return changed

    def before_update(self, job: Job) -> None:
        if not self._adaptive:  # which asks as it sends, and so shares a wait for the device
            job.note_jumps()
        self._algorithm.before_update(self._nodes(job))

    def step(self, job: Job) -> None:
        self._algorithm.step(self._nodes(job))

    def disagreement(self, job: Job) -> float:
        nodes = self._nodes(job)
        return float(nodes.pull(nodes.estimates).norm())

    def export(self, job: Job, row: int) -> dict[str, Any]:
        outbox = _rounds(job).outbox
        return {
            "estimate": job.state.estimates[row].clone(),
            "message": to_tensor(outbox[row]) if outbox else None,
            "jumps": job.state.jumps_of(row),
        }

    def restore(
        self, job: Job, saved: list[NodeRecord], state: RuleState, channel: Channel
    ) -> None:
        jumps = np.zeros((len(saved), len(saved[0].trained)), bool)
        for row, record in enumerate(saved):
            state.estimates[row] = record.estimate
            jumps[row] = False if record.jumps is None else record.jumps.cpu().numpy()
        state.note_jumps(jumps)
        outbox = [from_tensor(record.message) for record in saved if record.message is not None]
        cast(Rounds, channel).reopen(saved[0].sequence, outbox, len(saved[0].estimate))

    def resume(self, job: Job, layout: str) -> None:
        job.channel.swap(job.state.estimates, layout)

    def let_go(self, job: Job) -> None:
        self._nodes(job)
