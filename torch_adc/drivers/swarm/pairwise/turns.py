"""Decides when a member's links take their turns in the pairwise exchange.

In each step the member hears the turns whose answers have come, and begins at most one new turn.
Both ends hear a link's turns in order and with the same `interval`, whenever they arrive.
"""

import math
import warnings

from ....errors import MessageError
from ....exchanges.pairwise.state import Timing, Turn
from ....exchanges.phases import phase
from ....wire import peer_messages as wire
from ...statistics import Traffic
from ..versions import LEAST_SLACK
from .divergence import DivergenceCheck
from .pacing import StepBudget
from .state import Generation, PairwiseMember, PeerSession, SentTurn

_REMINDER = 25  # A neighbour is reminded of a long overdue turn after every so many steps.
_LONG = 8  # If a round trip takes more steps than this, a larger batch does better.
_SETTLED = 20  # The pace can be trusted after so many turns.
_MOST_STEPS, _MOST_SECONDS = 2**16 - 1, 60_000.0  # A turn's header holds no more.


class Turns:
    """Begins and hears the turns on a member's links. Callers hold the member's lock."""

    def __init__(
        self, state: PairwiseMember, divergence: DivergenceCheck, traffic: Traffic
    ) -> None:
        self._state, self._mesh, self._exchange = state, state.mesh, state.exchange
        self._divergence, self._traffic, self._budget = divergence, traffic, StepBudget()
        self._periods: dict[int, int] = {}
        self._borrowed = 0  # `answer` has counted so many steps before the swarm took them.
        self._warned = False

    def count_steps(self, steps: int) -> None:
        """Count steps, and the bytes that they would have cost without compression."""
        state = self._state
        state.steps += steps
        whole = self._exchange.models.vectors.nbytes * len(state.running())
        self._traffic.uncompressed[0] += steps * whole

    def step(self) -> None:
        self._budget.steps += 1
        self._hear_all()
        if due := self._most_due():
            (gap,) = self._exchange.prepare_turns(self._divergence.gap(due.current))
            stretch = self._steps_since_turn(due.current) / due.current.pace.steps
            if self._divergence.allows_turn(due, float(gap), stretch):
                self._speak(due)
                self._hear(due)
        for session in self._state.running():
            self._remind(session)

    def answer(self) -> None:
        """Answer every turn at the pace and step of its sender, for a member that relays."""
        state = self._state
        self._hear_all()
        for session in state.running():
            if not session.current.sent and (turn := self._arrived(session)):
                due = max(turn.model_step - state.model_step, 0) - self._borrowed
                steps = max(due, 1)  # A turn needs at least one.
                self._borrowed, state.pace.seconds = steps - due, turn.step_seconds
                self._budget.steps += steps
                self.count_steps(steps)
                self._speak(session)
                self._hear(session)

    def _remind(self, session: PeerSession) -> None:
        """Tell a neighbour that is far behind with its answer, as it will need newer weights."""
        state, sent = self._state, session.current.sent
        if sent and (waited := state.steps - sent.timing.own_step) > LEAST_SLACK:
            if self._mesh.health(session.link).idle_seconds > self._mesh.timeout:
                state.reset(session)
            elif waited % _REMINDER == 1:
                state.send(session, wire.Waiting(waited))

    def _degree(self) -> int:
        return max(len(self._state.running()), 1)

    def _interval(self) -> int:
        if (degree := self._degree()) not in self._periods:
            self._periods[degree] = self._exchange.period(degree)
        return self._periods[degree] * degree

    def _steps_since_turn(self, link: Generation) -> int:
        last = link.pace.spoke_at
        return self._interval() if last is None else self._state.steps - last

    def _round_trip(self, session: PeerSession) -> float:
        return self._mesh.health(session.link).least_round_trip

    def _most_due(self) -> PeerSession | None:
        """Return the link that is most due. One whose other end is waiting comes first."""
        now = self._mesh.now()

        def urgency(session: PeerSession) -> tuple[float, float]:
            waited = now - session.arrivals[0][1] if session.arrivals else -1
            return waited, session.current.pace.lateness(now, self._state.pace)

        free = (session for session in self._state.running() if not session.current.sent)
        return max((each for each in free if max(urgency(each)) >= 0), key=urgency, default=None)

    def _speak(self, session: PeerSession) -> None:
        state, link, pace = self._state, session.current, self._state.pace
        assert link.end
        degree, interval, since = self._degree(), self._interval(), self._steps_since_turn(link)
        soonest = pace.steps_in(max(self._round_trip(session), link.pace.seconds))
        elapsed = self._budget.spend(since, degree, interval, soonest)
        # The algorithm's state belongs to the member, so it is told the longest delay of any link.
        guess = round(pace.steps_in(self._round_trip(session) / 2))
        delay = max(1, *(each.current.pace.delay(guess) for each in state.running()))
        timing = Timing(state.model_step % 2**32, degree, interval, delay, elapsed, state.steps)
        link.pace.spoke_at, link.pace.steps = state.steps, since
        seconds = min(pace.seconds, _MOST_SECONDS)
        header = timing.step, seconds, min(interval, _MOST_STEPS), min(since, _MOST_STEPS)
        turn = Turn(link.end, link.end.finished)
        try:
            self._exchange.speak({turn: timing}, state.view.vectors)
        finally:
            with phase("send"):
                (payload,) = self._exchange.outbox.pop().messages
                length = state.send(session, wire.Turn(*header, payload))
            session.bytes_sent += length
            self._traffic.sent[0] += length
            self._traffic.gossip_on_links += length
            link.sent = SentTurn(turn, wire.Turn(*header, b""), timing, self._mesh.now())

    def _arrived(self, session: PeerSession) -> wire.Turn | None:
        """Return the other end's next turn, if it has come. Stale and damaged ones are dropped."""
        while session.arrivals:
            try:
                turn, generation = wire.decode(session.arrivals[0][0])
            except MessageError as error:
                self._state.reject(session, error)
                break
            if generation == session.resets and isinstance(turn, wire.Turn):
                return turn
            session.arrivals.popleft()
        return None

    def _hear_all(self) -> None:
        while self._state.interrupted:
            self._finish(self._state.interrupted.pop(), None)
        for session in self._state.running():
            if session.current.sent:
                self._hear(session)

    def _hear(self, session: PeerSession) -> None:
        state, link, sent = self._state, session.current, session.current.sent
        assert sent
        try:
            with phase("decode"):
                if not (turn := self._arrived(session)):
                    return
                came = session.arrivals.popleft()[1]
                self._exchange.receive(sent.turn, turn.payload)
            self._finish(link, turn)
        except MessageError as error:
            state.reject(session, error)
            return
        state.was_answered = True
        state.model_step, link.overdue_steps = max(state.model_step, turn.model_step), 0
        link.pace.waited(state.steps - sent.timing.own_step)
        link.pace.plan(sent.header, turn, sent.at, came, self._round_trip(session))
        session.next_turn_by = came + link.pace.seconds + self._mesh.timeout

    def _finish(self, link: Generation, theirs: wire.Turn | None) -> None:
        """Hear the turn in flight, with a step and an interval that both ends work out alike."""
        assert link.sent
        turn, mine, timing, _ = link.sent
        step = max(mine.model_step, (theirs or mine).model_step)
        interval = max(mine.steps, theirs.steps if theirs else 1)
        timing = Timing(step, self._degree(), interval, timing.delay)
        self._exchange.hear(turn, timing, self._state.view.vectors)
        link.sent = None

    def warn_of_long_delays(self) -> None:
        """Warn once. Call it when the step is over, since a warning may be raised as an error."""
        for session in () if self._warned else self._state.running():
            seconds, end = self._round_trip(session), session.current.end
            steps = self._state.pace.steps_in(seconds)
            if end and end.finished >= _SETTLED and steps > _LONG:
                self._warned = True
                warnings.warn(
                    f"a round trip to member {session.member} takes {1000 * seconds:.0f} ms, or "
                    f"{steps:.0f} steps, and such late messages cost accuracy: use a batch about "
                    f"{math.ceil(2 * steps / _LONG)} times as large, or accumulate gradients, and "
                    "take fewer steps",
                    stacklevel=1,
                )
                return
