"""Runs the exchange of a shared model in lock-step."""

import contextlib
import math
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from ... import shards
from ...algorithms import SharedADC
from ...exchanges.neighborhood import Neighborhood
from ...exchanges.shared.exchange import SharedExchange
from ...kernels.portable import single_threaded
from ...parameters.base_optimizer import Load
from ...parameters.layout import Table
from ...transport.base import framed_on_dense_links
from ...wire import records
from .. import mean
from ..calls import Call
from ..options import Plan
from ..record import NodeRecord
from ..statistics import Traffic
from .driver import LockstepDriver
from .owner_thread import OwnerThread
from .peers import Peers
from .shared_router import SharedRouter

_drivers: weakref.WeakSet["SharedDriver"] = weakref.WeakSet()


class SharedSchedule:
    """Runs a shared exchange. A round begins when the plan says, and is heard `delay` later."""

    def __init__(self, exchange: SharedExchange, router: SharedRouter, traffic: Traffic) -> None:
        self._exchange, self._router, self._traffic = exchange, router, traffic

    @property
    def lag(self) -> int:
        return 2 * math.ceil(self._exchange.plan.period) + self._exchange.delay

    def position(self) -> tuple[Any, ...]:
        return self._exchange.state.sequence, records.digest(self._exchange.state.model)

    def before_update(self) -> None:
        self._exchange.before_update()

    def step(self) -> None:
        exchange, state, like = self._exchange, self._exchange.state, self._exchange.models.like
        with self._router.lock, single_threaded(like):
            state.sequence += 1
            self._traffic.uncompressed += exchange.models.vectors.nbytes * min(
                len(state.members) - 1, 2
            )
            exchange.after_update()
            self._hear(state.step - exchange.delay)
            self._traffic.sent += exchange.speak()
            if not exchange.delay:
                self._hear(state.step)
            elif like.is_cpu:  # On a device this would wait, so it is left to the owner thread.
                self._router.serve()

    def _hear(self, until: int) -> None:
        self._router.deliver(until)
        self._traffic.sent += self._exchange.hear(until)

    def drain(self) -> None:
        """Do nothing, as the rounds in flight are just dropped."""

    def resume(self, call: Call) -> None:
        if any(call.gather(self._exchange.state.restarted).values()):
            self._exchange.restart()


class SharedDriver(LockstepDriver):
    """Adds what only a shared model has: the owner thread, and a mean that costs no traffic."""

    exchange: SharedExchange
    _router: SharedRouter
    _owner_thread: OwnerThread | None = None

    def _new_exchange(self, plan: Plan, place: Neighborhood) -> SharedExchange:
        assert isinstance(plan.algorithm, SharedADC)
        nodes = place.local, len(place.topology)
        return SharedExchange(plan.models, plan.algorithm, plan.seed, *nodes, framed_on_dense_links)

    def _new_schedule(self, place: Neighborhood, peers: Peers) -> SharedSchedule:
        self._router = router = SharedRouter(self.exchange, place, peers, self.traffic)
        self.lock = router.lock
        if peers.live:
            self._owner_thread = OwnerThread(router.serve, router.lock)
            peers.on_gossip(self._owner_thread.wake)
        return SharedSchedule(self.exchange, router, self.traffic)

    def close(self, error: BaseException | None = None) -> None:
        try:
            super().close(error)
        finally:
            if self._owner_thread:
                self._owner_thread.stop()

    def step(self, update: Callable[[], Any] | None) -> Any:
        _drivers.add(self)
        loss = super().step(update and partial(self._slowed, update))
        if self._owner_thread and not self.models.like.is_cpu:
            self._owner_thread.wake()
        return loss

    def _slowed(self, update: Callable[[], Any]) -> Any:
        with self.models.base.slowed(self.exchange.state.slowdown):
            return update()

    def prepare_load(self, saved: list[NodeRecord]) -> Load:
        load_nodes = super().prepare_load(saved)

        def load(undo: contextlib.ExitStack) -> None:
            load_nodes(undo)
            undo.callback(setattr, self._router, "paused", self._router.paused)
            self._router.paused = self._is_linked

        return load

    # The mean model

    def _mean_model(self, call: Call, learned: list[Table]) -> mean.Mean:
        """Take what can be from shared models, also from those of the model's other optimizers."""
        offered, gossiped = self.shared_values(), set(map(id, self.models.vectors.every))
        for other in _drivers:
            is_live = other is not self and not other.closed
            if is_live and other.models.modules == self.models.modules:
                offered |= {k: v for k, v in other.shared_values().items() if k not in gossiped}
        found: dict[str, tuple[int | str, Tensor]] = {}
        for name, p in learned[0].items():
            if id(p) in offered:
                step, values = offered[id(p)]
                found[name] = (
                    step,
                    torch.view_as_complex(values.clone()) if p.is_complex() else values,
                )
                continue
            # A tensor that all nodes have set alike, as by loading it, need not be sent either.
            own = [shards.local(table[name]).detach() for table in learned if name in table]
            if len(digests := set(map(records.digest, own))) == 1:
                found[name] = digests.pop(), own[0]
        versions = call.gather({name: version for name, (version, _) in found.items()}).values()
        known = {
            name: values
            for name, (version, values) in found.items()
            if all(each.get(name) == version for each in versions)
        }
        return mean.mean_model(call, self.models, learned, known)

    def shared_values(self) -> dict[int, tuple[int, Tensor]]:
        """Return the step and the shared values of the first node's parameters, by their `id`.

        A parameter is left out if the user has edited it in a way that the shared model lacks.
        """
        self.track_parameters()
        vectors, state = self.models.vectors, self.exchange.state
        with vectors:
            unsettled = self.exchange.unsettled()
        pairs = enumerate(zip(vectors.tensors[0], vectors.shaped(state.model), strict=True))
        return {id(p): (state.step, values) for n, (p, values) in pairs if n not in unsettled}
