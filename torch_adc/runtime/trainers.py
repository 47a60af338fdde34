"""What the trainers need of a job beyond the optimizer's own methods."""

from typing import Any

import torch

from .. import interrupts
from ..kernels import transfer
from ..kernels.runtime import Array
from ..wire import records
from . import meeting, reshaping
from .base import Base, Table
from .job import Job
from .network import collectives
from .parameters import layout
from .parameters.roster import Roster

_GATHER, _COPY = "a trainer's exchange of notes", "a trainer's copy of rank 0's model"


@interrupts.deferred
def replace_base(job: Job, base: Base) -> None:
    """Go on with another base optimizer for the same models. The links stay as they are."""
    base.check(len(job.models))
    layout.trained_names(job.tables(), base)  # refuses parameters that are in no model
    with job.scheme.exclusive():
        job.base, job.roster = base, Roster(job.models, base)
        reshaping.gossip_on(job, job.vectors.tensors)


def gathered(job: Job, value: Any) -> list[Any]:
    """Return every rank's small `value`, in rank order. Collective, except in a swarm."""
    return _gathered(job, value) if job.peers.live else [value]


@meeting.collective(_GATHER, on_mean_model=True)
def _gathered(job: Job, value: Any) -> list[Any]:
    return list(meeting.gather(job, _GATHER, value).values())


def copy_from_first_rank(job: Job, tensors: Table) -> None:
    """Give the tensors the lowest rank's values, which travel only if they differ. Collective."""
    if job.peers.live and len(set(gathered(job, records.digest(tensors)))) > 1:
        _copy_from_first_rank(job, tensors)


@meeting.collective(_COPY)
@torch.no_grad()
def _copy_from_first_rank(job: Job, tensors: Table) -> None:
    offer = tensors if job.peers.rank == job.callers[0] else {}
    for name, value in collectives.fold(job.peers, _COPY, offer, lambda a, b: a or b).items():
        if name in tensors and tensors[name].shape == value.shape:
            tensors[name].copy_(value)


@interrupts.deferred
def sample(job: Job) -> Array | torch.Tensor:
    """Return a few values of each trained tensor, without waiting for a device."""
    with job.scheme.exclusive(), torch.no_grad():
        reshaping.track(job)
        try:
            return job.vectors.sample()
        finally:
            job.vectors.release()


def has_changed_since(job: Job, earlier: Array | torch.Tensor) -> bool:
    """Whether the trained tensors have changed since `sample` returned `earlier`."""
    then, now = transfer.fetch(earlier, sample(job))
    return then.tobytes() != now.tobytes()
