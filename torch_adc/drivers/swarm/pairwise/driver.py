"""Runs one member of a swarm under a pairwise algorithm."""

import logging

from ....algorithms import LinkAlgorithm
from ....exchanges.pairwise.exchange import PairwiseExchange
from ....kernels.portable import full_precision
from ....kernels.rounding import NotFinite, require_finite
from ....transport.mesh import Mesh
from ....wire.peer_messages import TURN_HEADER, ModelVersion
from ...options import Plan
from ..driver import LinkStats, SwarmDriver
from ..own_part import OwnPart
from .dispatcher import Dispatcher
from .divergence import DivergenceCheck
from .relay import Relay
from .staleness import StalenessCheck
from .state import PairwiseMember
from .sync import StateSync
from .turns import Turns

logger = logging.getLogger("torch_adc")


class PairwiseDriver(SwarmDriver):
    """Takes turns on the member's links, and applies each answer whenever it has come."""

    exchange: PairwiseExchange
    _state: PairwiseMember

    def __init__(self, plan: Plan, algorithm: LinkAlgorithm, mesh: Mesh) -> None:
        exchange = PairwiseExchange(plan.models, algorithm, plan.seed, header=TURN_HEADER)
        super().__init__(plan, exchange, mesh)
        state = PairwiseMember(mesh, exchange, self._view)
        self._serve(state, OwnPart(state, exchange, self._view))
        self._divergence, self._staleness = DivergenceCheck(state), StalenessCheck(state)
        self._sync = StateSync(state, self._divergence, self.traffic)
        self._turns = Turns(state, self._divergence, self.traffic)
        self._relay = Relay(state, self._sync, self._turns)
        self.listener = Dispatcher(state, self._sync, self._relay, self._services)

    def _try_to_take_weights(self) -> bool:
        if self._sync.received():
            with self._outside_a_step():
                self._take_over_received()
            self._state.view.refresh(frozen_too=True)
        self._sync.offer_next()
        return bool(self._state.run_id)

    def download(self) -> tuple[int, int] | None:
        arriving = map(self.mesh.arriving, list(self._state.sessions))
        return max(arriving, key=lambda progress: progress[1], default=None)

    def _release(self) -> None:
        self.exchange.state.turns.clear()

    # A step

    def _report(self) -> None:
        self._meter.step(self.steps, self.steps)
        if self._state.was_answered:
            self._meter.accepted()
        self._turns.warn_of_long_delays()

    def _prepare_exchange(self) -> None:
        state, vectors = self._state, self.models.vectors
        self.mesh.founded()  # This raises if the network has failed.
        if not state.has_stepped:
            self._relay.reset_overdue_links()
        if state.view.relayed:
            with self._outside_a_step():
                state.view.take_over(*state.view.stop_relaying())
            self._start_warm_up(self._state.model_step)
        if not self.steps:
            with vectors:
                state.view.refresh()
        self._sync.review_initial()
        self.exchange.state.sends_differences = False  # The divergence check handles overwrites.
        self.exchange.before_update()
        super()._prepare_exchange()

    def _step_exchange(self) -> None:
        state, now = self._state, self.mesh.now()
        self.exchange.after_update()
        state.pace.step(now)
        scale, rates = self._warm_up[-1] if self._warm_up else 1.0, self.models.base.rates()
        self._divergence.note_rates([scale * (1.0 if rate is None else rate) for rate in rates])
        state.model_step, state.stepped_at, state.has_stepped = state.model_step + 1, now, True
        self._turns.count_steps(1)
        try:
            with full_precision(self.models.like):
                self._shorten_update()
                if self._staleness.allows_gossip(self._take_over_received()) and state.run_id:
                    self._turns.step()
                if not state.run_id or self._divergence.found:
                    self._give_up_weights()
                state.view.refresh()
                self._sync.offer_next()
        except NotFinite:
            state.set_version(0, 0)
            raise
        finally:
            self.mesh.clock.step(state.model_step)
            self._current_mean()  # This frees a mean that the step has made stale.

    def _take_over_received(self) -> bool:
        if session := self._sync.received():
            self._sync.take_over(session)
            self._start_warm_up(self._state.model_step)
        return session is not None

    def _give_up_weights(self) -> None:
        self._divergence.found = False
        require_finite(self.models.vectors.copy())
        logger.warning(
            "this member's weights have diverged or were overwritten, and will be replaced by a "
            "neighbour's. Lower the learning rate, or load weights before building the optimizer"
        )
        self._state.start_run()

    # Measurements

    def disagreement(self) -> float:
        with self.lock:
            ends = (session.current.end for session in self._state.running())
            return self.exchange.disagreement(filter(None, ends))

    def link_stats(self) -> dict[str, LinkStats]:
        with self.lock:
            return {
                s.member: LinkStats(
                    s.bytes_sent, self.mesh.health(s.link).round_trip, s.current.gap
                )
                for s in self._state.running()
            }

    # Saved state

    def _saved_version(self) -> ModelVersion:
        return self._relay.model_version if self._state.view.relayed else self._state.version()

    def _commit_load(self) -> None:
        self._state.view.stop_relaying()
        super()._commit_load()
        self._sync.initial = None
