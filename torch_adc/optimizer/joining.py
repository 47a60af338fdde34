"""Keeps a rank gossiping under torch's `Join` after it has run out of batches.

On such a rank, `Join` runs one iteration for each all-reduce that the other ranks start. An
iteration is normally a step. For a collective call, the other ranks put the call's name in the
process group's store, and then start one more all-reduce.
"""

import contextlib
import logging
import weakref
from typing import Any, cast

import torch.distributed as dist
from torch.distributed.algorithms.join import Join, Joinable, JoinHook

from .. import interrupts
from ..drivers.base import Driver
from ..drivers.calls import Call
from ..drivers.lockstep.driver import LockstepDriver
from ..internals import as_first_joinable, join_config

logger = logging.getLogger("torch_adc")

_OTHER_OPTIMIZER = (
    "-"  # This marks an iteration as a call of another optimizer under the same Join.
)

_all_hooks: weakref.WeakSet["GossipJoinHook"] = weakref.WeakSet()


class GossipJoinHook(JoinHook):
    """Serves one optimizer in every `Join`. All ranks count the iterations in the same way."""

    def __init__(self, joinable: Joinable, driver: Driver) -> None:
        # Only a driver with peers is asked for more than steps, and such a driver is in lock-step.
        self._joinable, self._driver = weakref.ref(joinable), cast(LockstepDriver, driver)
        self.group = joinable.join_process_group
        self._joins, self.iteration, self._finished = 0, 0, False
        if driver.has_peers:
            _all_hooks.add(self)
            self._driver.on_call, self._driver.on_joined = self._announce_call, self._catch_up

    def count_join(self) -> None:
        self._joins, self.iteration, self._finished = self._joins + 1, 0, False

    def count_step(self) -> None:
        self.iteration, self._finished = self.iteration + 1, False

    @interrupts.deferred
    def main_hook(self) -> None:
        key, store = self.next_key(), self.group.get_group_store()
        if not store.check([key]):
            self._driver.step(None)
        elif (call := store.get(key).decode()) != _OTHER_OPTIMIZER:
            try:
                self._driver.join_call_of_others(call)
            except (OSError, ValueError, TypeError, FloatingPointError) as error:
                self._driver.peers.require_open()
                # The calling ranks have raised it too, and only they are inside the user's `try`.
                logger.warning("%s failed while this rank was out of batches: %s", call, error)

    def post_hook(self, is_last_joiner: bool) -> None:
        self._finished = True

    def next_key(self) -> str:
        self.iteration += 1
        return f"torch_adc/{self._driver.identifier}/join-{self._joins}/{self.iteration}"

    def config(self) -> Any:
        """Return the optimizer's Join configuration, or None if it is not enabled.

        torch leaves it enabled after the `with` block, and the same Join may be entered again.
        """
        joinable = self._joinable()
        config = joinable and join_config(joinable)
        return config if config and config.enable else None

    def _is_active(self) -> bool:
        over = not dist.is_initialized() or (self._finished and self._driver.peers.tolerant)
        return self.config() is not None and not over

    def has_yet_to_step(self, iteration: int) -> bool:
        return not self._finished and self.iteration == iteration - 1

    def _announce_call(self, call: str) -> None:
        """Make any ranks that are out of batches take part in a collective call."""
        if not self._is_active():
            return
        hooks = [hook for hook in _all_hooks if hook.group is self.group and hook.config()]
        iterations = [hook.iteration for hook in hooks if hook.config().is_first_joinable]
        reason = None if iterations else "this Join has joinables of another kind"
        if len(iterations) == 1 and any(hook.has_yet_to_step(iterations[0]) for hook in hooks):
            reason = "it comes between the steps of two optimizers"
        for hook in hooks:
            key, name = hook.next_key(), call if hook is self else _OTHER_OPTIMIZER
            if not reason:
                with contextlib.suppress(dist.DistError):  # The links report any lost rank.
                    self.group.get_group_store().compare_set(key, "", name)
        count = Join.notify_join_context(as_first_joinable(self._joinable()))
        if reason:
            count.wait()
            if count.result()[0].item() < dist.get_world_size(self.group):
                raise RuntimeError(
                    f"{call} cannot reach ranks that are out of batches, as {reason}: make the "
                    "call after all optimizers have stepped, or after the `with Join` block"
                )

    def _catch_up(self, call: Call) -> None:
        """Start the all-reduces that this rank missed, if an interrupt left it behind."""
        if self._is_active():
            goal = max(call.gather(self.iteration).values())
            while self.iteration < goal:
                self.iteration += 1
                Join.notify_join_context(self._joinable())  # type: ignore[arg-type]
