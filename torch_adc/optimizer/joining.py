"""What a rank does under torch's `Join` once it is out of batches.

`Join` runs one turn for each all-reduce that the other ranks start. A turn is normally a step. For
a collective call they start one more, having first left the call's name in the group's store.
"""

import contextlib
import weakref
from typing import Any

import torch.distributed as dist
from torch.distributed.algorithms.join import Join, Joinable, JoinHook

from .. import interrupts
from ..internals import as_first_joinable, join_config
from ..runtime import meeting, step
from ..runtime.job import Job

_NOT_OURS = "-"  # the turn is a call of another optimizer under the same Join

_everyone: weakref.WeakSet["KeepGossiping"] = weakref.WeakSet()


class KeepGossiping(JoinHook):
    """One optimizer's part in every `Join` that it is given to. All ranks count turns alike."""

    def __init__(self, joinable: Joinable, job: Job) -> None:
        self._joinable, self._job = weakref.ref(joinable), job
        self.group = joinable.join_process_group
        self._joins, self._turn, self._finished = 0, 0, False
        if job.peers.live:
            _everyone.add(self)
            job.on_collective = self._summon

    def count_join(self) -> None:
        self._joins, self._turn, self._finished = self._joins + 1, 0, False

    def count_step(self) -> None:
        self._turn, self._finished = self._turn + 1, False

    @interrupts.held
    def main_hook(self) -> None:
        key, store = self.next_key(), self.group.get_group_store()
        if not store.check([key]):
            step.idle(self._job)
        elif (call := store.get(key).decode()) != _NOT_OURS:
            meeting.attend(self._job, call)

    def post_hook(self, is_last_joiner: bool) -> None:
        self._finished = True

    def next_key(self) -> str:
        self._turn += 1
        return f"torch_adc/{self._job.identifier}/join-{self._joins}/{self._turn}"

    def config(self) -> Any:
        """torch leaves this enabled after the `with` block, and may enter the same Join again."""
        joinable = self._joinable()
        config = joinable and join_config(joinable)
        return config if config and config.enable else None

    def _summon(self, call: str) -> None:
        """Have any ranks that are out of batches take part in a collective call."""
        joinable = self._joinable()
        over = not dist.is_initialized() or (self._finished and self._job.peers.tolerant)
        if self.config() is None or over:
            return
        party = [hook for hook in _everyone if hook.group is self.group and hook.config()]
        for hook in party:
            name = call if hook is self else _NOT_OURS
            with contextlib.suppress(dist.DistError):  # the links will say who is gone
                self.group.get_group_store().compare_set(hook.next_key(), "", name)
        count = Join.notify_join_context(as_first_joinable(joinable))
        if not any(hook.config().is_first_joinable for hook in party):
            count.wait()
            if count.result()[0].item() < dist.get_world_size(self.group):
                raise RuntimeError(
                    f"{call} cannot reach ranks that are out of batches, as this Join has "
                    "joinables of another kind: make the call after the `with Join` block"
                )
