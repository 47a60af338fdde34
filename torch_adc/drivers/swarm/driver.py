"""Defines what a swarm's member does under any algorithm."""

import contextlib
import math
from abc import abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any, NamedTuple, NoReturn

import torch
from torch import Tensor

from ... import interrupts
from ...exchanges.base import Exchange
from ...parameters import layout
from ...parameters.base_optimizer import Load
from ...parameters.layout import Table
from ...topology import Topology
from ...transport.mesh import Mesh, MeshListener
from ...wire.peer_messages import ModelVersion, PartialMean
from ..base import Driver, Placement
from ..calls import Call
from ..mean import Mean
from ..options import Plan
from ..record import NodeRecord
from ..statistics import Stats
from . import means, weights
from .member import MemberState
from .own_part import OwnPart
from .progress import ProgressMeter
from .services import GraphServices
from .view import ModelView

_WARM_UP = 32  # A newcomer's updates grow to their full length over so many steps.


class LinkStats(NamedTuple):
    """Measures a link. `round_trip` is in seconds, and `disagreement` is the norm of x − r."""

    bytes_sent: int
    round_trip: float
    disagreement: float


class SwarmDriver(Driver):
    """Joins a swarm, follows its clock, and never waits for another member in a step."""

    listener: MeshListener

    def __init__(self, plan: Plan, exchange: Exchange[Any], mesh: Mesh) -> None:
        placement = Placement(0, range(1), [0], Topology("complete", 1))
        super().__init__(plan, exchange, placement, mesh.id)
        self.start(identical=True)
        self.mesh, self._view = mesh, ModelView(self.models)
        self._meter = ProgressMeter(mesh)
        self._warm_up: list[float] = []  # The next updates are scaled by these, the last one first.
        self._before: Tensor | None = None
        self._loaded: dict[str, int] = {}

    def _serve(self, state: MemberState[Any], own: OwnPart) -> None:
        """Finish the construction. A subclass calls this once it has made the member's state."""
        self._state, self._own, self.lock = state, own, state.lock
        self._services = GraphServices(state, own)
        self._allreduce, self._batches = self._services.allreduce, self._services.batches

    def __reduce__(self) -> NoReturn:
        raise TypeError("an optimizer in a swarm cannot be copied: use its state_dict()")

    # Entering and leaving

    @interrupts.deferred
    @torch.no_grad()
    def try_to_enter(self) -> bool:
        """Return whether the member has weights to train on, its own or the swarm's."""
        with self.lock:
            if self.mesh.founded():
                self._state.start_run()
                return True
            return self._try_to_take_weights()

    @abstractmethod
    def _try_to_take_weights(self) -> bool: ...

    @abstractmethod
    def download(self) -> tuple[int, int] | None:
        """Return the bytes that have come and their total, or None if the member has no link."""

    @interrupts.deferred
    def close(self, error: BaseException | None = None) -> None:
        self.closed = True
        self.mesh.close()
        self._batches.close()
        self._state.sessions.clear()
        self._release()

    @abstractmethod
    def _release(self) -> None:
        """Free what only an open member needs."""

    def _end_layout(self, kept: list[int] | None = None) -> None:
        raise RuntimeError(
            "a trained parameter was added, removed or resized, and a swarm's members must all "
            "train the same ones: undo that, or save the weights and found a new swarm"
        )

    # A step

    def step(self, update: Callable[[], Any] | None) -> Any:
        loss = super().step(update)
        with self.lock:  # These may warn, so they wait until nothing is half done.
            self._batches.after_step(self.models.modules[0])
            self._report()
        return loss

    @abstractmethod
    def _report(self) -> None:
        """Tell the swarm and the user how the member's training goes."""

    def report_loss(self, loss: Tensor | float) -> None:
        self._meter.add_loss(loss)

    def _prepare_exchange(self) -> None:
        self._before = self.models.vectors.copy() if self._warm_up else None

    @contextlib.contextmanager
    def _outside_a_step(self) -> Iterator[None]:
        """Let the block change the parameters, with the base optimizer's copies following."""
        with self.models.vectors as vectors:
            self.models.base.before_update(vectors)
            with self.models.changing():
                yield

    def _start_warm_up(self, model_step: int) -> None:
        steps = min(_WARM_UP, model_step)
        self._warm_up = [step / steps for step in reversed(range(steps))]

    def _shorten_update(self) -> None:
        """Scale down a newcomer's update, as a fresh optimizer's long, noisy steps would spread."""
        before, self._before, vectors = self._before, None, self.models.vectors
        if before is not None:
            scale = self._warm_up.pop()
            for x, start in zip(vectors.views(0), vectors.shaped(before[0]), strict=True):
                x.lerp_(start, 1 - scale)

    # Measurements

    @property
    def swarm_step(self) -> int:
        return self.mesh.clock.now

    @interrupts.deferred
    def stats(self) -> Stats:
        return self._stats(self.mesh.bytes_sent)

    @abstractmethod
    def link_stats(self) -> dict[str, LinkStats]:
        """Return the measurements of each link in use, by the member at its other end."""

    # The mean model

    def _consensus_error(self, call: Call, learned: list[Table]) -> float:
        return math.sqrt(self._mean_of_members()[0].squares)

    def _mean_model(self, call: Call, learned: list[Table]) -> Mean:
        (result, edited), models = self._mean_of_members(), self.models
        buffers = layout.dense_buffers(models.modules[0])
        values = means.mean_model(self._mean_table(result), buffers)
        values = weights.in_training_mode(models, values, back=True)
        frozen = {name: p for name, p in models.frozen()[0].items() if name in values}
        own = learned[0] | buffers | frozen
        # Buffers that were set since the mean keep their values. A new mean would give this member
        # other weights than the members that have already left.
        values = {
            k: values[k]
            for k in values.keys() & own.keys() - edited
            if values[k].shape == own[k].shape
        }
        return Mean([own], values, [k for k in means.unaligned(result.table) if k in values])

    def _mean_table(self, result: PartialMean) -> Table:
        return result.table

    def _mean_of_members(self) -> tuple[PartialMean, set[str]]:
        """Return an up-to-date mean, and the buffers that this member has set since."""
        self.mesh.founded()
        buffers = layout.dense_buffers(self.models.modules[0])
        with self.lock:
            self._view.refresh(frozen_too=True)
        result = self._current_mean() or self._request_mean()
        if result.clock < self.mesh.clock.stepped_to:  # It was under way before the last step.
            result = self._request_mean()
        for _ in range(2):  # Likewise, the first new mean may be older than an edit.
            with self.lock:
                edited = self._own.edited(self._allreduce.counted, result)
            if edited <= buffers.keys():
                return result, edited
            result = self._request_mean()
        return result, set()

    def _current_mean(self) -> PartialMean | None:
        result = self._allreduce.result
        if result and result.clock < self.mesh.clock.now:
            self._allreduce.result = result = None
        return result

    def _request_mean(self) -> PartialMean:
        self._allreduce.wanted = True
        self.mesh.defer(self._allreduce.start)
        while self._allreduce.wanted:
            self.mesh.wait(0.05)
            self.mesh.founded()
            interrupts.allowed(interrupts.deliver)
        if (result := self._allreduce.result) is None:
            raise MemoryError("there was no memory for the swarm's mean: free some, and try again")
        return result

    # Saved state

    @property
    def run(self) -> str:
        return f"{self.mesh.clock.run:x}" if self.mesh.clock.run else self.store.run

    def export(self, *, whole: bool, rates: list[float | None] | None = None) -> list[NodeRecord]:
        """Save no links, since a member that comes back makes new ones."""
        with self.lock:  # The worker thread changes the exchange's state while it relays.
            (record,), clock = super().export(whole=whole, rates=rates), self.mesh.clock
            own = self._saved_version()
        version = {"lineage": own.run_id, "vintage": own.model_step}
        swarm = version | {"clock": clock.stepped_to, "epoch": clock.epoch}
        return [replace(record, run=self.run, swarm=swarm)]

    @abstractmethod
    def _saved_version(self) -> ModelVersion:
        """Return the version of the weights that a save holds."""

    def prepare_load(self, saved: list[NodeRecord]) -> Load:
        load_node, state = self.store.prepare(saved), self._state

        def load(undo: contextlib.ExitStack) -> None:
            self._loaded = saved[0].swarm or {}
            step = max(state.model_step, self.mesh.clock.now) if state.sessions else 0
            if step and self._loaded["lineage"] != state.run_id:
                raise ValueError(
                    f"the saved state is of another run than this swarm, which is at step {step} "
                    "and would lose its weights. Leave out the load to train with the swarm. To go "
                    "on with the saved run, found a swarm with another key, and load it before any "
                    "step"
                )
            load_node(undo)

        return load

    def _commit_load(self) -> None:
        """Resume the saved run. If the swarm has gone on, its weights will replace the loaded."""
        state, loaded, clock = self._state, self._loaded, self.mesh.clock
        if not state.sessions:
            clock.stepped_to = clock.heard = 0
        clock.stepped_to = max(clock.stepped_to, loaded["clock"], loaded["vintage"])
        clock.epoch = loaded.get("epoch") or clock.epoch
        self._view.refresh(frozen_too=True)
        state.resume_run(loaded["lineage"], loaded["vintage"])
        self._allreduce.result, self._warm_up = None, []
