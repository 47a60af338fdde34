"""Defines what the optimizer asks of a driver, and the parts that both drivers do alike."""

import contextlib
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple, NoReturn

import numpy as np
import torch

from .. import interrupts, shards
from ..exchanges.base import Exchange
from ..exchanges.phases import phase
from ..kernels.memory import zeros
from ..kernels.rounding import NotFinite, require_finite
from ..parameters.base_optimizer import Load
from ..parameters.layout import Table
from ..parameters.snapshot import successors
from ..parameters.vectors import Vectors, real
from ..topology import Topology
from . import mean
from .calls import Call, collective
from .mean import Mean
from .options import Plan, require_size
from .record import NodeRecord, Sealed
from .saving import NodeStore
from .statistics import Stats, Traffic


class Placement(NamedTuple):
    """This process's place in the job, which never changes.

    Attributes:
        local: the numbers of its nodes.
        ranks: the rank of every node.
        shard: the name of the part of the model that it holds, or "" if it holds all.
    """

    rank: int
    local: range
    ranks: list[int]
    topology: Topology
    shard: str = ""


class Driver(ABC):
    """Steps an exchange, carries its messages, and handles the failures of peers.

    Attributes:
        identifier: is the same on all ranks of this job, and on no other job.
        lock: must be held to change the models, if another thread may be reading them.
        is_alone: whether the whole job is one node, which has nothing to exchange.
        consolidated: every node's sealed record, if they were gathered since the last step.
        on_load: functions that are called whenever a saved state replaces the present one.
        on_wait: is called now and then while this rank waits for the others to begin a call.
    """

    lock: contextlib.AbstractContextManager[Any] = contextlib.nullcontext()
    on_wait: Callable[[], None] | None = None
    is_alone = False

    def __init__(
        self, plan: Plan, exchange: Exchange[Any], placement: Placement, identifier: str
    ) -> None:
        self.models, self.exchange, self.placement = plan.models, exchange, placement
        self.traffic = Traffic(*np.zeros((2, len(placement.local)), np.int64))
        self.identifier, settings = identifier, plan.full_config["model setting"]
        self.store = NodeStore(
            exchange, self.traffic, placement.local, plan.config, settings, identifier
        )
        self.closed = self.stop_requested = False
        self.consolidated: dict[int, Sealed] | None = None
        self.built_at, self.on_load = time.perf_counter(), list[Callable[[], None]]()

    def __getstate__(self) -> dict[str, Any]:
        # Like hooks, the listeners stay with the original.
        return vars(self) | {"on_load": [], "built_at": time.perf_counter()}

    @interrupts.deferred
    @torch.no_grad()
    def start(self, identical: bool) -> None:
        """Get ready for the first step. `identical` says that all nodes have the same weights."""
        self._add_parameters(identical)
        for changes, frozen in zip(self.models.frozen_changes, self.models.frozen(), strict=True):
            changes.note(frozen)

    @abstractmethod
    def close(self, error: BaseException | None = None) -> None:
        """Finish sending and leave. `error` is the user's own, if that is the reason."""

    def abort(self, error: Exception) -> NoReturn:
        """Raise `error`, after telling any peers that would otherwise wait for this process."""
        raise error

    @property
    def has_peers(self) -> bool:
        """Return whether other ranks take part in this one's collective calls."""
        return False

    # A step

    def step(self, update: Callable[[], Any] | None) -> Any:
        """Call any `update`, which steps the base optimizer, and then gossip. Return its result."""
        with self.lock:
            self._before_update()
            with phase("update"):
                loss, self.models.updated = update and update(), update is not None
            self._after_update()
        return loss

    def should_stop(self) -> bool:
        return self.stop_requested

    def _before_update(self) -> None:
        """Take in whatever the user has done to the parameters since the last step."""
        models = self.models
        models.require_own_parameters("step()")
        if self.closed:
            raise RuntimeError("the optimizer is closed: build a new one to train on")
        self.consolidated, models.updated = None, False
        if not self.is_alone:
            with phase("prepare"), torch.set_grad_enabled(False):
                self._resume()
                if not models.is_unchanged():
                    self._add_parameters(identical=False)
                with models.vectors:
                    models.base.before_update(models.vectors)
                    self._prepare_exchange()

    def _after_update(self) -> None:
        models = self.models
        self.exchange.state.step += 1
        if self.is_alone:
            return
        with self._refusing(), models.vectors, phase("rule"), torch.set_grad_enabled(False):
            with models.changing():
                self._step_exchange()
            self.exchange.after_step()

    @contextlib.contextmanager
    def _refusing(self) -> Iterator[None]:
        """Turn an exchange's NotFinite into an error that names the node and the parameter."""
        try:
            yield
        except NotFinite as error:
            self._refuse(error.row, self.models.vectors.name_of(error.column))

    @abstractmethod
    def _prepare_exchange(self) -> None: ...

    @abstractmethod
    def _step_exchange(self) -> None: ...

    def _resume(self, wait: bool = False) -> None:  # noqa: B027
        """Bring the links up to date after a load. `wait` also waits for what is in flight."""

    def _refuse(self, row: int, parameter: str) -> NoReturn:
        self.abort(
            FloatingPointError(
                f"node {self.placement.local[row]} has NaN, infinity or a value about to overflow "
                f"in parameter {parameter} at step {self.steps}, and sent none of "
                "it. Resume from a checkpoint with a lower learning rate or with gradient clipping"
            )
        )

    # Parameters that come and go

    def track_parameters(self) -> None:
        """Follow renamed and replaced parameters, and drop those that left or changed size.

        Each rank may do so at its own time between two steps.
        """
        models, vectors = self.models, self.models.vectors
        if not models.is_unchanged():
            found = successors(models.tables(), vectors)
            reshaped = [real(each[0]).shape for each in found.values()] != vectors.shapes
            if len(found) < len(vectors.names) or (reshaped and self.exchange.depends_on_shapes):
                self._end_layout(list(found))
            models.select(
                [[each[row] for each in found.values()] for row in range(vectors.shape[0])]
            )

    def _add_parameters(self, identical: bool) -> None:
        """Also append the parameters that were unfrozen or added. All ranks do so at one step."""
        self.track_parameters()
        models, added = self.models, self.models.additions()
        if added.names:
            require_size(models.vectors.shape[1] + added.shape[1])
            values = added.read(zeros(models.like, *added.shape))
            try:
                require_finite(values)
            except NotFinite as error:
                self._refuse(error.row, added.name_of(error.column))
            if models.vectors.names:
                self._end_layout()
            self.exchange.widen(values, len(added.names), identical)
            models.select(
                [a + b for a, b in zip(models.vectors.tensors, added.tensors, strict=True)]
            )
            if not identical:
                self._share(added)
            with models.vectors:
                models.overwrites.after_step(models.vectors)
        models.confirm()

    @abstractmethod
    def _end_layout(self, kept: list[int] | None = None) -> None:
        """Finish the messages in flight, which fit only the present parameters.

        Args:
            kept: the numbers of the tensors whose state stays, if not all do.
        """

    def _share(self, added: Vectors) -> None:  # noqa: B027
        """Tell the peers of new parameters that may differ between nodes."""

    # Collective calls

    def begin_call(self, name: str, arguments: tuple[Any, ...]) -> Call:
        """Return a collective call, once every rank that takes part has begun it."""
        return Call(name)

    @collective("averaged()", on_mean_model=True)
    def mean_model(self, call: Call) -> Mean:
        return self._mean_model(call, [t | self.models.base.iterates(t) for t in self._learned()])

    @collective("consensus_error()", on_mean_model=True)
    def consensus_error(self, call: Call) -> float:
        return self._consensus_error(call, self._learned())

    def _mean_model(self, call: Call, learned: list[Table]) -> Mean:
        return mean.mean_model(call, self.models, learned)

    def _consensus_error(self, call: Call, learned: list[Table]) -> float:
        return mean.consensus_error(call, learned)

    def _learned(self) -> list[Table]:
        """Name gossiped parameters by number, as pruning may have renamed them on some nodes."""
        self.track_parameters()
        learned = []
        for row, table in enumerate(self.models.learned()):
            numbers = {id(p): f"#{n}" for n, p in enumerate(self.models.vectors.tensors[row])}
            for name, p in table.items():
                if not shards.local(p).isfinite().all():
                    self._refuse(row, name)
            learned.append({numbers.get(id(p), name): p for name, p in table.items()})
        return learned

    # Measurements

    @property
    def steps(self) -> int:
        return int(self.exchange.state.step)

    @property
    def swarm_step(self) -> int:
        return self.steps

    @abstractmethod
    def stats(self) -> Stats: ...

    def _stats(self, bytes_on_links: int, **failures: Any) -> Stats:
        traffic, state = self.traffic, self.exchange.state
        return Stats(
            step=state.step,
            swarm_step=self.swarm_step,
            bytes_sent=int(traffic.sent.sum()),
            bytes_uncompressed=int(traffic.uncompressed.sum()),
            max_transmitted=state.peak(),
            amplification=state.amplification,
            startup_bytes=traffic.startup_on_links + traffic.startup_elsewhere,
            control_bytes=max(
                bytes_on_links - traffic.startup_on_links - traffic.gossip_on_links, 0
            ),
            **failures,
        )

    def report_loss(self, loss: torch.Tensor | float) -> None:  # noqa: B027
        """Tell the other members of a swarm, if there is one."""

    def disagreement(self) -> float:
        """Return the distance between the local nodes and what they know of their neighbours."""
        return self.exchange.disagreement()

    # Saved state

    @property
    def run(self) -> str:
        """Return the ID of the training run that the weights belong to."""
        return self.store.run

    def export(self, *, whole: bool, rates: list[float | None] | None = None) -> list[NodeRecord]:
        """Return a record of each local node.

        Args:
            whole: include the models and the base optimizer's state.
            rates: learning rates to save in place of the present ones.
        """
        self.track_parameters()
        return self.store.export(whole, rates)

    def sealed(self, *, whole: bool) -> dict[int, Sealed]:
        return {record.node: record.seal() for record in self.export(whole=whole)}

    @collective("consolidate_state_dict()")
    def consolidate(self, call: Call, to: int) -> None:
        nodes = call.reduce(self.sealed(whole=True), dict.__or__, to)
        self.consolidated = dict(sorted(nodes.items())) if call.rank == to else None

    @contextlib.contextmanager
    def transaction(self) -> Iterator[contextlib.ExitStack]:
        """Yield the stack for a `Load`, which undoes it if the block fails."""
        state = self.exchange.state
        with self.lock:
            with torch.inference_mode(False), contextlib.ExitStack() as undo:
                yield undo
                undo.pop_all()
            if self.exchange.state is not state:
                self.consolidated = None
                self._commit_load()
                for listener in self.on_load:
                    listener()

    @abstractmethod
    def prepare_load(self, saved: list[NodeRecord]) -> Load:
        """Check the local nodes' records, and return a function that loads them."""

    def load_together(self, call: Call, saved: list[NodeRecord]) -> None:
        """Load on all ranks or on none."""
        with self.transaction() as undo:
            call.together(lambda: self.prepare_load(saved)(undo))
            self._resume(wait=True)

    def _commit_load(self) -> None:  # noqa: B027
        """Make the changes for a load that cannot be undone."""
