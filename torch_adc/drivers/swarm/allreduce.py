"""Computes the mean of all members for whoever asks, while the others train on.

A request floods the graph, and the links on which it first arrives form the tree of an all-reduce.
Of requests that overlap, the one with the highest key goes on. So a link carries about one model
each way however many members ask, and all get the same bits.
"""

import functools
import random
from collections.abc import Callable
from typing import Any, NamedTuple

from msgspec.structs import replace

from ...exchanges.allreduce import TreeAllReduce
from ...transport.shortage import retried
from ...wire.peer_messages import MeanDeclined, MeanRequest, Message, PartialMean
from . import means
from .member import MemberState
from .own_part import Counted, OwnPart


class _Request(NamedTuple):
    """This member's part in one request. `links` are those that it had when that came."""

    key: int
    tree: TreeAllReduce[PartialMean]
    links: frozenset[int]
    counted: Counted | None


def _abandoning_on_error(method: Callable[..., None]) -> Callable[..., None]:
    """Give up a half-merged mean on an error. The mesh then ends all links, so nobody waits."""

    @functools.wraps(method)
    def call(self: "SwarmAllReduce", *arguments: Any) -> None:
        try:
            method(self, *arguments)
        except Exception:
            self.abandon()
            raise

    return call


class SwarmAllReduce:
    """Takes part in the requests for a mean. The worker thread calls all methods.

    Args:
        own: makes this member's part, or is None if it only passes on those of others.

    Attributes:
        result: the latest mean. It serves until the swarm's clock moves on, so at the end of a run
            the last member to finish has it even if the others have left.
        counted: what this member's tensors were when `result` was made.
        on_result: is given each new result.
        wanted: whether the training thread is waiting for a result.
    """

    def __init__(self, state: MemberState[Any], own: OwnPart | None) -> None:
        self.result: PartialMean | None = None
        self.counted: Counted | None = None
        self.on_result: Callable[[PartialMean], None] | None = None
        self._own = own
        self.wanted, self._state, self._random = False, state, random.Random(state.mesh.id)
        self._gathering: _Request | None = None  # It waits for its children.
        self._reported: _Request | None = None  # It waits for its parent.

    def abandon(self) -> None:
        self._gathering = self._reported = self.result = None
        self.wanted = False

    def _requests(self) -> list[_Request]:
        return [each for each in (self._gathering, self._reported) if each]

    @_abandoning_on_error
    def start(self) -> None:
        """Send a request, unless a result is already on its way."""
        if self.wanted and not self._requests():
            self._join(self._random.getrandbits(61), None)

    @_abandoning_on_error
    def on_request(self, link: int, key: int) -> None:
        current, known = self._gathering, any(each.key == key for each in self._requests())
        if not known and (not current or key > current.key):
            self._join(key, link)
        elif known or (current and link not in current.links):
            self._send([link], MeanDeclined(key))

    @_abandoning_on_error
    def on_answer(self, link: int, answer: MeanDeclined | PartialMean) -> None:
        if isinstance(answer, PartialMean) and answer.final:
            for request in self._requests():
                if (request.tree.parent, request.key) == (link, answer.key):
                    request.tree.finish(answer if answer.count else None)
                    self._advance(request)
        elif (own := self._gathering) and own.key == answer.key and link in own.tree.awaited:
            if isinstance(answer, PartialMean):
                own.tree.add(link, answer)
            else:
                own.tree.skip(link)
            self._advance(own)

    @_abandoning_on_error
    def on_end(self, link: int) -> None:
        for request in self._requests():
            if request.tree.parent == link:
                request.tree.finish(None)
                self._advance(request)
        if (own := self._gathering) and link in own.tree.awaited:
            own.tree.skip(link)
            self._advance(own)

    def _join(self, key: int, parent: int | None) -> None:
        links, part, counted = retried(self._own_part, key)
        others = sorted(links - {parent})
        tree = TreeAllReduce(part, means.merged, parent, others)
        self._gathering = request = _Request(key, tree, links, counted)
        self._send(others, MeanRequest(key))
        self._advance(request)

    def _own_part(self, key: int) -> tuple[frozenset[int], PartialMean, Counted | None]:
        with self._state.lock:
            part, counted = self._own.make(key) if self._own else (means.empty(key), None)
            return frozenset(self._state.sessions), part, counted or self.counted

    def _advance(self, request: _Request) -> None:
        """Send what the tree has ready. An empty mean says that the way to the root was lost."""
        tree, empty = request.tree, means.empty(request.key)
        if not tree.outbox:
            return
        links, value = tree.outbox.pop()
        self._send(links, replace(value or empty, final=tree.done))
        if request is self._gathering:
            self._gathering = None
        self._reported = None if tree.done else request
        if tree.done:
            if value:
                self.counted, self.result, self.wanted = request.counted, value, False
                if self.on_result:
                    self.on_result(value)
            self.start()

    def _send(self, links: list[int], message: Message) -> None:
        for link in links:
            if session := self._state.sessions.get(link):
                retried(self._state.send, session, message, 0)
