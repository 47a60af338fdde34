"""Implements a server: a member that holds and owns shares, and has no node."""

from typing import Any

import numpy as np
import torch

from ..drivers.statistics import Traffic
from ..drivers.swarm import means, weights
from ..drivers.swarm.description import Description
from ..drivers.swarm.member import Session
from ..drivers.swarm.services import GraphServices
from ..drivers.swarm.shared.dispatcher import Dispatcher
from ..drivers.swarm.shared.state import SharedMember
from ..drivers.swarm.startup import longest_message
from ..exchanges.shared.swarm.replica import Replica
from ..parameters.layout import Table
from ..transport.mesh import Mesh
from ..wire import owner_messages as wire
from ..wire.peer_messages import PartialMean
from .saves import Saved


def servable(config: dict[str, Any]) -> Description:
    description = Description.of(config)
    if not description.algorithm:
        raise ValueError(
            f"the swarm trains with {config.get('algorithm')}, whose members each have a model of "
            "their own. A server needs SharedADC: leave out algorithm= on all members"
        )
    return description


class HeldTensors:
    """Implements `OtherTensors` with what training members have sent.

    Attributes:
        is_direct: whether the run's tensors have come.
    """

    def __init__(self) -> None:
        self.clear()

    def clear(self) -> None:
        self.is_direct, self.digest = False, b""
        self._tensors: Table = {}
        self._ranks: dict[str, tuple[int, bool]] = {}

    def take(self, tensors: Table, clock: int, *, is_mean: bool) -> None:
        """Keep the latest of each tensor. At one step, the mean beats a single member's."""
        rank = clock, is_mean
        newer = {k: t for k, t in tensors.items() if rank >= self._ranks.get(k, rank)}
        self._tensors = self._tensors | newer
        self._ranks |= dict.fromkeys(newer, rank)

    def kept(self) -> Table:
        return self._tensors

    buffers = kept

    def frozen(self) -> Table:
        return {}

    def frozen_digest(self, *, afresh: bool) -> bytes:
        return self.digest


class Server(SharedMember):
    """The worker thread does all its work. It takes its run from the first member that has one."""

    view: HeldTensors

    def __init__(self, mesh: Mesh, config: dict[str, Any]) -> None:
        mesh.serves, self.config, self.description = True, config, servable(config)
        assert self.description.algorithm
        self._model = self.description.zeros()
        replica = Replica(mesh.id, self.description.shaped(self._model), trains=False)
        traffic = Traffic(*np.zeros((2, 1), np.int64))
        super().__init__(mesh, replica, HeldTensors(), self.description.algorithm, traffic)
        self._asked: int | None = None  # The other tensors have been asked for on this link.
        self._taken = 0

    def enter(self) -> None:
        services = GraphServices(self, None)
        services.allreduce.on_result = self._on_mean
        longest = longest_message(self.description.nbytes)
        self.mesh.enter(self.config, longest, Dispatcher(self, services, lambda: None))
        self._helped_at = self.mesh.now()
        self.route()

    # The other tensors

    def _discard_old_weights(self, keep: Session | None) -> None:
        self.view.clear()
        self._asked = None
        super()._discard_old_weights(keep)

    def begin_fetch(self) -> None:
        self.route()

    def _fetch_others(self) -> None:
        sources = self.roster.tensor_sources
        if self.frozen_digest is not None and sources and self._asked not in sources:
            self._asked = sources[0]
            self.post(self._asked, wire.OthersRequest())

    def on_others(self, link: int, message: wire.Others, tensors: Table) -> None:
        if is_answer := link == self._asked and message.is_answer:
            self._asked = None
        if message.run and message.run == self.run_id:
            self.view.take(tensors, message.clock, is_mean=False)
            self.view.digest, self._taken = message.frozen or self.view.digest, self._taken + 1
            if is_answer:
                self.frozen_digest, self.view.is_direct = None, True

    def _on_mean(self, mean: PartialMean) -> None:
        with self.lock:
            if mean.version.run_id == self.run_id:
                forms, held = self.description.forms, self.view.kept()
                values = means.mean_model(mean.table, held)
                tensors = {k: t.to(forms[k].dtype) for k, t in values.items() if k in forms}
                self.view.take(tensors, mean.clock, is_mean=True)
                self._taken += 1

    # Saves

    @property
    def changes(self) -> object:
        """Return something that differs whenever a save would."""
        with self.replica() as replica:
            return self.run_id, self._taken, replica.clock, [s.copy.head for s in replica.shares]

    def saved(self) -> Saved:
        """The result shares memory with the model, so the caller holds both locks."""
        with self.replica() as replica:
            heads = {share.copy.cuts: share.copy.head for share in replica.shares}
        state = self.live_version(), self.mesh.clock.epoch, heads, self.view.digest
        return Saved(self.config, *state, self._model, self.view.kept())

    @torch.no_grad()
    def resume(self, saved: Saved) -> None:
        """Take a save before `enter`. Its steps still count, so no young run replaces it."""
        clock = self.mesh.clock
        self.join_run(saved.version, 0)
        clock.heard, clock.epoch = saved.version.model_step, saved.epoch
        self._model.copy_(saved.model)
        self.view.take(weights.copied(saved.others), clock.now, is_mean=True)
        self.view.digest, self.view.is_direct = saved.frozen, True
        with self.replica() as replica:
            replica.found()
            for copy in (share.copy for share in replica.shares):
                if copy.cuts in saved.heads:  # Members then send only the moves since.
                    copy.head = saved.heads[copy.cuts]
                else:
                    copy.restart(min(head.work for head in saved.heads.values()))
