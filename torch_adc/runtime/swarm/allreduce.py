"""The mean of all members, for whoever asks, while the others train on.

A poll floods the graph, and the links on which it first arrives form a tree. Tallies go up that
tree, and the result comes down to all. Of polls that overlap the highest key goes on, so a link
carries about one model each way however many members ask, and all get the same bits.
"""

import functools
import random
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from msgspec.structs import replace

from ...transport.shortage import retried
from ...wire.peer_messages import MeanDeclined, MeanRequest, PartialMean
from ..base import Table
from ..parameters.frozen import fingerprint
from . import means, weights
from .state import SwarmState

_Counted = tuple[int, dict[str, str]]  # a member's step, and its tensors' fingerprints then


@dataclass
class _Wave:
    """`parent` is None for this member's own."""

    tally: PartialMean
    counted: _Counted
    parent: int | None
    called: frozenset[int]
    awaited: set[int]
    children: list[int] = field(default_factory=list)


def _or_abandoned(method: Callable[..., None]) -> Callable[..., None]:
    """An error may leave a tally half merged. The mesh then ends all links, so nobody waits."""

    @functools.wraps(method)
    def call(allreduce: "TreeAllReduce", *arguments: Any) -> None:
        try:
            method(allreduce, *arguments)
        except Exception:
            allreduce.abandon()
            raise

    return call


class TreeAllReduce:
    """All its methods but `edits` are chores.

    Attributes:
        result: the latest. A member that asks before its clock has passed it need not poll, so
            at the end of a run the last to finish has it even if the others have left.
        wanted: the training thread is waiting for one.
    """

    def __init__(self, station: SwarmState) -> None:
        self.result: PartialMean | None = None
        self.wanted = False
        self._station, self._chance = station, random.Random(station.mesh.id)
        self._rising: _Wave | None = None
        self._reported: _Wave | None = None
        self._counted: _Counted = -1, {}  # in `result`

    def edits(self, result: PartialMean, tensors: Table) -> set[str]:
        """Return the tensors that the user has changed since they were counted, with no step."""
        step, fingerprints = self._counted
        if step != self._station.job.state.step:
            return set()
        return {
            name
            for name, tensor in tensors.items()
            if f"z of {name}" not in tensors  # a schedule-free eval() changes those
            if (now := fingerprint(tensor)) != fingerprints.get(name)
            if name not in result.table or now != fingerprint(result.table[name].to(tensor.dtype))
        }

    def abandon(self) -> None:
        self._rising = self._reported = self.result = None
        self.wanted = False

    @_or_abandoned
    def start(self) -> None:
        """Unless a result is on its way."""
        if self.wanted and not self._rising and not self._reported:
            self._join(self._chance.getrandbits(61), None)

    @_or_abandoned
    def on_poll(self, link: int, poll: MeanRequest) -> None:
        rising, known = self._rising, [w.tally.key for w in (self._rising, self._reported) if w]
        if poll.key not in known and (not rising or poll.key > rising.tally.key):
            self._join(poll.key, link)
        elif poll.key in known or (rising and link not in rising.called):
            self._send(link, MeanDeclined(poll.key))

    @_or_abandoned
    def on_answer(self, link: int, answer: MeanDeclined | PartialMean) -> None:
        if isinstance(answer, PartialMean) and answer.final:
            for wave in self._rising, self._reported:
                if wave and (wave.parent, wave.tally.key) == (link, answer.key):
                    self._finish(wave, answer)
        elif (wave := self._rising) and wave.tally.key == answer.key and link in wave.awaited:
            if isinstance(answer, PartialMean):
                wave.tally = means.merged(wave.tally, answer)
                wave.children.append(link)
            wave.awaited.remove(link)
            self._report()

    @_or_abandoned
    def on_end(self, link: int) -> None:
        for wave in self._rising, self._reported:
            if wave and wave.parent == link:
                self._finish(wave, means.empty(wave.tally.key, final=True))
        if self._rising and link in self._rising.awaited:
            self._rising.awaited.remove(link)
            self._report()

    def _join(self, key: int, parent: int | None) -> None:
        def count() -> tuple[frozenset[int], tuple[PartialMean, _Counted]]:
            with self._station.lock:
                return frozenset(self._station.sessions), self._own(key)

        links, own = retried(count)
        self._rising = _Wave(*own, parent, links, set(links) - {parent})
        for link in sorted(self._rising.awaited):
            self._send(link, MeanRequest(key))
        self._report()

    def _own(self, key: int) -> tuple[PartialMean, _Counted]:
        station, job, counted = self._station, self._station.job, self._counted
        table = weights.copied(station.view.for_the_mean())
        if station.view.is_direct:  # or else the last step has left them
            table = weights.in_training(job, table)
        if not job.averaging:
            step = -1 if station.view.relayed else job.state.step
            counted = step, {name: fingerprint(tensor) for name, tensor in table.items()}
        return means.own(station, key, table), counted

    def _report(self) -> None:
        if (wave := self._rising) and not wave.awaited:
            if wave.parent is None:
                self._finish(wave, replace(wave.tally, final=True))
            else:
                self._send(wave.parent, wave.tally)
                wave.tally = means.empty(wave.tally.key)
                self._rising, self._reported = None, wave

    def _finish(self, wave: _Wave, tally: PartialMean) -> None:
        """An empty tally means that the way to the caller was lost."""
        for link in [*wave.children, *wave.awaited]:
            self._send(link, tally)
        if wave is self._rising:
            self._rising = None
        self._reported = None
        if tally.count or wave.parent is None:
            self._counted, self.result, self.wanted = wave.counted, tally, False
        self.start()

    def _send(self, link: int, message: MeanRequest | MeanDeclined | PartialMean) -> None:
        if session := self._station.sessions.get(link):
            retried(self._station.send, session, message, 0)
