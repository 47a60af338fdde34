"""A member of a swarm, through the life of a job."""

import contextlib
import logging
import math
from collections.abc import Callable
from typing import Any, NoReturn, cast

import torch
from torch import Tensor

from ... import interrupts
from ...algorithms import LinkAlgorithm
from ...kernels.portable import full_precision
from ...kernels.rounding import NotFinite, require_finite
from ...kernels.runtime import Array
from ...transport.mesh import Mesh
from ...wire.peer_messages import PartialMean
from ..job import Job
from ..network.channel import Channel
from ..network.neighborhood import Neighborhood
from ..network.peers import Peers
from ..pairwise.updates import around_update, watch_update
from ..parameters.vectors import Vectors
from ..saved.record import NodeRecord
from ..scheme import LinkGauges, Mean, Scheme, SwarmGauges
from ..state import RuleState
from . import means, weights
from .allreduce import TreeAllReduce
from .batches import BatchCheck
from .dispatcher import Dispatcher
from .divergence import Divergence
from .relay import Relay
from .staleness import StalenessCheck
from .state import SwarmState
from .sync import StateSync
from .turns import Exchanges
from .view import ModelView

logger = logging.getLogger("torch_adc")

_WARM_UP = 32  # steps over which a newcomer's updates grow to their full length


class Books(Channel):
    """Only counts bytes, as no call ever waits for a message.

    Attributes:
        loaded: the "swarm" entry of the record that it was made for, until that takes effect.
    """

    busy = False

    def __init__(self, place: Neighborhood, peers: Peers, mesh: Mesh) -> None:
        super().__init__(place, peers)
        self._mesh = mesh
        self.loaded: dict[str, int] = {}

    @property
    def carried(self) -> int:
        return self._mesh.bytes_sent

    def expected(self, *, due: bool = False) -> dict[int, int]:
        return {}

    def settle(self, *, due: bool = False) -> None:
        pass

    def resend(self) -> None:
        pass


class Swarming(Scheme):
    """To the rest of the runtime, a member is a job of one node. `estimates` has no row.

    Attributes:
        post: what the mesh is to tell of its links.
    """

    minds_shapes = True

    def __init__(self, algorithm: LinkAlgorithm, mesh: Mesh) -> None:
        self._mesh, self._station = mesh, (station := SwarmState(mesh))
        self._divergence, self._staleness = Divergence(station), StalenessCheck(station)
        self._sync, self._allreduce = StateSync(station, self._divergence), TreeAllReduce(station)
        self._exchanges = Exchanges(station, algorithm, self._divergence)
        self._relay = Relay(station, self._sync, self._exchanges)
        self._batches = BatchCheck(station)
        self.post = Dispatcher(station, self._sync, self._allreduce, self._relay, self._batches)
        self._warm_up: list[float] = []  # the weights of the next updates, last first
        self._before: Tensor | None = None
        self._bound = False

    def __reduce__(self) -> NoReturn:
        raise TypeError("an optimizer in a swarm cannot be copied: use its state_dict()")

    # Entering and leaving

    def bind(self, job: Job) -> None:
        self._station.job, self._station.view, self._bound = job, ModelView(job), True
        self._sync.note_origin()

    @torch.no_grad()
    def try_to_enter(self, job: Job) -> bool:
        """Whether the member has weights to train on, its own or the swarm's."""
        with self._station.lock:
            if self._mesh.founded():
                self._station.found()
                return True
            if self._outside_an_update(job, self._adopt):
                self._station.view.refresh(frozen_too=True)
            self._sync.offer_next()
            return bool(self._station.run_id)

    def _outside_an_update(self, job: Job, change: Callable[[], bool]) -> bool:
        """If `change` moves the parameters, the base optimizer's own copies of them follow."""
        try:
            job.base.before_update(job.vectors)
            move_copies = job.base.follower(job.vectors)
            if changed := change():
                if move_copies:
                    move_copies()
                job.vectors.commit()
        finally:
            job.vectors.release()
        return changed

    def download(self) -> tuple[int, int] | None:
        """Of the longest message that is arriving, as `Mesh.arriving`. None without a link."""
        arriving = map(self._mesh.arriving, list(self._station.sessions))
        return max(arriving, key=lambda progress: progress[1], default=None)

    def close(self) -> None:
        self._mesh.close()
        self._batches.close()
        self._station.sessions.clear()

    def channel(self, place: Neighborhood, peers: Peers) -> Channel:
        return Books(place, peers, self._mesh)

    def rows(self, place: Neighborhood) -> int:
        return 0

    def introduce(
        self, job: Job, added: Vectors, values: Tensor, identical: bool
    ) -> tuple[Tensor, Array | None]:
        return values.new_empty(0, values.shape[1]), None

    def forget(self, job: Job) -> None:
        if self._bound:
            raise RuntimeError(
                "a trained parameter was added, removed or resized, and a swarm's members must "
                "all train the same ones: undo that, or save the weights and found a new swarm"
            )

    # A step

    def exclusive(self) -> contextlib.AbstractContextManager[Any]:
        return self._station.lock

    def changed_since_wrapping(self, job: Job) -> Array | None:
        return None

    def before_update(self, job: Job) -> None:
        station = self._station
        self._mesh.founded()
        if not station.has_stepped:
            self._relay.restart_overdue_links()
        if station.view.relayed:
            self._outside_an_update(job, self._stop_relaying)
        if not job.state.step:
            station.view.refresh()
            job.vectors.release()
        self._sync.review_origin()
        job.state.sends_differences = False  # so nobody looks for jumps
        watch_update(job.state, job.vectors)
        self._before = job.vectors.copy() if self._warm_up else None

    def step(self, job: Job) -> None:
        station, clock, vectors = self._station, self._mesh.clock, job.vectors
        updates = around_update(job.state, vectors)
        station.pace.step(self._mesh.now())
        self._divergence.note_rates(self._warm_up[-1] if self._warm_up else 1.0)
        station.model_step, station.steps = station.model_step + 1, station.steps + 1
        station.stepped_at, station.has_stepped = self._mesh.now(), True
        job.channel.traffic.uncompressed[0] += vectors.nbytes * len(station.running())
        try:
            with full_precision(job.state.estimates):
                self._temper_update(job)
                if self._staleness.is_in_step(self._adopt()) and station.run_id:
                    self._exchanges.step(updates)
                if not station.run_id or self._divergence.found:
                    self._give_way(job)
                station.view.refresh()
                self._sync.offer_next()
        except NotFinite:
            station.become(0, 0)
            raise
        finally:
            clock.step(station.model_step)
            self._fresh_mean()

    def after_step(self) -> None:
        with self._station.lock:
            self._batches.after_step(self._sync.joined)
            self._exchanges.advise()

    def _adopt(self) -> bool:
        if adopted := self._sync.adopt():
            self._start_warm_up()
        return adopted

    def _stop_relaying(self) -> bool:
        view = self._station.view
        view.take_over(*view.stop_relaying())
        self._start_warm_up()
        return True

    def _start_warm_up(self) -> None:
        steps = min(_WARM_UP, self._station.model_step)
        self._warm_up = [step / steps for step in reversed(range(steps))]

    def _temper_update(self, job: Job) -> None:
        """An optimizer with no history takes long and noisy steps, which would spread."""
        before, self._before = self._before, None
        if before is not None:
            weight, starts = self._warm_up.pop(), job.vectors.shaped(before[0])
            for x, start in zip(job.vectors.views(0), starts, strict=True):
                x.lerp_(start, 1 - weight)

    def _give_way(self, job: Job) -> None:
        self._divergence.found = False
        require_finite(job.vectors.copy())
        logger.warning(
            "this member's weights have diverged or were overwritten, and will be replaced by a "
            "neighbour's. Lower the learning rate, or load weights before building the optimizer"
        )
        self._station.found()

    # Looking

    def clock(self, job: Job) -> int:
        return self._mesh.clock.now

    def disagreement(self, job: Job) -> float:
        with self._station.lock:
            held = [session.shared.reference for session in self._station.running()]
            try:
                mean = sum(cast(list[Tensor], held)) / max(len(held), 1)
                return float((job.vectors.copy() - mean).norm()) if held else 0.0
            finally:
                job.vectors.release()

    def swarm(self) -> SwarmGauges:
        with self._station.lock:
            links = {
                session.member: LinkGauges(
                    session.bytes_sent,
                    self._mesh.health(session.link).round_trip,
                    session.shared.gap,
                )
                for session in self._station.running()
            }
        return SwarmGauges(self._mesh.id, len(self._mesh.members()), links)

    def _fresh_mean(self) -> PartialMean | None:
        result = self._allreduce.result
        if result and result.clock < self._mesh.clock.now:
            self._allreduce.result = result = None
        return result

    def mean(self, job: Job) -> Mean:
        self._mesh.founded()
        station, buffers = self._station, weights.buffers(job)
        with station.lock:
            station.view.refresh(frozen_too=True)
        result = self._fresh_mean() or self._poll()
        if result.clock < self._mesh.clock.stepped_to:  # it was under way before the last step
            result = self._poll()
        for _ in range(2):  # likewise, the first poll may be older than the edit
            with station.lock:
                edited = self._allreduce.edits(result, station.view.for_the_mean())
            if edited <= buffers.keys():
                break
            result, edited = self._poll(), set()
        # Buffers that were set since then keep their values. A new poll would give this member
        # other weights than the members that have already left.
        table = {
            k: v for k, v in means.mean_model(result.table, buffers).items() if k not in edited
        }
        table = weights.in_training(job, table, back=True)
        return Mean(table, math.sqrt(result.squares), means.unaligned(result.table))

    def _poll(self) -> PartialMean:
        allreduce = self._allreduce
        allreduce.wanted = True
        self._mesh.defer(allreduce.start)
        while allreduce.wanted:
            self._mesh.wait(0.05)
            self._mesh.founded()
            interrupts.allowed(interrupts.deliver)
        if allreduce.result is None:
            raise MemoryError("there was no memory for the swarm's mean: free some, and try again")
        return allreduce.result

    # Saved state

    def export(self, job: Job, row: int) -> dict[str, Any]:
        """Links are not saved: a member that comes back makes new ones."""
        station, clock, nothing = self._station, self._mesh.clock, job.state.estimates.new_zeros(1)
        with station.lock:
            own = self._relay.model_version if station.view.relayed else station.version()
        place = {"lineage": own.run_id, "vintage": own.model_step}
        return {
            "estimate": nothing.expand(job.vectors.shape[1]),
            "message": None,
            "swarm": place | {"clock": clock.stepped_to, "epoch": clock.epoch},
        }

    def restore(
        self, job: Job, saved: list[NodeRecord], state: RuleState, channel: Channel
    ) -> None:
        loaded, station = saved[0].swarm or {}, self._station
        under_way = max(station.model_step, self._mesh.clock.now) if station.sessions else 0
        if under_way and loaded["lineage"] != station.run_id:
            raise ValueError(
                f"the saved state is of another run than this swarm, which is at step {under_way} "
                "and would lose its weights. Leave out the load to train with the swarm. To go on "
                "with the saved run, found a swarm with another key, and load it before any step"
            )
        cast(Books, channel).loaded = loaded

    def resume(self, job: Job, layout: str) -> None:
        pass

    def let_go(self, job: Job) -> None:
        """If the swarm has gone on since, its weights will replace the loaded ones."""
        loaded, clock = cast(Books, job.channel).loaded, self._mesh.clock
        if not self._station.sessions:
            clock.stepped_to = clock.heard = 0
        clock.stepped_to = max(clock.stepped_to, loaded["clock"])
        clock.epoch = loaded.get("epoch") or clock.epoch
        self._station.view.stop_relaying()
        self._station.view.refresh(frozen_too=True)
        self._station.restart(loaded["lineage"], loaded["vintage"])
        self._sync.forget_origin()
        self._allreduce.result, self._warm_up = None, []
