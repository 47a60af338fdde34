"""Getting the mean of all nodes to a loop that exports its model on one rank only.

The mean needs every rank, and the usual script saves under `if accelerator.is_main_process`. So
the ranks fetch it at a barrier, where all are present, in case one of them saves next. A rank that
asks without such a barrier before is answered by the others when they reach their next one.
"""

import contextlib
import time
from collections.abc import Iterator
from typing import Any

import torch
from torch import nn

from .. import interrupts
from ..drivers.base import Driver
from ..errors import PeerError
from ..kernels import transfer
from ..kernels.runtime import Array
from ..optimizer import DecentralizedOptimizer, driver_of
from . import alone, ranks
from .mean import MeanModel

_FREQUENT = 10  # steps. A barrier that comes sooner after the last is part of the loop's routine.
_STEPS_BEHIND = 10  # that the others may be, on their way to a barrier

_ADVICE = (
    "{call} needs the weights of every rank: call it on every rank, or call wait_for_everyone() on "
    "every rank just before it"
)


class Exports:
    """Decides when a `GossipAccelerator`'s models hold the mean. It idles until `serve`."""

    def __init__(self) -> None:
        self._mean: MeanModel | None = None
        self._drivers: list[Driver] = []
        self._hooks, self._until_training = contextlib.ExitStack(), contextlib.ExitStack()
        self._suspended = self._after_barrier = False
        self._apart = False  # whether an export should be of the mean, and not of these weights

    def serve(
        self, optimizers: list[DecentralizedOptimizer], owners: list[DecentralizedOptimizer]
    ) -> None:
        """The arguments are as for `MeanModel`."""
        self.close()
        if driver_of(owners[0]).is_alone:
            return
        self._mean, self._drivers = MeanModel(optimizers, owners), list(map(driver_of, owners))
        self._barrier_at, self._steps, self._after_barrier = -_FREQUENT, 0, False
        self._step_seconds, self._stepped_at = 0.0, time.monotonic()
        self._note_weights(apart=not self._needs_others)
        for optimizer in optimizers:
            self._hooks.enter_context(optimizer.register_step_pre_hook(self._before_step))
            self._hooks.enter_context(optimizer.register_step_post_hook(self._after_step))

    def close(self) -> None:
        self._hide()
        self._hooks.close()
        self._mean, self._drivers = None, []

    def at_barrier(self) -> None:
        """Answer any rank that is asking for the mean, and fetch it for later. Collective."""
        if mean := self._active():
            routine = self._steps - self._barrier_at < _FREQUENT
            with contextlib.suppress(PeerError):  # the next step or export raises it again
                self._meet(mean, prefetch=self._apart and not routine)
            self._after_barrier = True
            self._barrier_at = self._steps if self._apart else self._barrier_at

    def at_end(self) -> None:
        """Leave the mean in the models for good. Collective."""
        if mean := self._active():
            self._meet(mean, prefetch=self._apart)
            if self._apart and not self._was_given_weights():
                mean.show()
            self._until_training.close()
            mean.forget()
            self._note_weights(apart=False)

    def show_if_after_barrier(self) -> None:
        mean = self._active()
        if mean and self._after_barrier and (mean.fetched or not self._needs_others):
            self.show("unwrap_model()")

    def show(self, call: str) -> None:
        """Put the mean in the models until they next train. Other ranks may have to answer."""
        if not (mean := self._active()) or mean.showing or not self._apart:
            return
        if not mean.fetched and self._needs_others:
            self._ask(mean, call)
        if self._apart and not self._was_given_weights():
            mean.show()
            self._hide_before_training()

    @contextlib.contextmanager
    def shown(self, call: str) -> Iterator[None]:
        showing = self._mean and self._mean.showing
        self.show(call)
        try:
            with self.suspended():
                yield
        finally:
            if not showing:
                self._hide()

    @contextlib.contextmanager
    def suspended(self) -> Iterator[None]:
        """Ignore the calls that Accelerate makes of its own methods."""
        before, self._suspended = self._suspended, True
        try:
            yield
        finally:
            self._suspended = before

    @contextlib.contextmanager
    def own_weights(self) -> Iterator[None]:
        with self.suspended(), self._mean.hidden() if self._mean else contextlib.nullcontext():
            yield

    @contextlib.contextmanager
    def loading(self) -> Iterator[None]:
        self._before_step()
        with self.suspended():
            yield
        if self._mean:
            self._barrier_at = -_FREQUENT
            self._note_weights(apart=True)

    def _active(self) -> MeanModel | None:
        idle = self._suspended or any(
            driver.closed or driver.models.averaged for driver in self._drivers
        )
        return None if idle else self._mean

    @property
    def _needs_others(self) -> bool:
        """A member of a swarm does not, as the others answer in the background."""
        return self._drivers[0].has_peers

    def _ask(self, mean: MeanModel, call: str) -> None:
        advice, extra_seconds = _ADVICE.format(call=call), _STEPS_BEHIND * self._step_seconds
        with alone.refused(self._drivers[0], advice, extra_seconds):
            reports = self._report(mean, asking=True, prefetch=False)
        self._fetch(mean, reports)

    def _meet(self, mean: MeanModel, prefetch: bool) -> None:
        """Wait until every rank is at a barrier, and meanwhile answer those that ask."""
        while self._needs_others:
            reports = self._report(mean, asking=False, prefetch=prefetch and not mean.fetched)
            if any(r["asking"] or r["prefetch"] for r in reports):
                self._fetch(mean, reports)
            if not any(r["asking"] for r in reports):
                return

    def _report(self, mean: MeanModel, *, asking: bool, prefetch: bool) -> list[dict[str, Any]]:
        mine = {"asking": asking, "prefetch": prefetch, "edited": self._was_given_weights()}
        return ranks.gathered(self._drivers[0], mine)

    def _fetch(self, mean: MeanModel, reports: list[dict[str, Any]]) -> None:
        showing, edited = mean.showing, [report["edited"] for report in reports]
        if any(edited) and not all(edited):
            self._apart = False  # a mean would blend one rank's chosen weights with the others'
            return
        mean.fetch()
        if all(edited):
            self._note_weights()  # as by clipping, so the mean is of what all ranks now have
        if showing:
            mean.show()

    def _was_given_weights(self) -> bool:
        """Whether this rank was given other weights, such as a best checkpoint's, to export."""
        assert self._mean
        comparable = not self._mean.showing and self._mean.training == self._was_training
        return comparable and any(map(_has_changed_since, self._drivers, self._samples))

    def _note_weights(self, apart: bool | None = None) -> None:
        assert self._mean
        self._samples = list(map(_sample, self._drivers))
        self._was_training = self._mean.training
        if apart is not None:
            self._apart = apart

    def _before_step(self, *_arguments: Any) -> None:
        self._hide()
        if self._mean:
            self._mean.forget()
        self._after_barrier = False

    def _after_step(self, *_arguments: Any) -> None:
        now = time.monotonic()
        self._steps, self._step_seconds = self._steps + 1, now - self._stepped_at
        self._stepped_at = now
        self._note_weights(apart=True)

    def _hide(self) -> None:
        self._until_training.close()
        if self._mean:
            self._mean.hide()

    def _hide_before_training(self) -> None:
        """A hook on the models themselves would be saved and scripted with them."""
        ours = {id(part) for driver in self._drivers for part in driver.models.modules[0].modules()}

        def before_forward(module: nn.Module, _inputs: Any) -> None:
            if torch.compiler.is_compiling():
                return
            if module.training and torch.is_grad_enabled() and id(module) in ours:
                self._hide()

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
