"""A link rule's references and turns, through the life of a job."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor

from ...algorithms import LinkAlgorithm
from ...errors import MessageError
from ...kernels.memory import zeros
from ...kernels.portable import full_precision
from ...kernels.runtime import Array
from ...settings import integer
from ..job import Job
from ..network import collectives
from ..network.channel import Channel
from ..network.neighborhood import Neighborhood
from ..network.peers import Peers
from ..parameters import edits
from ..parameters.vectors import Vectors
from ..phases import phase
from ..saved.record import NodeRecord
from ..scheme import Scheme
from ..state import RuleState
from . import records, updates, whole
from .link import SPOKE_AT, LiveLink
from .turns import Turns


def _turns(job: Job) -> Turns:
    return cast(Turns, job.channel)


@contextlib.contextmanager
def _reproducibly(like: Tensor) -> Iterator[None]:
    """Sums and matrix products would round differently with the threads."""
    threads = torch.get_num_threads()
    try:
        if threads > 1:
            torch.set_num_threads(1)
        with full_precision(like):
            yield
    finally:
        if threads > 1:
            torch.set_num_threads(threads)


class Pairwise(Scheme):
    """`estimates` has the reference of each local end of a link, and `jumps` a row for each too."""

    minds_shapes = True

    def __init__(self, algorithm: LinkAlgorithm) -> None:
        self._algorithm, self._delay = algorithm, integer("delay", algorithm.delay, 0)
        self._shapes: list[torch.Size] = []
        self._period = 1

    def channel(self, place: Neighborhood, peers: Peers) -> Channel:
        return Turns(place, peers, self._delay)

    def rows(self, place: Neighborhood) -> int:
        return sum(len(place.topology.neighbors(node)) for node in place.local)

    def introduce(
        self, job: Job, added: Vectors, values: Tensor, identical: bool
    ) -> tuple[Tensor, Array | None]:
        references = zeros(values, self.rows(job.place), values.shape[1])
        if identical:
            references[:] = values[0]
            return references, None
        job.channel.compare(added.digest())
        return references, np.ones((len(references), len(added.names)), bool)

    def forget(self, job: Job) -> None:
        """Both ends update their references, and neither moves. What was lost is sent again."""
        state, vectors, channel = job.state, job.vectors, _turns(job)
        state.memory, state.link_memory = {}, {}
        updates.forget(state)
        if not channel.busy:
            return
        nowhere = zeros(state.estimates, *vectors.shape)
        aside = replace(state, memory={}, link_memory={}, scalars={})
        with _reproducibly(state.estimates), torch.no_grad():
            for turn in channel.receive(channel.sequence):
                end, sent, heard = turn.end, turn.sent, turn.heard
                if heard:
                    whole.settle(aside, end, sent.exact, heard.exact, None)
                    x = vectors.shaped(nowhere[end.row])
                    link = LiveLink(aside, vectors, channel, end, x, turn)
                    self._algorithm.hear(link, sent.parts, heard.parts)
                    whole.again(state, vectors, end, sent.exact)

    def changed_since_wrapping(self, job: Job) -> Array | None:
        firsts = [ends[0].number for ends in _turns(job).ends]
        return edits.changed_since(job.state.estimates[firsts], job.vectors)

    def note_jumps(self, job: Job, jumps: Array) -> None:
        job.state.note_jumps(np.repeat(jumps, list(map(len, _turns(job).ends)), 0))

    def before_update(self, job: Job) -> None:
        state, vectors, channel = job.state, job.vectors, _turns(job)
        if vectors.shapes != self._shapes:
            period = self._algorithm.period(vectors.shapes, channel.matchings)
            self._period = integer("period", period)
            self._shapes = vectors.shapes
        channel.period = self._period
        if SPOKE_AT not in state.scalars:
            state.scalars[SPOKE_AT] = np.full(vectors.shape[0], state.step)
        updates.watch_update(state, vectors)

    def step(self, job: Job) -> None:
        state, vectors, channel = job.state, job.vectors, _turns(job)
        channel.begin_step(vectors.nbytes)
        updates.note_update(state, vectors)
        if channel.has_turn(state.step):  # other steps do not wait for a device
            updates.note_rates(state, vectors, *job.edits.fetch(*updates.unread(state)))
            job.note_jumps()
        with _reproducibly(state.estimates):
            self._hear(job)
            self._speak(job)
            if not self._delay:
                self._hear(job)

    def _speak(self, job: Job) -> None:
        state, vectors, channel = job.state, job.vectors, _turns(job)
        speakers, exact = channel.speakers(state.step), {}
        try:
            for end in speakers:
                exact[end] = whole.take(state, vectors, end)
                link = LiveLink(state, vectors, channel, end, vectors.views(end.row), exact[end])
                with phase("compress"):
                    self._algorithm.speak(link)
                state.scalars[SPOKE_AT][end.row] = state.step
        finally:
            for end in speakers:  # after silence or an error too, the neighbour counts on a message
                if (state.step, end.node) not in channel.flight:
                    LiveLink(state, vectors, channel, end, (), exact.get(end, ())).send([])

    def _hear(self, job: Job) -> None:
        state, vectors, channel = job.state, job.vectors, _turns(job)
        for turn in channel.receive(state.step - self._delay):
            end, sent, heard = turn.end, turn.sent, turn.heard
            with phase("decompress"):
                if heard and (sent.exact or heard.exact):
                    whole.settle(state, end, sent.exact, heard.exact, vectors.flat()[end.row])
                link = LiveLink(state, vectors, channel, end, vectors.views(end.row), turn)
                try:
                    self._algorithm.hear(link, sent.parts, heard.parts if heard else ())
                except MessageError as error:
                    if end.peer is None:
                        raise
                    job.peers.reject(end.peer, MessageError(f"from node {end.neighbor}, {error}"))
                    self._algorithm.hear(link, sent.parts, ())

    def disagreement(self, job: Job) -> float:
        channel, references, squares = _turns(job), job.state.estimates, 0.0
        try:
            for x, ends in zip(job.vectors.copy(), channel.ends, strict=True):
                if numbers := [end.number for end in ends if channel.stands(end)]:
                    squares += float((references[numbers].mean(0) - x).norm()) ** 2
        finally:
            job.vectors.release()
        return math.sqrt(squares)

    def export(self, job: Job, row: int) -> dict[str, Any]:
        updates.catch_up(job.state)
        return records.export(job.state, _turns(job), row)

    def restore(
        self, job: Job, saved: list[NodeRecord], state: RuleState, channel: Channel
    ) -> None:
        records.restore(saved, state, cast(Turns, channel))

    def resume(self, job: Job, layout: str) -> None:
        channel = _turns(job)
        channel.compare(layout)
        if any(collectives.gather(job.peers, "a resume", channel.afresh).values()):
            records.start_afresh(job.state, channel, len(job.vectors.names))
