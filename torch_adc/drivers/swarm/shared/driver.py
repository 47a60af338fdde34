"""Runs one member of a swarm under SharedADC."""

import contextlib
import logging
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

from .... import interrupts
from ....algorithms import SharedADC
from ....exchanges.shared.swarm.exchange import SwarmExchange
from ....kernels.portable import full_precision
from ....kernels.rounding import NotFinite
from ....parameters.layout import Table
from ....transport.mesh import Mesh
from ....wire.peer_messages import ModelVersion, PartialMean
from ...options import Plan
from ...record import NodeRecord
from ...statistics import Stats
from .. import weights
from ..driver import LinkStats, SwarmDriver
from .dispatcher import Dispatcher
from .own_part import SharedPart
from .servers import ServerUpkeep
from .state import SharedMember
from .timing import UpdateTiming

logger = logging.getLogger("torch_adc")

_LEFT_OUT_ROUNDS = 4  # A member is warned once so many rounds in a row have left it out.
_MEASURING = 0.2  # A newcomer waits this part of the timeout for the measurement of its link.


def _share_edits(state: SharedMember, exchange: SwarmExchange) -> None:
    """Before the swarm's first step, share any weights that the user has loaded since wrapping."""
    models = exchange.models
    is_unused = state.has_model and not state.mesh.clock.now and not models.averaged
    if is_unused and state.view.is_direct:
        with models.vectors, state.replica(), contextlib.suppress(NotFinite):
            exchange.impose(exchange.take_edited())


class SharedSwarmDriver(SwarmDriver):
    """In a step, applies the moves that have come to the node, and sends the updates that are due.

    The worker thread does all else, so a member that takes no steps still holds and owns shares.
    """

    exchange: SwarmExchange
    listener: Dispatcher
    _state: SharedMember

    def __init__(self, plan: Plan, algorithm: SharedADC, mesh: Mesh) -> None:
        exchange = SwarmExchange(plan.models, plan.seed, mesh.id)
        super().__init__(plan, exchange, mesh)
        exchange.start()
        state = SharedMember(mesh, exchange.replica, self._view, algorithm, self.traffic)
        self._serve(state, SharedPart(state, exchange, self._view))
        self.listener = Dispatcher(state, self._services, partial(_share_edits, state, exchange))
        self._run_in_model = 0  # The node's weights are of this run.
        self._timing = UpdateTiming(mesh, self._state.pace, exchange.replica)
        self._had_gradient = self._warned = False
        self._joined_at = mesh.now()
        self._upkeep = ServerUpkeep(state, self._view, self.traffic)
        mesh.before_leaving = self._upkeep.hand_over

    # Taking the swarm's weights

    def _try_to_take_weights(self) -> bool:
        state = self._state
        state.route()
        if not state.run_id and state.roster.awaits_a_founder:
            state.start_run()
        state.begin_fetch()
        state.check_fetch()
        if state.has_model:
            with self._outside_a_step(), state.replica():
                self._catch_up()
            self.exchange.note_parameters()
            self._view.refresh(frozen_too=True)
        if not state.run_id:
            self._joined_at = self.mesh.now()
        has_waited = self.mesh.now() - self._joined_at > _MEASURING * self.mesh.timeout
        return bool(self._run_in_model) and (has_waited or not state.roster.budget.is_measuring)

    def download(self) -> tuple[int, int] | None:
        with self._state.replica() as replica:
            if not (helpers := self._state.roster.helpers):
                return None
            copies, fetch = [share.copy for share in replica.shares], self._state.fetch
            done = sum(copy.nbytes for copy in copies if copy.valid) + fetch.done
            total = sum(copy.nbytes for copy in copies) + fetch.total
        return min(done + sum(self.mesh.arriving(link)[0] for link in helpers), total), total

    def _catch_up(self) -> None:
        """Bring the node up to the shared model, and at first also take the other tensors."""
        state = self._state
        self.exchange.hear()
        if self._run_in_model != state.run_id:
            self._run_in_model, received = state.run_id, state.fetch.received
            self._view.take_over_others(received)
            frozen = self.models.frozen()[0]
            self.models.frozen_changes[0].note({k: p for k, p in frozen.items() if k in received})
            state.fetch.cancel()
            self._timing.restart()
            self._start_warm_up(self.mesh.clock.now if state.joined else 0)

    def _go_on_alone_if_deserted(self) -> None:
        """Found a run with the node's weights, if nobody is left to give it the swarm's."""
        if self._state.is_deserted:
            self.exchange.impose(set(range(len(self.models.vectors.names))))
            self._state.start_run(self.mesh.clock.now)

    def _release(self) -> None:
        self._state.fetch.cancel()
        self.mesh.before_leaving = None

    # A step

    def step(self, update: Callable[[], Any] | None) -> Any:
        return super().step(update and partial(self._slowed, update))

    def _slowed(self, update: Callable[[], Any]) -> Any:
        self._had_gradient = self._has_gradient()
        with self.models.base.slowed(self.exchange.slowdown):
            return update()

    def _has_gradient(self) -> bool:
        gradients = (p.grad for p in self.models.vectors.tensors[0] if p.grad is not None)
        return any(each.is_sparse or bool(each.any()) for each in gradients)

    def _prepare_exchange(self) -> None:
        state, exchange = self._state, self.exchange
        self.mesh.founded()  # This raises if the network has failed.
        state.begin_fetch()
        state.check_fetch()
        self.listener.serve_tensors(in_a_step=True)
        overwritten = exchange.take_overwritten()
        with self._refusing(), state.replica():
            self._go_on_alone_if_deserted()
            if state.has_model and overwritten:
                self._handle_overwrite(overwritten)
            if state.has_model and (exchange.is_outdated or self._run_in_model != state.run_id):
                with self.models.changing():
                    self._catch_up()
                self.models.base.before_update(self.models.vectors)
        if self._timing.has_paused:  # The base optimizer's state is then as bad as a new one.
            self._start_warm_up(self.mesh.clock.now)
        super()._prepare_exchange()

    def _handle_overwrite(self, tensors: set[int]) -> None:
        """One member's edit becomes the shared model only if nobody else's training is lost."""
        exchange = self.exchange
        if exchange.replica.is_only_trainer or not self.mesh.clock.now:
            exchange.impose(tensors)
            return
        if not exchange.discard(tensors):
            return
        logger.warning(
            "parameter %s was overwritten on this member, and gets the swarm's values back, since "
            "others train it too. To go on from other weights, load them before building the "
            "optimizer, and found a new swarm",
            self.models.vectors.names[min(tensors)],
        )

    def _step_exchange(self) -> None:
        state, exchange, now = self._state, self.exchange, self.mesh.now()
        state.pace.step(now)
        self._shorten_update()
        is_outvoted = self.mesh.id in exchange.replica.judge.outvoted
        passed = self._timing.step(self._had_gradient or self._has_gradient(), is_outvoted)
        peers = min(exchange.replica.members - 1, 2)
        self.traffic.uncompressed[0] += passed * peers * self.models.vectors.nbytes
        # A model step of 0 keeps the buffers of an outvoted member out of the mean.
        state.model_step, state.has_stepped = (0, False) if is_outvoted else (self.swarm_step, True)
        with state.replica() as replica, full_precision(self.models.like):
            if state.has_model and self._run_in_model == state.run_id:
                for link, early in exchange.hear():
                    self._timing.on_feedback(link, early)
                began = self.mesh.now()
                if (sent := exchange.speak(self._timing.lead)) and exchange.model.is_cpu:
                    state.roster.budget.note_update((self.mesh.now() - began) / sent)
            if replica.has_due_rounds():
                self.mesh.defer(self._close_rounds)
        self._view.refresh()
        self._upkeep.after_step()
        self._current_mean()  # This frees a mean that the step has made stale.

    def _close_rounds(self) -> None:
        with self._state.replica() as replica:
            replica.work()

    def _report(self) -> None:
        replica, work = self.exchange.replica, self.exchange.work
        if work > self.mesh.progress.work and any(s.is_shared for s in replica.shares):
            self._meter.accepted()
        self._meter.step(self.steps, work)
        is_late = self.exchange.left_out > _LEFT_OUT_ROUNDS * len(replica.shares)
        self.mesh.progress.problems["late"] = is_late
        if is_late and not self._warned:
            self._warned = True
            logger.warning(
                "this member's updates reach their owners too late to count, as its link is too "
                "slow for the swarm's pace: raise `ratio` on all members, or use a faster link"
            )

    # Measurements

    def stats(self) -> Stats:
        outvoted = tuple(sorted(self.exchange.replica.judge.outvoted))
        return replace(super().stats(), outvoted=outvoted)

    def link_stats(self) -> dict[str, LinkStats]:
        distance = self.disagreement()
        with self._state.replica() as replica:
            return {
                replica.links[link]: LinkStats(sent, self.mesh.health(link).round_trip, distance)
                for link, sent in self._state.bytes_by_link.items()
                if link in replica.links
            }

    # The mean model

    def _mean_table(self, result: PartialMean) -> Table:
        """Add the shared model, once it stands still. Tensors that the user has edited stay."""
        state, vectors = self._state, self.models.vectors
        while True:
            with self.lock, vectors, state.replica() as replica:
                state.begin_fetch()
                state.check_fetch()
                self._go_on_alone_if_deserted()
                if self.exchange.is_ahead:
                    return result.table
                if state.has_model and replica.seal(result.clock):
                    shared = weights.to_table(vectors, self.exchange.model.clone())
                    break
            self.mesh.wait(0.05)
            self.mesh.founded()
            interrupts.allowed(interrupts.deliver)
        # A schedule-free optimizer's eval() changes its tensors too.
        edited = {f"#{n}" for n in self.exchange.edited() if f"z of #{n}" not in result.table}
        shared = {name: each for name, each in shared.items() if name not in edited}
        return state.fetch.received | result.table | shared

    # Saved state

    def export(self, *, whole: bool, rates: list[float | None] | None = None) -> list[NodeRecord]:
        with self.lock, self._state.replica():
            return super().export(whole=whole, rates=rates)

    def _saved_version(self) -> ModelVersion:
        return self._state.live_version()

    def _commit_load(self) -> None:
        """A member among others keeps the shared model, unless the save has more work in it."""
        state, exchange = self._state, self.exchange
        with state.replica() as replica:
            same_run = bool(state.sessions) and self._loaded["lineage"] == state.run_id
            keep_model = same_run and (
                not state.has_model or exchange.loaded_work <= replica.work_done
            )
            if not keep_model:
                state.frozen_digest = None
                super()._commit_load()
                self._run_in_model = state.run_id
                self._timing.restart()
            exchange.resume(keep_model)
            state.route()
