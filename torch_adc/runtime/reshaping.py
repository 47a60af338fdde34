"""Fitting the rule's state to the parameters, as those come, go and change."""

import numpy as np
import torch
from torch import Tensor, nn

from ..kernels.memory import zeros
from ..kernels.rounding import NotFinite, require_finite
from ..wire import messages
from .job import Job
from .parameters import layout
from .parameters.edits import Edits
from .parameters.roster import Roster, successors
from .parameters.vectors import Vectors, real
from .resuming import resume
from .state import no_peak


def require_size(values: int) -> None:
    """Messages give positions in 32 bits."""
    if values > messages.MAX_SIZE:
        raise ValueError(
            f"the optimizer would train {values:,} values, and one can train at most "
            f"{messages.MAX_SIZE:,} in a process: freeze some, train adapters, shard the model "
            "within a site, or divide the parameters between several optimizers"
        )


def gossip_on(job: Job, tensors: list[list[Tensor]]) -> None:
    """Make these the gossiped parameters. The caller fits the rule's state to them."""
    names = layout.names_of(tensors[0], layout.parameters(job.models[0]))
    job.vectors, job.settled = Vectors(names, tensors, job.base, job.state.estimates), False


def _unchanged(job: Job) -> bool:
    return job.settled and job.roster.stands() and job.vectors.survey()


def track(job: Job) -> None:
    """Go on with renamed and replaced parameters, and drop those that left or changed size.

    Each rank may do so at its own time between two steps.
    """
    if not _unchanged(job):
        found = successors(job.tables(), job.vectors)
        shapes = [real(each[0]).shape for each in found.values()]
        if len(found) < len(job.vectors.names) or (
            job.scheme.minds_shapes and shapes != job.vectors.shapes
        ):
            _narrow(job, list(found))
        gossip_on(job, [[each[row] for each in found.values()] for row in range(len(job.models))])


def follow(job: Job, identical: bool = False) -> None:
    """Also append any parameters that were unfrozen or added. All ranks do so at one step.

    Args:
        identical: whether new parameters are known to be equal on all nodes.
    """
    if _unchanged(job):
        return
    track(job)
    tables, known = job.tables(), job.vectors.tensors
    if names := job.roster.additions(tables, job.vectors):
        added = [[table[name] for name in names] for table in tables]
        _widen(job, Vectors(names, added, job.base, job.state.estimates), identical)
        gossip_on(job, [old + new for old, new in zip(known, added, strict=True)])
        job.edits.note(job.vectors)
        job.vectors.release()
    if not job.vectors.names:
        raise RuntimeError("the models have no trained parameter left: build a new optimizer")
    job.roster, job.settled = Roster(job.models, job.base), True


def _forget_the_old_layout(job: Job) -> None:
    if job.channel.busy:
        resume(job)
    job.note_jumps()
    job.scheme.forget(job)
    state = job.state
    state.peak, state.scalars, state.link_scalars, job.edits = no_peak, {}, {}, Edits()


def _narrow(job: Job, kept: list[int]) -> None:
    state, offsets = job.state, job.vectors.offsets

    def narrowed(matrix: Tensor) -> Tensor:
        pieces = (matrix[:, offsets[t] : offsets[t + 1]] for t in kept)
        return torch.cat([matrix[:, :0], *pieces], 1)

    _forget_the_old_layout(job)
    state.estimates = narrowed(state.estimates)
    state.memory = {name: narrowed(memory) for name, memory in state.memory.items()}
    jumps, state.jumps = state.jumps, None
    if jumps is not None:
        state.note_jumps(jumps[:, kept])


def _widen(job: Job, added: Vectors, identical: bool) -> None:
    state, (rows, size) = job.state, added.shape
    require_size(state.estimates.shape[1] + size)
    values = added.read(zeros(state.estimates, rows, size))
    try:
        require_finite(values)
    except NotFinite as error:
        job.refuse(error.row, added.name_of(error.column))
    _forget_the_old_layout(job)
    with job.channel.counted_as_startup():
        held, unsent = job.scheme.introduce(job, added, values, identical)
    state.estimates = torch.cat([state.estimates, held], 1) if state.estimates.shape[1] else held
    state.memory = {name: nn.functional.pad(rows, (0, size)) for name, rows in state.memory.items()}
    if state.jumps is not None:
        state.jumps = np.pad(state.jumps, ((0, 0), (0, len(added.names))))
    if unsent is not None:
        state.note_jumps(np.pad(unsent, ((0, 0), (len(job.vectors.names), 0))))
