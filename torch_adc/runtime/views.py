"""What the monitor and checkpoints may know of a job, as records. `saved.record` has its state."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

from torch import Tensor

from .. import interrupts
from ..topology import Topology
from .job import Job
from .network.news import Topic
from .parameters import layout
from .scheme import SwarmGauges


class Seat(NamedTuple):
    """This process's place in the job, which never changes.

    Attributes:
        local: the numbers of its nodes.
        owners: the rank of every node.
        built_at: by `time.perf_counter`.
        shard: the name of the part of the model that it holds, or "" for all.
    """

    rank: int
    local: range
    owners: list[int]
    topology: Topology
    built_at: float
    shard: str


class Standing(NamedTuple):
    """How things are with the other ranks.

    Attributes:
        intact: no link anywhere is known to be lost.
        callers: the ranks that made the present collective call. Any others are out of batches.
    """

    closed: bool
    intact: bool
    callers: list[int]


class Progress(NamedTuple):
    """Cheap enough to take at every step."""

    step: int
    swarm_step: int
    first_node_bytes: int


class Gauges(NamedTuple):
    """Measurements beyond `Stats`, which cost a pass over the model.

    Attributes:
        bytes_per_value: of the trained parameters as they are.
        neighborhood_error: how far the local nodes are from what they know of their neighbours.
    """

    bytes_per_value: float
    neighborhood_error: float


def seat(job: Job) -> Seat:
    place, shard = job.place, job.terms.get("shard", "")
    return Seat(place.rank, place.local, place.owners.tolist(), place.topology, job.built_at, shard)


def standing(job: Job) -> Standing:
    return Standing(job.closed, not job.peers.news[Topic.LOST], job.callers)


def progress(job: Job) -> Progress:
    return Progress(job.state.step, job.scheme.clock(job), int(job.channel.traffic.sent[0]))


@interrupts.deferred
def gauges(job: Job) -> Gauges:
    vectors = job.vectors
    return Gauges(vectors.nbytes / vectors.shape[1], job.scheme.disagreement(job))


def swarm(job: Job) -> SwarmGauges | None:
    """None if the job is in none."""
    return job.scheme.swarm()


def own_tensors(job: Job) -> dict[str, Tensor]:
    """The first node's parameters and buffers, less frozen ones that have never changed."""
    return job.learned()[0] | job.changed_frozen() | layout.buffers(job.models[0])


def rates(job: Job) -> list[float | None]:
    """Of each parameter group, or None where the base optimizer sets its own."""
    return job.base.rates()


def on_load(job: Job, listener: Callable[[], None]) -> Callable[[], None]:
    """Call `listener` whenever a saved state replaces the present one. Returns what ends that."""
    job.on_load.append(listener)
    return partial(job.on_load.remove, listener)
