"""Does a node's part in a swarm: it makes updates, and applies the moves that have come."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ....algorithms import shared
from ....kernels import transfer
from ....kernels.rounding import NotFinite
from ....kernels.runtime import Array
from ....parameters.models import LocalModels
from ....wire import owner_messages as wire
from ....wire import shared_messages
from ....wire.shared_messages import FULL_COUPLING, UPDATE
from ...base import Exchange, ExchangeState
from ...phases import phase
from ...record import ExchangeRecord
from ..updates import BaseSettings, Block, make_update, pack
from .copies import LOGGED
from .moves import SLOWDOWN_UNIT
from .replica import Replica, Share


class _InFlight(NamedTuple):
    """An update. For each tile, `held` has what the node has yet to give up."""

    steps: int
    held: list[Tensor]
    couplings: Tensor


@dataclass(kw_only=True)
class SwarmNodeState(ExchangeState):
    """The node's side of the shared model, which itself outlasts a load.

    Attributes:
        sent_at: the node's step at its last update, by share.
        in_flight: its update that has had no verdict, by share.
        checksums: those of its tensors as it last left them.
        is_watched: whether samples show edits. Before the first step, only `checksums` do.
        overwritten: the tensors that the user has overwritten since the last step.
        loaded: a record that has been loaded, until the driver has dealt with it.
    """

    sent_at: dict[int, int] = field(default_factory=dict)
    in_flight: dict[int, _InFlight] = field(default_factory=dict)
    checksums: Tensor | None = None
    is_watched: bool = False
    overwritten: set[int] = field(default_factory=set)
    loaded: ExchangeRecord | None = None


class SwarmExchange(Exchange[SwarmNodeState]):
    """Connects the local node to its `replica` of the shared model, which handles all messages.

    Attributes:
        model: the shared model, as one vector.
        left_out: how many of the node's latest updates in a row came too late to count.
        work: the node's steps that have counted, as a mean over the shares.
    """

    depends_on_shapes = True
    replica: Replica

    def __init__(self, models: LocalModels, seed: int, me: str) -> None:
        super().__init__(models, SwarmNodeState(seed=seed))
        self.model, self._me, self.left_out = models.like, me, 0
        self.work, self._spoke_at = 0.0, dict[int, float]()  # The second has times, by share.

    def widen(self, values: Tensor, tensors: int, identical: bool) -> None:
        self.model = values[0]

    def start(self) -> None:
        """Cut the model into shares, once the parameters are known."""
        self.replica = Replica(self._me, self.models.vectors.shaped(self.model))
        self.note_parameters()

    def disagreement(self) -> float:
        with self.models.vectors as vectors:
            return self.distance(vectors.in_place(0))

    def distance(self, tensors: Iterable[Tensor]) -> float:
        """Return the distance of a node's trained tensors from the shared model."""
        pairs = zip(tensors, self.models.vectors.shaped(self.model), strict=True)
        return math.hypot(*(float(torch.dist(x.to(p), p)) for x, p in pairs))

    @property
    def slowdown(self) -> float:
        """Return how many times shorter SGD's steps are at present."""
        copies = [share.copy for share in self.replica.shares]
        coupled = sum(
            coupling * tile.region.size
            for copy in copies
            for coupling, tile in zip(copy.couplings, copy.tiles, strict=True)
        )
        return shared.slowdown(coupled / FULL_COUPLING / len(self.model), self.trainers)

    @property
    def trainers(self) -> int:
        """Return how many members train, by the latest moves."""
        moves = (share.copy.latest for share in self.replica.shares)
        return max((move.members for move in moves if move), default=1)

    # Rounds

    @property
    def is_outdated(self) -> bool:
        """Return whether the node has to take the values of any share."""
        return any(share.copy.unread is None for share in self.replica.shares)

    def hear(self) -> list[tuple[int, int]]:
        """Apply the moves that have come, and take back any update that will get no verdict.

        Return the link of each update that was answered, and how early it was.
        """
        state, x, feedback = self.state, self.models.vectors.in_place(0), []
        for number, share in enumerate(self.replica.shares):
            copy, moves = share.copy, share.copy.unread
            is_void = number in state.in_flight and not share.awaits_verdict
            if not copy.valid or (moves == [] and not is_void):
                continue
            own = [tile.region.of(x[tile.region.tensor]) for tile in copy.tiles]
            if verdicts := [move.verdict for move in moves or () if move.verdict]:
                is_late = (
                    verdicts[-1] == wire.LEFT_OUT and self._me not in self.replica.judge.outvoted
                )
                self.left_out = self.left_out + 1 if is_late else 0
            with phase("decompress"):
                if moves is None or wire.LEFT_OUT in verdicts:
                    self._take_values(share, own)
                for move in copy.unread or ():
                    self._apply(share, move, own)
            if share.source is not None:
                feedback += [(share.source, move.early) for move in moves or () if move.verdict]
            copy.unread = []
            if is_void and (void := state.in_flight.pop(number, None)):
                state.sent_at[number] -= void.steps
                for values, held in zip(own, void.held, strict=True):
                    values += held.to(values.device)
        return feedback

    def _take_values(self, share: Share, own: list[Tensor]) -> None:
        for values, shared_values in zip(own, share.copy.values, strict=True):
            values.copy_(shared_values)
        share.copy.unread, self.state.sent_at[share.copy.number] = [], self.state.step
        self.state.in_flight.pop(share.copy.number, None)

    def _apply(self, share: Share, move: wire.Move, own: list[Tensor]) -> None:
        """Without coupling, the node takes only the part of a move for steps that it missed."""
        in_flight, key = self.state.in_flight, share.copy.number
        sent = in_flight.pop(key, None) if move.verdict else in_flight.get(key)
        if sent and move.verdict == wire.COUNTED:
            self.work += sent.steps / len(self.replica.shares)
        for number, (values, change) in enumerate(zip(own, share.copy.unpacked(move), strict=True)):
            if sent:
                factor = 1 - (1 - sent.couplings[number]) * min(sent.steps / move.steps, 1)
                change = change.to(factor.dtype).mul_(factor)
                change = change.sub_(sent.held[number]) if move.verdict else change
            values += change.to(values.device)

    def speak(self, lead: Callable[[int], float]) -> int:
        """Send the updates that are due, and count them. `lead` is how early a link needs them."""
        replica, state, sent = self.replica, self.state, 0
        for number, share in enumerate(replica.shares):
            if share.source is None or not share.in_step or share.awaits_verdict:
                continue
            steps = state.step - state.sent_at.get(number, 0)
            early = min(lead(share.source), replica.period - 1)
            is_spaced = replica.now - self._spoke_at.get(number, -math.inf) >= replica.spacing
            if steps > 0 and is_spaced and replica.clock + early >= share.copy.due:
                with phase("compress"):
                    replica.submit(share, self._update(share, steps))
                self._spoke_at[number], sent = replica.now, sent + 1
        return sent

    def _update(self, share: Share, steps: int) -> wire.Update:
        """Make an update, and give up the early part of the difference."""
        copy, models, like, slowdown = share.copy, self.models, self.model, self.slowdown
        settings, x = BaseSettings.of(models, steps, slowdown), models.vectors.in_place(0)
        if self.trainers == 1:  # Without coupling, nothing enlarges the decay of idle rows.
            settings = settings._replace(decays=0 * settings.decays)
        payload = like.new_empty(1, copy.group.nbytes, dtype=torch.uint8)
        gains = settings.copy_gains[[tile.region.tensor for tile in copy.tiles]]
        allowed = np.frombuffer(copy.couplings, np.uint8) / FULL_COUPLING / gains
        couplings, held, own = transfer.upload(allowed, like.device).to(like.dtype), [], []
        seed = self.replica.sender, self.state.step
        for number, (tile, values) in enumerate(zip(copy.tiles, copy.values, strict=True)):
            own.append(tile.region.of(x[tile.region.tensor]))
            difference, update = like.new_empty(2, *tile.region.shape)
            block = Block(0, tile.region, own[-1], values, couplings[number], difference, update)
            make_update(models, settings, block)
            factors = pack(tile, update[None], couplings[number, None], payload, *seed)
            held.append(difference * factors.T)
        data = transfer.Download(payload).array()[0]
        if (unusable := shared_messages.unusable(UPDATE, data, copy.group.starts)).any():
            tensor = copy.tiles[int(unusable.argmax())].region.tensor
            raise NotFinite(0, int(models.vectors.offsets[tensor]))
        for values, early in zip(own, held, strict=True):
            values -= early.to(values.device)
        self.state.in_flight[copy.number] = _InFlight(steps, held, couplings)
        self.state.sent_at[copy.number] = self.state.step
        code = round(slowdown * SLOWDOWN_UNIT)
        slowdowns = bytes(code * settings.is_sgd(tile.region) for tile in copy.tiles)
        header = copy.number, copy.head.version, self.replica.clock, steps
        return wire.Update(*header, data.tobytes() + slowdowns)

    # The user's edits

    def note_parameters(self) -> None:
        self.state.checksums = self.models.vectors.checksums()

    def after_step(self) -> None:
        super().after_step()
        self.note_parameters()
        self.state.is_watched = True

    def edited(self) -> set[int]:
        """Return the tensors that differ at all from what the node last left in them."""
        return self._differing(self.models.vectors.checksums())

    def take_edited(self) -> set[int]:
        """Return what `edited` does, and from now on count those edits as dealt with."""
        checksums = self.models.vectors.checksums()
        edited, self.state.checksums = self._differing(checksums), checksums
        return edited

    def _differing(self, checksums: Tensor) -> set[int]:
        known = checksums if self.state.checksums is None else self.state.checksums
        return set((checksums.cpu() != known.cpu()).nonzero()[:, 1].tolist())

    def _mark_overwritten(self, overwritten: Array) -> None:
        self.state.overwritten |= set(overwritten.nonzero()[1].tolist())

    def take_overwritten(self) -> set[int]:
        """Return the tensors that the user has overwritten since the last step, and unmark them."""
        state, models = self.state, self.models
        if state.is_watched:
            models.overwrites.before_step(models.vectors)
            self.collect_overwrites()
        else:
            state.overwritten |= self.edited()
        overwritten, state.overwritten = state.overwritten, set()
        return overwritten

    def _shares_of(self, tensors: set[int]) -> list[Share]:
        shares = self.replica.shares if tensors else ()
        return [s for s in shares if any(tile.region.tensor in tensors for tile in s.copy.tiles)]

    def discard(self, tensors: set[int]) -> bool:
        """Have the node take the shared values of these tensors. Return whether that is news."""
        copies = [s.copy for s in self._shares_of(tensors) if s.copy.unread is not None]
        for copy in copies:
            copy.unread = None
        return bool(copies)

    def impose(self, tensors: set[int]) -> None:
        """Make the node's values of these tensors those of the shared model."""
        x, replica = self.models.vectors.in_place(0), self.replica
        for number in tensors:
            if not x[number].isfinite().all():
                raise NotFinite(0, int(self.models.vectors.offsets[number]))
        for share in self._shares_of(tensors):
            copy = share.copy
            for tile, values in zip(copy.tiles, copy.values, strict=True):
                if copy.unread is not None or tile.region.tensor in tensors:
                    values.copy_(tile.region.of(x[tile.region.tensor]))
            # The margin outweighs any move that is on its way.
            replica.restart(share, copy.head.work + math.ceil(LOGGED * replica.period))
            copy.unread = None

    # Saved state

    @property
    def is_ahead(self) -> bool:
        """Return whether the node has trained by itself, so that its own weights are the best."""
        replica = self.replica
        return replica.members == 1 and all(
            copy.unread is not None
            and all(move.verdict == wire.COUNTED for move in copy.unread)
            and copy.sealed < replica.clock
            for copy in (share.copy for share in replica.shares)
        )

    def _save_nodes(self) -> Iterator[dict[str, Any]]:
        """Save the shared model without its cuts, so that a later release may cut it otherwise."""
        checksums = self.state.checksums
        yield {
            "estimate": self.model.clone(),
            "message": None,
            "checksums": None if checksums is None else checksums[0].clone(),
            "member": {"work": self.replica.work_done, "is_ahead": self.is_ahead},
        }

    def _load_state(self, saved: Sequence[ExchangeRecord], common: ExchangeState) -> None:
        (record,) = saved
        checksums = None if record.checksums is None else record.checksums[None]
        self.state = SwarmNodeState(**vars(common), checksums=checksums, loaded=record)

    @property
    def loaded_work(self) -> int:
        assert self.state.loaded and self.state.loaded.member
        return self.state.loaded.member["work"]

    def resume(self, keep_model: bool) -> None:
        """Finish a load. With `keep_model`, the shared model replaces the loaded weights."""
        record, self.state.loaded = self.state.loaded, None
        assert record and record.member
        self.state.sent_at = dict.fromkeys(range(len(self.replica.shares)), record.step)
        if not keep_model:
            self.model.copy_(record.estimate)
        for share in self.replica.shares:
            if not keep_model:
                self.replica.restart(share, record.member["work"])
            share.copy.unread = [] if record.member["is_ahead"] and not keep_model else None
