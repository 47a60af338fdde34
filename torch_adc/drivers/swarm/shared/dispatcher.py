"""Hands what the network delivers to the worker thread, which answers whether or not it trains."""

import math
from collections import deque
from collections.abc import Callable, Sequence
from functools import partial

import torch

from ....errors import MessageError
from ....transport.shortage import retried
from ....wire import owner_messages as wire
from ....wire import peer_messages
from ....wire.membership import MemberRecord
from ..member import Session
from ..services import GraphServices
from ..versions import Decision, decide
from . import tensors
from .state import SharedMember

# A neighbour in another run hears of this one again after this part of the timeout.
_REMINDER = 0.2


class Dispatcher:
    """Implements `RoleListener`, whose methods the network thread calls.

    Args:
        before_announcing: is called with the member's lock, before a new neighbour hears of it.
    """

    def __init__(
        self, state: SharedMember, services: GraphServices, before_announcing: Callable[[], None]
    ) -> None:
        self._state, self._mesh, self._services = state, state.mesh, services
        self._before_announcing = before_announcing
        self._postponed: list[tuple[int, wire.TensorRequest]] = []  # Only a step can serve these.
        self._latest: deque[Sequence[MemberRecord]] = deque(maxlen=1)  # The worker takes these.
        self._reminded_at = -math.inf

    def on_link(self, link: int, member: str) -> None:
        self.on_direct_link(link, member)
        self._mesh.defer(partial(self._open, Session(link, member)))

    def on_direct_link(self, link: int, member: str) -> None:
        self._mesh.defer(partial(self._add, link, member))

    def on_visitor(self, link: int) -> None:
        self.on_direct_link(link, f"visitor{link}")

    def on_data(self, link: int, data: bytes | memoryview) -> None:
        self._mesh.defer(partial(self._read, link, data))

    def on_end(self, link: int) -> None:
        self._mesh.defer(partial(self._close, link))

    def on_tick(self, members: Sequence[MemberRecord]) -> None:
        self._latest.append(members)
        self._mesh.defer(self._tick)

    def _tick(self) -> None:
        if not self._latest:
            return
        (state := self._state).route(self._latest.pop())
        strangers = [s for s in state.sessions.values() if s.member in state.roster.strangers]
        if strangers and self._mesh.now() - self._reminded_at > _REMINDER * self._mesh.timeout:
            self._reminded_at = self._mesh.now()
            with state.lock:
                for session in strangers:
                    state.announce(session)

    def _add(self, link: int, member: str) -> None:
        with self._state.replica() as replica:
            replica.links[link] = member
            self._state.route()

    @torch.no_grad()
    def _open(self, session: Session) -> None:
        with self._state.lock:
            self._services.open(session)
            self._before_announcing()
            self._state.announce(session)

    def _close(self, link: int) -> None:
        state = self._state
        with state.replica() as replica:
            replica.remove_link(link)
            state.fetch.remove_link(link)
            state.bytes_by_link.pop(link, None)
        if link in state.sessions:
            with state.lock:
                state.sessions.pop(link, None)
            self._services.allreduce.on_end(link)

    @torch.no_grad()
    def _read(self, link: int, data: bytes | memoryview) -> None:
        state = self._state
        if (member := state.member_at(link)) is None:
            return
        try:
            if wire.is_about_share(data):
                self._handle_on_share(link, data)
            elif wire.is_one(data):
                self._handle(link, member, retried(wire.decode, data))
            elif session := state.sessions.get(link):
                message = retried(peer_messages.decode, data)[0]
                if not self._services.handle(session, message):
                    raise MessageError("it sent a message of a pairwise algorithm")
        except MessageError as error:
            state.drop(link, member, error)
            self._close(link)

    def _handle(self, link: int, member: str, message: wire.Message) -> None:
        state = self._state
        match message:
            case wire.Run():
                with state.lock:
                    self._on_run(member, message)
            case wire.TensorRequest():
                with state.lock:
                    self._postponed.append((link, message))
                    self.serve_tensors(in_a_step=False)
            case wire.Tensors():
                with state.replica():
                    state.fetch.on_answer(link, message)
                    state.route()
            case wire.OthersRequest():
                with state.lock:
                    digest = state.view.frozen_digest(afresh=state.view.is_direct)
                    if received := state.fetch.received:  # The node has yet to take these over.
                        digest = state.expected_digest
                    state.send_others(link, state.view.kept() | received, digest, asked=True)
            case wire.Others():
                with state.lock:
                    state.on_others(link, message, retried(tensors.table_in, message.table))
                    self.serve_tensors(in_a_step=False)
                state.route()

    def _handle_on_share(self, link: int, data: bytes | memoryview) -> None:
        with self._state.replica() as replica:
            was_complete = replica.is_complete
            if not isinstance(message := wire.decode(data), wire.AboutShare):
                raise MessageError("its message is not about a share")
            replica.receive(link, message)
            if replica.is_complete and not was_complete:
                self._state.route()

    def _on_run(self, member: str, theirs: wire.Run) -> None:
        """Join the neighbour's run if that is to replace this member's."""
        state, clock, own = self._state, self._mesh.clock, self._state.live_version()
        if own.run_id == theirs.version.run_id or decide(own, theirs.version) is not Decision.TAKE:
            return
        if own.run_id:
            state.leave_run(own, member)
        clock.run, clock.epoch = theirs.version.run_id, theirs.epoch_steps or clock.epoch
        clock.hear(theirs.version.model_step)
        state.frozen_digest, state.joined = theirs.frozen, True
        state.join_run(theirs.version, 0)
        self._services.allreduce.result = None
        if state.view.is_direct:
            state.begin_fetch()

    def serve_tensors(self, *, in_a_step: bool) -> None:
        """Answer the requests for tensors in order. The caller holds the member's lock."""
        state, readable = self._state, in_a_step or self._state.view.is_direct
        while self._postponed:
            (link, request), own = self._postponed[0], state.view.buffers()
            if not request.fingerprints.keys() <= own.keys():
                if not readable:
                    return
                own |= state.view.frozen()
            del self._postponed[0]
            state.post(link, tensors.answer(request, own | state.fetch.received, self._mesh.serves))
