"""A member's turns: in each step it hears what has come, and speaks on at most one link.

Each end hears a link's turns in order, and with the same `interval`, whenever they arrive.
"""

import math
import warnings
from collections.abc import Sequence

import torch
from msgspec.structs import replace

from ...algorithms import LinkAlgorithm
from ...errors import MessageError
from ...kernels import transfer
from ...kernels.runtime import Array
from ...settings import integer
from ...transport.base import framed
from ...wire import link_messages, peer_messages
from ...wire.peer_messages import Turn, Waiting
from ..pairwise.updates import note_rates
from ..phases import phase
from .divergence import Divergence
from .link import Facts, SwarmLink
from .pacing import Allowance
from .session import PeerSession, Shared, Spoken
from .state import SwarmState
from .versions import LEAST_SLACK

_REMINDER = 25  # steps between two reminders of a turn that is long overdue
_LONG = 8  # steps in a round trip, from which a larger batch does better
_SETTLED = 20  # turns, after which the pace can be trusted
_MOST = 2**16 - 1  # that a turn's header holds
_SLOWEST = 60_000.0  # seconds a step, likewise


class Exchanges:
    """Hold the station's lock."""

    def __init__(
        self, station: SwarmState, algorithm: LinkAlgorithm, divergence: Divergence
    ) -> None:
        self._station, self._algorithm, self._divergence = station, algorithm, divergence
        self._node, self._allowance = int(station.mesh.id, 16), Allowance()
        self._periods: dict[int, int] = {}
        self._borrowed = 0  # steps that `answer` has counted before the swarm took them
        self._warned = False

    def step(self, unread: Sequence[Array | torch.Tensor]) -> None:
        """`unread` is what `around_update` has returned."""
        station = self._station
        self._allowance.steps += 1
        self._hear_all()
        if due := self._next():
            shared = due.shared
            gap, updates, sizes = transfer.fetch(self._divergence.gap(shared), *unread)
            note_rates(station.job.state, station.job.vectors, updates, sizes)
            turns = self._since(shared) / shared.timetable.steps
            if self._divergence.allows_turn(due, float(gap), turns):
                self._speak(due)
                self._hear(due)
        for session in station.running():
            self._press(session)

    def answer(self) -> None:
        """For a member that relays: answer every turn, at the pace and step of its sender."""
        station = self._station
        self._hear_all()
        for session in station.running():
            if not session.shared.spoken and (turn := self._pending(session)):
                due = max(turn.model_step - station.model_step, 0) - self._borrowed
                steps = max(due, 1)  # a turn needs one at least
                self._borrowed = steps - due
                station.steps, station.pace.seconds = station.steps + steps, turn.step_seconds
                self._allowance.steps += steps
                whole = steps * station.job.vectors.nbytes * len(station.running())
                station.job.channel.traffic.uncompressed[0] += whole
                self._speak(session)
                self._hear(session)

    def _pending(self, session: PeerSession) -> Turn | None:
        """Return the other end's next turn, if it has come. Void and damaged ones are dropped."""
        while session.arrivals:
            try:
                turn, epoch = peer_messages.decode(session.arrivals[0][0])
            except MessageError as error:
                self._station.reject(session, error)
                break
            if epoch == session.epoch and isinstance(turn, Turn):
                return turn
            session.arrivals.popleft()
        return None

    def _hear_all(self) -> None:
        station = self._station
        while station.orphans:
            self._close_turn(station.orphans.pop(), None, ())
        for session in station.running():
            if session.shared.spoken:
                self._hear(session)

    def _press(self, session: PeerSession) -> None:
        """A neighbour that is far behind with its answer will have to take over newer weights."""
        station, spoken = self._station, session.shared.spoken
        if spoken and (waited := station.steps - spoken.step) > LEAST_SLACK:
            if station.mesh.health(session.link).resting > station.mesh.timeout:
                station.reset(session)
            elif waited % _REMINDER == 1:
                station.send(session, Waiting(waited))

    def _degree(self) -> int:
        return max(len(self._station.running()), 1)

    def _interval(self, degree: int) -> int:
        if degree not in self._periods:
            period = self._algorithm.period(self._station.job.vectors.shapes, degree)
            self._periods[degree] = integer("period", period)
        return self._periods[degree] * degree

    def _next(self) -> PeerSession | None:
        """First any that the other end is waiting for."""
        station = self._station
        now = station.mesh.now()

        def urgency(session: PeerSession) -> tuple[float, float]:
            waited = now - session.arrivals[0][1] if session.arrivals else -1
            return waited, session.shared.timetable.lateness(now, station.pace)

        free = (session for session in station.running() if not session.shared.spoken)
        return max(
            (session for session in free if max(urgency(session)) >= 0), key=urgency, default=None
        )

    def _since(self, shared: Shared) -> int:
        last = shared.timetable.spoke_at
        return self._interval(self._degree()) if last is None else self._station.steps - last

    def _forecast(self, session: PeerSession) -> int:
        """The longest delay of any link, as a rule's state is the member's and not the link's."""
        station = self._station
        guess = round(station.pace.steps_in(station.mesh.health(session.link).least_round_trip / 2))
        return max(1, *(each.shared.timetable.delay(guess) for each in station.running()))

    def _speak(self, session: PeerSession) -> None:
        station, job, shared = self._station, self._station.job, session.shared
        degree, since, step = self._degree(), self._since(shared), station.steps
        interval, size = self._interval(degree), job.vectors.shape[1]
        soonest = max(station.mesh.health(session.link).least_round_trip, shared.timetable.seconds)
        elapsed = self._allowance.deal(since, degree, interval, station.pace.steps_in(soonest))
        shared.timetable.spoke_at, shared.timetable.steps = step, since
        pace = min(station.pace.seconds, _SLOWEST)
        head = Turn(station.model_step % 2**32, pace, min(interval, _MOST), min(since, _MOST), b"")
        facts = Facts(
            self._node, head.model_step, {}, degree, interval, self._forecast(session), elapsed
        )

        def send(parts: list[Array], limit: float) -> int | None:
            if shared.spoken:
                raise RuntimeError("link.send was called twice in one turn: send all parts at once")
            with phase("encode"):
                payload = link_messages.encode(
                    link_messages.LinkMessage(parts), size, 0, shared.turns
                )
            if (cost := framed(peer_messages.TURN_HEADER + len(payload))) > limit:
                return None
            with phase("send"):
                length = station.send(session, replace(head, payload=payload))
            session.bytes_sent += length
            job.channel.traffic.sent[0] += length
            job.channel.traffic.gossip_on_links += length
            shared.spoken = Spoken(head, parts, step, station.mesh.now(), facts.delay, facts.memo)
            return cost

        try:
            with phase("compress"):
                self._algorithm.speak(SwarmLink(station, shared, facts, send))
        finally:
            if not shared.spoken:  # after silence or an error too, the other end counts on one
                send([], math.inf)

    def _hear(self, session: PeerSession) -> None:
        station, shared, spoken = self._station, session.shared, session.shared.spoken
        assert spoken
        with phase("decode"):
            if not (turn := self._pending(session)):
                return
        came, size = session.arrivals.popleft()[1], station.job.vectors.shape[1]
        try:
            with phase("decode"):
                heard = link_messages.decode(turn.payload, size, 0, shared.turns)
            self._close_turn(shared, turn, heard.parts)
        except MessageError as error:
            station.reject(session, error)
            return
        station.model_step, shared.kept_waiting = max(station.model_step, turn.model_step), 0
        shared.timetable.waited(station.steps - spoken.step)
        round_trip = station.mesh.health(session.link).least_round_trip
        shared.timetable.plan(spoken.turn, turn, spoken.at, came, round_trip)
        session.next_turn_by = came + shared.timetable.seconds + station.mesh.timeout

    def _close_turn(self, shared: Shared, turn: Turn | None, heard: Sequence[Array]) -> None:
        spoken = shared.spoken
        assert spoken
        interval = max(spoken.turn.steps, turn.steps if turn else 1)
        step = max(spoken.turn.model_step, turn.model_step if turn else 0)
        facts = Facts(self._node, step, spoken.memo, self._degree(), interval, spoken.delay)
        with phase("decompress"):
            link = SwarmLink(self._station, shared, facts, None)
            self._algorithm.hear(link, spoken.parts, heard)
        shared.spoken, shared.turns = None, shared.turns + 1

    def advise(self) -> None:
        """Once, when the step is over: a warning may be an error."""
        station = self._station
        for session in () if self._warned else station.running():
            seconds = station.mesh.health(session.link).least_round_trip
            if (
                session.shared.turns >= _SETTLED
                and (steps := station.pace.steps_in(seconds)) > _LONG
            ):
                self._warned = True
                warnings.warn(
                    f"a round trip to member {session.member} takes {1000 * seconds:.0f} ms, or "
                    f"{steps:.0f} steps, and such late messages cost accuracy: use a batch about "
                    f"{math.ceil(2 * steps / _LONG)} times as large, or accumulate gradients, and "
                    "take fewer steps",
                    stacklevel=1,
                )
                return
