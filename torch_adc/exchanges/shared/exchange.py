"""Runs SharedADC, one round of one group of tiles at a time."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from ...algorithms import SharedADC
from ...errors import users_level
from ...kernels import transfer
from ...kernels.memory import zeros
from ...kernels.runtime import Array
from ...parameters.models import LocalModels
from ...parameters.overwrites import changed_since
from ...wire import shared_messages
from ...wire.shared_messages import MOVE, UPDATE, Envelope, SharedMessage
from ...wire.spans import Span
from ..base import ExchangeState
from ..phases import phase
from ..record import ExchangeRecord
from ..routed import Outgoing, RoutedExchange
from . import node, owner, saving
from .plan import Plan
from .state import Applied, Round, SharedState

_WARNING_PERIOD = 50  # The user is warned if headers make rounds more steps apart than this.


class Missing(NamedTuple):
    """Stands for an update or a move about the share of `owner`."""

    sender: int
    kind: int
    round: Round
    owner: int


class SharedExchange(RoutedExchange[SharedState]):
    """A round has three parts, and the driver decides when each happens.

    In `speak` the nodes make their updates. In `serve` those are sent, and each owner that has all
    of its updates sends its move. In `hear` the nodes apply the moves. In the outbox an update is
    addressed to its owner, and a move to all nodes. Messages between local nodes are not encoded.

    Args:
        local: the numbers of the local nodes.
        nodes: the number of all nodes.
        framed: returns what a message of a given length costs on a link.
    """

    depends_on_shapes = True

    def __init__(
        self,
        models: LocalModels,
        algorithm: SharedADC,
        seed: int,
        local: range,
        nodes: int,
        framed: Callable[[int], int],
    ) -> None:
        self._all = everyone = tuple(range(nodes))
        state = SharedState(seed=seed, model=models.like, members=everyone, owners=everyone)
        super().__init__(models, state)
        self._ratio, self.delay = float(algorithm.ratio), algorithm.delay
        self._local, self._framed = local, framed

    @property
    def plan(self) -> Plan:
        state, vectors = self.state, self.models.vectors
        if state.plan is None:
            budget, shortest = 8 * vectors.shape[1] / self._ratio, max(self.delay, 1)
            members = len(state.members), state.owners
            state.plan = plan = Plan(vectors.shapes, *members, budget, shortest, self._framed)
            if plan.period > max(_WARNING_PERIOD, shortest) and plan.overhead > 0.5:
                warnings.warn(
                    f"at ratio={self._ratio:g}, so small a model on {len(state.members)} nodes can "
                    f"afford a round only every {math.ceil(plan.period)} steps, and the shared "
                    "model will lag behind: lower the ratio, or use ADC",
                    stacklevel=users_level(),
                )
        return state.plan

    def before_update(self) -> None:
        self._watch_for_overwrites()

    def after_update(self) -> None:
        """Mark overwritten tensors. A device's samples are read a step late, to avoid a wait."""
        late = bool(self.delay) and not self.models.like.is_cpu
        overwrites = self.models.overwrites
        if (overwritten := overwrites.take_late() if late else overwrites.take()) is not None:
            self._mark_overwritten(overwritten, late)

    def after_step(self) -> None:
        super().after_step()
        self.state.checksums = self.models.vectors.checksums()

    # Changes of members

    def regroup(
        self, members: Sequence[int], owners: Sequence[int], start: int, kept: int = 0
    ) -> None:
        """Go on with these nodes after the step `start`. Drop the rounds after the step `kept`."""
        state = self.state
        rounds = [each for each in state.rounds if each.step <= kept and each.has_all_moves]
        self._drop_rounds()
        state.members, state.owners, state.start = tuple(members), tuple(owners), start
        state.rounds = rounds

    def _drop_rounds(self) -> None:
        """Drop all that fits only the present plan. The shared model stays as it is."""
        state = self.state
        state.overwritten = {(row, tensor, None) for row, tensor in self._unsent_overwrites()}
        state.plan, state.rounds, state.applied, state.owned = None, [], {}, {}
        state.slowdown = 1.0

    # Rounds

    def speak(self) -> Array:
        """Begin the rounds that are due in this step. Return the bytes of each node's updates."""
        state, sent = self.state, np.zeros(len(self._local), np.int64)
        for number in self.plan.due(state.step - state.start) if len(state.members) > 1 else ():
            with phase("compress"):
                state.rounds.append(
                    current := node.begin(state, self.models, number, self._local.start)
                )
            for its_owner, share in current.group.shares.items():
                others = np.array(self._local) != its_owner
                sent += others * shared_messages.length(share.nbytes)
        return sent

    def serve(self, until: float = math.inf) -> None:
        """Send the updates of the rounds up to a step, and close those that have all of theirs.

        This changes nothing that is saved, so the result does not depend on when it is called.
        """
        state = self.state
        rounds = [each for each in state.rounds if each.step <= until]
        for current in rounds:
            if current.download:
                with phase("encode"):
                    self._send_updates(current)
        for current in rounds:
            for its_owner in self._local_owners(current):
                if len(current.updates[its_owner]) < len(state.members):
                    return  # Each peer gets moves in the order in which it awaits them.
                with phase("reduce"):
                    self._close(current, its_owner)

    def _local_owners(self, current: Round) -> list[int]:
        """Return those that have yet to make their move."""
        shares = current.group.shares
        return [each for each in shares if each in self._local and each not in current.moves]

    def _send_updates(self, current: Round) -> None:
        payload, outgoing = node.checked_payload(current, self.models.vectors), []
        for its_owner, share in current.group.shares.items():
            for row, sender in enumerate(self._local):
                exact = node.exact_tiles(current, row, share)
                if its_owner in self._local:
                    update = SharedMessage(current.payload[row, share.data], exact)
                    current.updates.setdefault(its_owner, {})[sender] = update
                else:
                    data = payload[row, share.data]
                    outgoing.append(self._encoded(current, data, exact, sender, its_owner))
        self.outbox += outgoing
        current.download = None

    def _close(self, current: Round, its_owner: int) -> None:
        state = self.state
        move, result = owner.close(
            state, self.models.vectors.shaped(state.model), current, its_owner
        )
        if len(state.members) > len(self._local):
            data = transfer.Download(move.payload).array()
            self.outbox.append(self._encoded(current, data, move.exact, its_owner, None))
        current.moves[its_owner], current.results[its_owner] = move, result
        del current.updates[its_owner]

    def _encoded(
        self,
        current: Round,
        payload: Array,
        exact: Sequence[Span],
        sender: int,
        receiver: int | None,
    ) -> Outgoing:
        kind, size = MOVE if receiver is None else UPDATE, len(self.state.model)
        data = shared_messages.encode(payload, exact, Envelope(kind, size, sender, current.step))
        exact_bytes = len(data) - shared_messages.length(len(payload))
        return Outgoing([data], sender - self._local.start, receiver, exact_bytes)

    def hear(self, until: float) -> Array:
        """Apply the rounds up to a step, which must have all their moves.

        Return the bytes of each node's moves in those rounds.
        """
        state, sent = self.state, np.zeros(len(self._local), np.int64)
        while state.rounds and state.rounds[0].step <= until:
            current = state.rounds.pop(0)
            with phase("decompress"):
                couplings = node.apply(state, self.models.vectors, current)
            state.heard = current.step
            applied = Applied(current.step, current.moves, couplings)
            if current.group in self.plan.groups:  # A round may outlast its plan after a failure.
                state.applied[current.number] = applied
                for its_owner, result in current.results.items():
                    owner.keep(state, current.number, its_owner, result)
            for its_owner in current.results:
                length = shared_messages.length(current.group.shares[its_owner].nbytes)
                sent[its_owner - self._local.start] += length * (len(state.members) - 1)
        return sent

    # Messages

    def awaited(self, until: float = math.inf) -> list[Missing]:
        """Return the missing updates, and then the missing moves."""
        rounds = [each for each in self.state.rounds if each.step <= until]
        remote = [each for each in self.state.members if each not in self._local]
        return [
            Missing(sender, UPDATE, current, its_owner)
            for current in rounds
            for its_owner in self._local_owners(current)
            for sender in remote
            if sender not in current.updates.get(its_owner, ())
        ] + [
            Missing(its_owner, MOVE, current, its_owner)
            for current in rounds
            for its_owner in current.group.shares
            if its_owner not in self._local and its_owner not in current.moves
        ]

    def receive(self, awaited: Missing, data: bytes) -> None:
        sender, kind, current, its_owner = awaited
        share, model = current.group.shares[its_owner], self.state.model
        envelope = Envelope(kind, len(model), sender, current.step)
        payload, exact = shared_messages.decode(data, envelope, share)
        message = SharedMessage(transfer.upload(payload.numpy(), model.device), exact)
        if kind == MOVE:
            current.moves[its_owner] = message
        else:
            current.updates.setdefault(its_owner, {})[sender] = message

    def disagreement(self) -> float:
        """Return the distance of the local nodes from the shared model."""
        with self.models.vectors as vectors:
            return float(vectors.copy().sub_(self.state.model).norm())

    # The shared model

    def unsettled(self) -> set[int]:
        """Return the tensors in which a local node has edits that the shared model lacks.

        Those are overwrites that have yet to be applied, and any edit since the latest step.
        """
        self.collect_overwrites()
        state, vectors = self.state, self.models.vectors
        if len(state.members) == 1:
            return set(range(len(vectors.names)))
        if state.checksums is None:
            edited = self._changed_since_wrapping()
        else:
            edited = (vectors.checksums().cpu() != state.checksums.cpu()).numpy()
        found = set() if edited is None else set(edited.nonzero()[1].tolist())
        return found | {tensor for _, tensor in self._unsent_overwrites()}

    def _unsent_overwrites(self) -> set[tuple[int, int]]:
        """Return the row and number of each overwritten tensor that the shared model lacks."""
        return {(row, tensor) for row, tensor, _ in self.state.overwritten} | {
            (row, current.group.blocks[b].tensor)
            for current in self.state.rounds
            for row, b in np.argwhere(current.exact).tolist()
        }

    # Changes to the parameters

    def _changed_since_wrapping(self) -> Array | None:
        return changed_since([self.state.model] * len(self._local), self.models.vectors)

    def _mark_overwritten(self, overwritten: Array, late: bool = False) -> None:
        """`late` says that the edits came before the previous step."""
        state = self.state
        state.overwritten |= {(row, t, None) for row, t in np.argwhere(overwritten).tolist()}
        for current in (each for each in state.rounds if each.step < state.step - late):
            for row, b in np.argwhere(~current.exact).tolist():
                if overwritten[row, current.group.blocks[b].tensor]:
                    current.held[b][row].zero_()  # This was taken from the old values.

    def forget(self) -> None:
        super().forget()
        self._drop_rounds()
        self.state.checksums = None

    def narrow(self, kept: list[int]) -> None:
        state = self.state
        state.model = self._columns(state.model, kept)
        state.overwritten = {(r, kept.index(t), None) for r, t, _ in state.overwritten if t in kept}

    def widen(self, values: Tensor, tensors: int, identical: bool) -> None:
        state, known = self.state, len(self.models.vectors.names)
        if identical:
            added = values[0].clone() if len(values) > 1 else values[0]
        else:
            added, rows = zeros(values, 1, values.shape[1])[0], range(len(values))
            state.overwritten |= {(row, known + t, None) for row in rows for t in range(tensors)}
        state.model = torch.cat([state.model, added]) if len(state.model) else added

    # Saved state

    def restart(self) -> None:
        """Begin new rounds among all nodes. Only the shared model is kept."""
        self.regroup(self._all, self._all, self.state.step)
        self.state.restarted = True

    def _save_nodes(self) -> Iterator[dict[str, Any]]:
        """Save no rounds once a node or link is lost, as a resumed job has all of them again."""
        state, model = self.state, self.state.model.clone()
        jumps = torch.zeros(len(self._local), len(self.models.vectors.names), dtype=torch.bool)
        for row, tensor in self._unsent_overwrites():
            jumps[row, tensor] = True
        intact = state.owners == self._all and all(
            state.plan and current.group in state.plan.groups for current in state.rounds
        )
        for row, number in enumerate(self._local):
            yield {
                "estimate": model,
                "message": None,
                "jumps": jumps[row].clone(),
                "checksums": None if state.checksums is None else state.checksums[row].clone(),
                "rounds": saving.record(state, row, number) if intact else None,
            }

    def _load_state(self, saved: Sequence[ExchangeRecord], common: ExchangeState) -> None:
        model = saved[0].estimate.to(self.models.like.device, copy=True)
        common_fields: dict[str, Any] = vars(common) | {"members": self._all, "owners": self._all}
        self.state = state = SharedState(**common_fields, model=model)
        checksums = [record.checksums for record in saved if record.checksums is not None]
        state.checksums = torch.stack(checksums) if len(checksums) == len(saved) else None
        records = [r.rounds for r in saved if r.rounds and r.rounds["nodes"] == len(self._all)]
        if len(records) == len(saved):
            saving.restore(state, records, self._local, lambda: self.plan)
            return
        for row, record in enumerate(saved):
            tensors = [] if record.jumps is None else record.jumps.nonzero()[:, 0].tolist()
            state.overwritten |= {(row, tensor, None) for tensor in tensors}
        self.restart()
