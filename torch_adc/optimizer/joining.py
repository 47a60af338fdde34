"""What a rank does under torch's `Join` once it is out of batches.

`Join` runs one turn for each all-reduce that the other ranks start. A turn is normally a step. For
a collective call they start one more, having first left the call's name in the group's store.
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

_NOT_OURS = "-"  # the turn is a call of another optimizer under the same Join

_everyone: weakref.WeakSet["KeepGossiping"] = weakref.WeakSet()


class KeepGossiping(JoinHook):
    """One optimizer's part in every `Join` that it is given to. All ranks count turns alike."""

    def __init__(self, joinable: Joinable, driver: Driver) -> None:
        # Only a driver that has peers is ever asked for more than steps, and that is in lock-step.
        self._joinable, self._driver = weakref.ref(joinable), cast(LockstepDriver, driver)
        self.group = joinable.join_process_group
        self._joins, self.turn, self._finished = 0, 0, False
        if driver.has_peers:
            _everyone.add(self)
            self._driver.on_call, self._driver.on_joined = self._summon, self._even_out

    def count_join(self) -> None:
        self._joins, self.turn, self._finished = self._joins + 1, 0, False

    def count_step(self) -> None:
        self.turn, self._finished = self.turn + 1, False

    @interrupts.deferred
    def main_hook(self) -> None:
        key, store = self.next_key(), self.group.get_group_store()
        if not store.check([key]):
            self._driver.step(lambda: None)
        elif (call := store.get(key).decode()) != _NOT_OURS:
            try:
                self._driver.attend(call)
            except (OSError, ValueError, TypeError, FloatingPointError) as error:
                self._driver.peers.require_open()
                # The callers have raised it too, and only they are inside the user's `try`.
                logger.warning("%s failed while this rank was out of batches: %s", call, error)

    def post_hook(self, is_last_joiner: bool) -> None:
        self._finished = True

    def next_key(self) -> str:
        self.turn += 1
        return f"torch_adc/{self._driver.identifier}/join-{self._joins}/{self.turn}"

    def config(self) -> Any:
        """torch leaves this enabled after the `with` block, and may enter the same Join again."""
        joinable = self._joinable()
        config = joinable and join_config(joinable)
        return config if config and config.enable else None

    def _is_in_force(self) -> bool:
        over = not dist.is_initialized() or (self._finished and self._driver.peers.tolerant)
        return self.config() is not None and not over

    def has_yet_to_step(self, turn: int) -> bool:
        return not self._finished and self.turn == turn - 1

    def _summon(self, call: str) -> None:
        """Have any ranks that are out of batches take part in a collective call."""
        if not self._is_in_force():
            return
        party = [hook for hook in _everyone if hook.group is self.group and hook.config()]
        turns = [hook.turn for hook in party if hook.config().is_first_joinable]
        obstacle = None if turns else "this Join has joinables of another kind"
        if len(turns) == 1 and any(hook.has_yet_to_step(turns[0]) for hook in party):
            obstacle = "it comes between the steps of two optimizers"
        for hook in party:
            key, name = hook.next_key(), call if hook is self else _NOT_OURS
            if not obstacle:
                with contextlib.suppress(dist.DistError):  # the links will say who is gone
                    self.group.get_group_store().compare_set(key, "", name)
        count = Join.notify_join_context(as_first_joinable(self._joinable()))
        if obstacle:
            count.wait()
            if count.result()[0].item() < dist.get_world_size(self.group):
                raise RuntimeError(
                    f"{call} cannot reach ranks that are out of batches, as {obstacle}: make the "
                    "call after all optimizers have stepped, or after the `with Join` block"
                )

    def _even_out(self, call: Call) -> None:
        """Ranks that an interrupt left behind owe the process group their missing all-reduces."""
        if self._is_in_force():
            goal = max(call.gather(self.turn).values())
            while self.turn < goal:
                self.turn += 1
                Join.notify_join_context(self._joinable())  # type: ignore[arg-type]
