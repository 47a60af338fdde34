"""Provides the mean of all nodes to a training loop that exports its model on only one rank.

Computing the mean needs every rank, but the usual script saves only in the main process. So the
ranks prefetch the mean at a barrier, where all are present, in case one of them saves next. If a
rank requests the mean without such a barrier, the others answer when they reach their next one.
"""

import contextlib
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import nn

from .. import interrupts
from ..drivers.base import Driver
from ..errors import PeerError
from ..kernels import transfer
from ..kernels.runtime import Array
from ..optimizer import DecentralizedOptimizer, driver_of
from . import ranks, single_rank
from .mean import MeanModel

# A barrier within this many steps of the last one is routine, and does not prefetch the mean.
_ROUTINE_STEPS = 10
_STEPS_BEHIND = 10  # The other ranks may be this many steps away from their next barrier.

_ADVICE = (
    "{call} needs the weights of every rank: call it on every rank, or call wait_for_everyone() on "
    "every rank just before it"
)


class _Report(NamedTuple):
    """Tells the other ranks what one rank needs, at a barrier or in a request for the mean."""

    asking: bool  # The rank needs the mean now, and has not reached a barrier.
    prefetch: bool  # The rank wants the mean in case it exports next.
    edited: bool  # The user has changed the weights since the rank's last step.


class Exports:
    """Decides when a `GossipAccelerator`'s models hold the mean. It does nothing until `attach`."""

    def __init__(self) -> None:
        self._mean: MeanModel | None = None
        self._drivers: list[Driver] = []
        self._hooks, self._until_training = contextlib.ExitStack(), contextlib.ExitStack()
        self._suspended = self._after_barrier = False
        # This says whether an export needs the mean, and not the weights that are in the model.
        self._needs_mean = False

    def attach(
        self, optimizers: list[DecentralizedOptimizer], owners: list[DecentralizedOptimizer]
    ) -> None:
        """Start to follow the steps of `optimizers`. `owners` has one optimizer for each driver."""
        self.close()
        if driver_of(owners[0]).is_alone:
            return
        self._mean, self._drivers = MeanModel(optimizers, owners), list(map(driver_of, owners))
        self._barrier_at, self._steps, self._after_barrier = -_ROUTINE_STEPS, 0, False
        self._step_seconds, self._stepped_at = 0.0, time.monotonic()
        self._sample_weights(needs_mean=not self._needs_others)
        for optimizer in optimizers:
            self._hooks.enter_context(optimizer.register_step_pre_hook(self._before_step))
            self._hooks.enter_context(optimizer.register_step_post_hook(self._after_step))

    def close(self) -> None:
        self._swap_out()
        self._hooks.close()
        self._mean, self._drivers = None, []

    def at_barrier(self) -> None:
        """Answer any rank that requests the mean, and prefetch it. All ranks must call this."""
        if mean := self._active():
            routine = self._steps - self._barrier_at < _ROUTINE_STEPS
            with contextlib.suppress(PeerError):  # The next step or export raises the error.
                self._barrier(mean, prefetch=self._needs_mean and not routine)
            self._after_barrier = True
            self._barrier_at = self._steps if self._needs_mean else self._barrier_at

    def at_end(self) -> None:
        """Leave the mean in the models permanently. All ranks must call this."""
        if mean := self._active():
            self._barrier(mean, prefetch=self._needs_mean)
            if self._needs_mean and not self._weights_were_edited():
                mean.swap_in()
            self._until_training.close()
            mean.commit()
            self._sample_weights(needs_mean=False)

    def swap_in_after_barrier(self) -> None:
        mean = self._active()
        if mean and self._after_barrier and (mean.fetched or not self._needs_others):
            self.swap_in("unwrap_model()")

    def swap_in(self, call: str) -> None:
        """Put the mean in the models until they next train. This may wait for the other ranks."""
        if not (mean := self._active()) or mean.is_swapped_in or not self._needs_mean:
            return
        if not mean.fetched and self._needs_others:
            self._request(mean, call)
        if self._needs_mean and not self._weights_were_edited():
            mean.swap_in()
            self._swap_out_before_training()

    @contextlib.contextmanager
    def swapped_in(self, call: str) -> Iterator[None]:
        was_swapped_in = self._mean and self._mean.is_swapped_in
        self.swap_in(call)
        try:
            with self.suspended():
                yield
        finally:
            if not was_swapped_in:
                self._swap_out()

    @contextlib.contextmanager
    def suspended(self) -> Iterator[None]:
        """Ignore the calls that Accelerate makes to its own methods during the block."""
        before, self._suspended = self._suspended, True
        try:
            yield
        finally:
            self._suspended = before

    @contextlib.contextmanager
    def own_weights(self) -> Iterator[None]:
        with self.suspended(), self._mean.swapped_out() if self._mean else contextlib.nullcontext():
            yield

    @contextlib.contextmanager
    def loading(self) -> Iterator[None]:
        self._before_step()
        with self.suspended():
            yield
        if self._mean:
            self._barrier_at = -_ROUTINE_STEPS
            self._sample_weights(needs_mean=True)

    def _active(self) -> MeanModel | None:
        idle = self._suspended or any(
            driver.closed or driver.models.averaged for driver in self._drivers
        )
        return None if idle else self._mean

    @property
    def _needs_others(self) -> bool:
        """Return whether other ranks must call too. A swarm's members answer in the background."""
        return self._drivers[0].has_peers

    def _request(self, mean: MeanModel, call: str) -> None:
        advice, extra_seconds = _ADVICE.format(call=call), _STEPS_BEHIND * self._step_seconds
        with single_rank.guard(self._drivers[0], advice, extra_seconds):
            reports = self._gather_reports(asking=True, prefetch=False)
        self._fetch(mean, reports)

    def _barrier(self, mean: MeanModel, prefetch: bool) -> None:
        """Wait until every rank is at a barrier, and meanwhile answer requests for the mean."""
        while self._needs_others:
            reports = self._gather_reports(asking=False, prefetch=prefetch and not mean.fetched)
            if any(r.asking or r.prefetch for r in reports):
                self._fetch(mean, reports)
            if not any(r.asking for r in reports):
                return

    def _gather_reports(self, *, asking: bool, prefetch: bool) -> list[_Report]:
        own = asking, prefetch, self._weights_were_edited()
        return [_Report(*each) for each in ranks.all_gather(self._drivers[0], own)]

    def _fetch(self, mean: MeanModel, reports: list[_Report]) -> None:
        was_swapped_in, edited = mean.is_swapped_in, [report.edited for report in reports]
        if any(edited) and not all(edited):
            # A mean would blend the weights that one rank chose with those of the others.
            self._needs_mean = False
            return
        mean.fetch()
        if all(edited):
            # All ranks changed their weights, perhaps by clipping, so the mean is of the new ones.
            self._sample_weights()
        if was_swapped_in:
            mean.swap_in()

    def _weights_were_edited(self) -> bool:
        """Return whether the user has changed the weights, as by loading the best checkpoint."""
        assert self._mean
        comparable = not self._mean.is_swapped_in and self._mean.training == self._was_training
        return comparable and any(map(_has_changed_since, self._drivers, self._samples))

    def _sample_weights(self, needs_mean: bool | None = None) -> None:
        assert self._mean
        self._samples = list(map(_sample, self._drivers))
        self._was_training = self._mean.training
        if needs_mean is not None:
            self._needs_mean = needs_mean

    def _before_step(self, *_arguments: Any) -> None:
        self._swap_out()
        if self._mean:
            self._mean.commit()
        self._after_barrier = False

    def _after_step(self, *_arguments: Any) -> None:
        now = time.monotonic()
        self._steps, self._step_seconds = self._steps + 1, now - self._stepped_at
        self._stepped_at = now
        self._sample_weights(needs_mean=True)

    def _swap_out(self) -> None:
        self._until_training.close()
        if self._mean:
            self._mean.swap_out()

    def _swap_out_before_training(self) -> None:
        """Swap the mean out at the next forward pass in training mode.

        The hook is global, because a hook on the models would be saved and scripted with them.
        """
        ours = {id(part) for driver in self._drivers for part in driver.models.modules[0].modules()}

        def before_forward(module: nn.Module, _inputs: Any) -> None:
            if torch.compiler.is_compiling():
                return
            if module.training and torch.is_grad_enabled() and id(module) in ours:
                self._swap_out()

        hook = nn.modules.module.register_module_forward_pre_hook(before_forward)
        self._until_training.enter_context(hook)


@interrupts.deferred
def _sample(driver: Driver) -> Array | torch.Tensor:
    """Return a few values of each trained tensor, without waiting for a device."""
    with driver.lock, torch.no_grad():
        driver.track_parameters()
        with driver.models.vectors as vectors:
            return vectors.sample()


def _has_changed_since(driver: Driver, sample: Array | torch.Tensor) -> bool:
    then, now = transfer.fetch(sample, _sample(driver))
    return then.tobytes() != now.tobytes()
